"""Peers as running processes, so that each starts once and its start is never timed."""

import json
import os
import signal
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from select import select
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.environments import PEER_SCRIPTS, is_installed, peer_python

FLINK = "apache-flink==2.3.0"
# Flink listens on every interface, whatever its settings. Here loopback is the only one.
LOOPBACK_ONLY = (
    *("unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])),
    *("sh", "-c", 'ip link set lo up && exec "$@"', "sh"),
)

Ask = Callable[..., dict[str, Any]]


def flink_python() -> Path:
    return peer_python("flink", FLINK)


def installed_flink() -> Path | None:
    """As `flink_python`, but it never installs anything."""
    return flink_python() if is_installed("flink", FLINK) else None


class PeerError(Exception):
    """A peer refused a request, died, or took too long."""


@contextmanager
def session(
    python: Path, script: str, patience: float, variables: Mapping[str, str] | None = None
) -> Iterator[Ask]:
    """Gives a function that sends its keywords to a script of `peers/`, and returns the reply."""
    # Some peers leave logs where they run.
    with (
        TemporaryDirectory() as scratch,
        subprocess.Popen(
            [*LOOPBACK_ONLY, python.absolute(), PEER_SCRIPTS / script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=scratch,
            env={
                **os.environ,
                "PATH": f"{python.parent.absolute()}:{os.environ['PATH']}",
                **(variables or {}),
            },
            start_new_session=True,
        ) as process,
    ):

        def stop() -> None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

        def ask(**request: Any) -> dict[str, Any]:
            assert process.stdin and process.stdout
            print(json.dumps(request, default=str), file=process.stdin, flush=True)
            if not select([process.stdout], [], [], patience)[0]:
                stop()
                raise PeerError(f"no answer in {patience:.0f} s")
            reply = json.loads(process.stdout.readline() or '{"error": "the process ended"}')
            if "error" in reply:
                raise PeerError(reply["error"])
            return reply

        try:
            yield ask
        finally:
            # At the end of its input a peer leaves by itself, and removes its temporary files.
            with suppress(subprocess.TimeoutExpired, ValueError):
                process.communicate(timeout=10)
            stop()
