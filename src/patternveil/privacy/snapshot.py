"""A protector's state as bytes: a signature, JSON, and a SHA-256 of both. The key is not in it."""

import json
from hashlib import sha256
from typing import Any

from patternveil.errors import InputError
from patternveil.privacy.keys import Key
from patternveil.privacy.plan import Plan

SIGNATURE = b"patternveil protector state\n"
VERSION = 1
_DIGEST_BYTES = 32


def plan_fingerprint(plan: Plan) -> str:
    return sha256(plan.to_json().encode()).hexdigest()[:16]


def key_fingerprint(key: Key) -> str:
    """Tells keys apart, and nothing else about them."""
    return sha256(b"patternveil key fingerprint\n" + bytes(key)).hexdigest()[:16]


def pack(state: dict[str, Any], plan: Plan, key: Key) -> bytes:
    header = {"version": VERSION, "plan": plan_fingerprint(plan), "key": key_fingerprint(key)}
    body = SIGNATURE + json.dumps(header | state).encode()
    return body + sha256(body).digest()


def unpack(data: bytes, plan: Plan, key: Key) -> dict[str, Any]:
    body = data[:-_DIGEST_BYTES]
    if not body.startswith(SIGNATURE):
        raise InputError("this is no saved state of a protector.")
    if sha256(body).digest() != data[-_DIGEST_BYTES:]:
        raise InputError("the protector's saved state is damaged.")
    state: dict[str, Any] = json.loads(body[len(SIGNATURE) :])
    if state["version"] != VERSION:
        raise InputError(
            f"the protector's state was saved in format {state['version']}, and this release "
            f"reads format {VERSION}. Restore it with the release that saved it."
        )
    for name, own in (("plan", plan_fingerprint(plan)), ("key", key_fingerprint(key))):
        if state[name] != own:
            raise InputError(
                f"the protector's state was saved under another {name}. Restore it with that one."
            )
    return state
