"""A live protector's steps: what it takes in, and when its clock may move."""

import time

import polars as pl

from patternveil.errors import InputError
from patternveil.events.schema import LINE
from patternveil.privacy.admission import WITHHELD, Gate
from patternveil.privacy.findings import Findings
from patternveil.privacy.identities import END_OF_TIME
from patternveil.privacy.keys import Key
from patternveil.privacy.plan import Plan
from patternveil.producer.detecting import detector_for
from patternveil.runtime.backlog import Backlog, SecretBacklog
from patternveil.runtime.bulletin import Bulletin
from patternveil.runtime.context import Context
from patternveil.runtime.driving import LEFT_OPEN
from patternveil.runtime.endpoints import Inputs
from patternveil.runtime.settings import now
from patternveil.runtime.sinks import Step
from patternveil.runtime.sources import FLOOD, Batch, Reading, with_times
from patternveil.runtime.state.jobs import Parts

_CLOCK_MESSAGE_SECONDS = 1.0
_CLOCK_SLACK = 60_000_000
_FAST_CLOCK = (
    "an event is dated ahead of this machine's clock. It waits for its time, so that it makes no "
    "others late. Check the device's clock, and timezone under [stream]."
)
_CLOSED_BY_EVENTS = (
    "a window's answers leave when a later event closes it, so their moment and their end show "
    "when that event came. Add --wall-clock to have them leave by this machine's clock."
)


class ProtectFlow:
    """A step holds all that has come, or with a backlog a fixed number of unhidden events."""

    is_paced = True

    def __init__(self, plan: Plan, key: Key, findings: Findings, context: Context) -> None:
        self._context, self._settings = context, context.settings
        findings.place = context.rejects.pending.place
        self._gate = Gate(plan, key, findings, context.job.part("protector"), detector_for(plan))
        self._reading = Reading(plan.stream, plan.event_schema.columns, context.rejects.pending)
        self._inputs = Inputs(self._reading, context, keeps_order=True)
        self.blank = self._gate.blank
        self.is_behind = self.is_done = self._has_changed = False
        self._next_clock_message, self._has_noted_skew = 0.0, False
        self._bulletin = Bulletin(findings, context.rejects, context.settings.note)
        self._is_of_answers = bool(plan.window)
        self._backlog = SecretBacklog(self._settings.note) if plan.window else Backlog()
        # Under an answers plan no event is public, so with a wall clock none may close a window.
        is_by_clock = self._is_of_answers and self._settings.wall_clock
        self._lateness = None if is_by_clock else self._settings.lateness
        is_cut = self._settings.is_endless or not self._settings.finishes
        if self._is_of_answers and not is_by_clock and is_cut:
            self._settings.note(_CLOSED_BY_EVENTS)

    def step(self, most_rows: int) -> Step | None:
        gate, inputs, settings = self._gate, self._inputs, self._settings
        # A message that arrives during this step must not be late in the next.
        arrived, moment = 0, now()
        while gate.settled <= most_rows and not inputs.is_exhausted:
            arrived += sum(self._admit(batch) for _, batch in inputs.read())
            self._context.rejects.flush()
            if not inputs.is_behind:
                break
            if self._context.is_stopping():
                # A step that ended here would show how many events fit in the bytes of one read.
                return None
        is_clock_due = settings.wall_clock and time.monotonic() >= self._next_clock_message
        if inputs.is_exhausted and settings.finishes:
            gate.advance(END_OF_TIME)
        elif not inputs.is_current or self._is_flood(arrived):
            self._backlog.expect()
        elif settings.wall_clock and (inputs.is_exhausted or self._backlog.is_over()):
            gate.advance(moment - settings.lateness)
        ready, clock = gate.ready, gate.clock
        self.is_behind = ready > most_rows and not self._is_of_answers
        self.is_done = inputs.is_exhausted and not self.is_behind
        if self.is_done and gate.watermark < END_OF_TIME:
            settings.note(LEFT_OPEN)
        if clock == gate.watermark and (self._is_of_answers or not ready):
            return None
        self._has_changed = True
        released = gate.take(most_rows)
        if gate.clock == END_OF_TIME:
            return Step(released, ends=True)
        if is_clock_due:
            self._next_clock_message = time.monotonic() + _CLOCK_MESSAGE_SECONDS
        return Step(released, gate.promised if is_clock_due else None)

    def _is_flood(self, arrived: int) -> bool:
        """The clock waits for what may be a backlog, unless the number of events is a secret."""
        return arrived >= FLOOD and not self._inputs.is_exhausted and not self._is_of_answers

    def _admit(self, batch: Batch) -> int:
        """Returns the number of unhidden events in it."""
        gate, rejects = self._gate, self._reading.rejects
        self._has_changed = True
        if batch.starts_anew:
            gate.expect_overlap()
        rows = with_times(batch.rows, self._reading, self._settings.ahead)
        if rows.is_empty():
            return 0
        screened, withheld = gate.screened(rows)
        rejects.add_rows(WITHHELD, withheld)
        unhidden = gate.unhidden(screened)[self._reading.stream.time]
        if len(unhidden) and gate.watermark == END_OF_TIME:
            raise InputError(
                f"{self._settings.state}: this stream was ended with --finish, and new events have "
                "come. Name another output to begin a new stream."
            )
        self._bulletin.taken += screened.height
        latest = self._watch_times(unhidden)
        for cause, refused in gate.admit(screened, self._lateness, batch.may_repeat, latest):
            self._bulletin.taken -= refused.height
            rejects.add_rows(cause, rows.filter(rows[LINE].is_in(refused[LINE].implode())))
        return len(unhidden)

    def _watch_times(self, unhidden: pl.Series) -> int:
        """Look for a backlog and for a fast clock. Returns the latest time that is believed."""
        settings, watermark, moment = self._settings, self._gate.watermark, now()
        if not settings.is_endless:
            return END_OF_TIME
        times = unhidden.to_physical()
        if times.is_between(watermark, moment - settings.lateness - 1_000_000).any():
            self._backlog.see_old_event()
        if not settings.wall_clock and not -END_OF_TIME < watermark <= moment:
            # Nothing shows that this stream goes by the machine's clock.
            return END_OF_TIME
        if (times > moment + _CLOCK_SLACK).any() and not self._has_noted_skew:
            self._has_noted_skew = True
            settings.note(_FAST_CLOCK)
        return moment if settings.wall_clock else moment + _CLOCK_SLACK

    def changes(self) -> Parts:
        has_changed, self._has_changed = self._has_changed, False
        return {
            **self._inputs.changes(),
            **({"protector": self._gate.save()} if has_changed else {}),
        }

    def acknowledge(self) -> None:
        self._inputs.acknowledge()

    def publish_metrics(self) -> None:
        if self._settings.is_endless:
            self._bulletin.give_if_due()
        if abs(self._gate.clock) < END_OF_TIME:
            self._context.metrics["clock_seconds"] = self._gate.promised / 1e6
