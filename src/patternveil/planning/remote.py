"""The producer's connection to a consumer's scoring service. Nothing that it answers is trusted."""

import json
import os
import re
import ssl
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import polars as pl
from pydantic import BaseModel, ValidationError

from patternveil.consumer.service import protocol
from patternveil.documents import StrPath
from patternveil.errors import InputError
from patternveil.events.spelling import ISO_8601
from patternveil.extras import needing_extra
from patternveil.privacy.plan import Plan

Answer = TypeVar("Answer", bound=BaseModel)

_MOST_ANSWER_BYTES = 1 << 20
_TOO_MANY_REQUESTS = 429


class Consumer:
    """A consumer that runs `patternveil serve`, and scores plans without showing its targets.

    Args:
        url: Its address: https://, or http:// on this machine.
        token: The bearer token. By default, the variable PATTERNVEIL_TOKEN.
        ca_file: The certificates to trust, in place of the system's.
        timeout: The most seconds that one answer may take.

    Example::

        consumer = Consumer("http://127.0.0.1:8750", timeout=10)  # for make_plan
    """

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        ca_file: StrPath | None = None,
        timeout: float = 60.0,
    ) -> None:
        with needing_extra("service"):
            import httpx

        # Messages name it without any password.
        self._url, self._timeout = re.sub(r"(?<=//).*@", "", url), timeout
        token = token or os.environ.get(protocol.TOKEN_VARIABLE)
        try:
            address = httpx.URL(url)
            trusted = ssl.create_default_context(cafile=ca_file)
        except (httpx.InvalidURL, OSError) as error:
            cause = f"{ca_file}: {error}" if isinstance(error, OSError) else f"{self._url}: no URL."
            raise InputError(cause) from None
        is_local = protocol.is_loopback(address.host)
        if not address.host or address.scheme not in ("https", "http" if is_local else "https"):
            raise InputError(
                f"{self._url}: a consumer's address is https://, or http:// on this machine."
            )
        self._settings: dict[str, Any] = {
            "base_url": url,
            # An answer is never inflated, so its size is what the limit sees.
            "headers": {"Accept-Encoding": "identity"}
            | ({"Authorization": f"Bearer {protocol.checked_token(token)}"} if token else {}),
            "verify": trusted,
            "timeout": timeout,
            "trust_env": not is_local,
        }

    def span(self) -> protocol.Span:
        return self._ask("GET", "/v1/span", None, protocol.Span)

    def upload(self, history: pl.DataFrame) -> str:
        """Hand over events to score on. Returns the id that the consumer gave them."""
        content = history.write_csv(datetime_format=ISO_8601).encode()
        return self._ask("POST", "/v1/histories", content, protocol.History, "text/csv").id

    def scores(self, plans: Sequence[Plan], history: str | None = None) -> list[float]:
        scores = []
        for start in range(0, len(plans), protocol.MAX_PLANS):
            chosen = plans[start : start + protocol.MAX_PLANS]
            described = [plan.model_dump(mode="json", exclude_none=True) for plan in chosen]
            content = json.dumps({"plans": described, "history": history}).encode()
            scores += self._ask("POST", "/v1/scores", content, protocol.Scores).f1
        return scores

    def _ask(
        self,
        method: str,
        path: str,
        content: bytes | None,
        answer: type[Answer],
        content_type: str = "application/json",
    ) -> Answer:
        deadline = time.monotonic() + self._timeout
        while True:
            status, body = self._exchange(method, path, content, content_type, deadline)
            if status != _TOO_MANY_REQUESTS or time.monotonic() + 2 > deadline:
                break
            time.sleep(1)
        try:
            if status == 200:
                return answer.model_validate_json(body)
            reason = protocol.Refusal.model_validate_json(body).detail[:300].removesuffix(".")
        except ValidationError:
            reason = "not an answer of a Patternveil service"
        raise InputError(f"{self._url}: the consumer answered {status}: {reason!r}.")

    def _exchange(
        self, method: str, path: str, content: bytes | None, content_type: str, deadline: float
    ) -> tuple[int, bytes]:
        """In a thread, since a socket's timeout does not end an answer that trickles."""
        import httpx

        outcome: Future[tuple[int, bytes]] = Future()
        headers = {"Content-Type": content_type}

        def exchange() -> None:
            try:
                with (
                    httpx.Client(**self._settings) as client,
                    client.stream(method, path, content=content, headers=headers) as response,
                ):
                    body = bytearray()
                    for chunk in response.iter_raw():
                        body += chunk
                        if len(body) > _MOST_ANSWER_BYTES or time.monotonic() > deadline:
                            break
                outcome.set_result((response.status_code, bytes(body)))
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=exchange, daemon=True).start()
        try:
            return outcome.result(max(deadline - time.monotonic(), 0))
        except (TimeoutError, httpx.TimeoutException):
            cause = f"gave no answer within {self._timeout:g} seconds"
        except httpx.HTTPError as error:
            cause = f"cannot be reached: {error}"
        raise InputError(f"{self._url}: the consumer {cause}.")
