"""Entering a run's release in the ledgers: the state's, which can refuse, and the key's."""

from collections.abc import Iterable
from functools import partial

import polars as pl

from patternveil.errors import InputError
from patternveil.events.recording import Recording
from patternveil.privacy.findings import Findings
from patternveil.privacy.keys import Key
from patternveil.privacy.ledger import Ledger
from patternveil.privacy.plan import Plan
from patternveil.producer.key_ledger import KeyLedger
from patternveil.runtime.addresses import is_broker
from patternveil.runtime.settings import Settings
from patternveil.runtime.sinks import is_file
from patternveil.runtime.state.jobs import Job


class Accounts:
    """`content` is the digest of finite files. A live stream goes by its own random name."""

    def __init__(
        self,
        plan: Plan,
        key: Key,
        job: Job,
        settings: Settings,
        findings: Findings,
        content: str | None,
    ) -> None:
        self._job, self._settings, self._source = job, settings, content or job.producer
        self._new_entry = partial(KeyLedger, plan, key)
        self._own, self._beside_key = Ledger(plan, key), self._new_entry()
        self._is_endless = job.is_durable or settings.is_endless
        self._findings = findings
        # Whether a batch appears whole or not at all, so that it can be begun anew.
        self.is_atomic = (
            not job.is_durable and not is_broker(settings.output) and is_file(settings.output)
        )
        self._has_told = False
        self.may_refuse = not settings.spend_again and self._own.may_spend_again(
            job.state.database, self._source
        )

    def of_batch(self, released: Iterable[pl.DataFrame]) -> Iterable[pl.DataFrame]:
        """A state enters the whole release first, so that a refusal leaves no output."""
        if self.is_atomic:
            # Each attempt has an entry of its own, so one that fails leaves nothing for `close`.
            return self._new_entry().passing(released, self._findings, is_atomic=True)
        if self._job.is_durable:
            released = released if isinstance(released, Recording) else Recording(released)
            self._own.add(spans := self._findings.take_spans())
            self._findings.add_spans(spans)
            self._enter_in_state()
        return self._beside_key.passing(released, self._findings, is_told=not self._has_told)

    def record(self, step: pl.DataFrame) -> None:
        """Add a live step to the coming commit, unless it spends a budget again without leave."""
        spans = self._findings.take_spans()
        self._findings.answered.clear()
        if spans.height and self._job.is_durable:
            self._own.add(spans)
            self._enter_in_state()
        self._beside_key.add(step, spans)
        if self._is_endless:
            # Before the step is sent, or a kill would leave it out of later totals.
            self.close()

    def close(self) -> None:
        self._beside_key.enter(self._source if self._is_endless else None, not self._has_told)

    def _enter_in_state(self) -> None:
        if overlap := self._own.enter(self._job.state.database, self._source):
            if overlap.spends and not self._settings.spend_again:
                raise InputError(
                    f"{self._settings.state}: {overlap.text} To accept that, add --spend-again."
                )
            self._settings.note(overlap.text)
            self._has_told = True
