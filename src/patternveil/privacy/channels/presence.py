"""The presence channel: whether an event of a hidden kind happened in a time slot.

Each open slot gets one draw for each hidden kind, on the bit that says whether it happened. A
released event is built from its slot, subject and kind, in that order, so nothing else of a real
event exists in the release.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from patternveil.arrays import Mask
from patternveil.documents import KeyFaultError
from patternveil.events.durations import describe_duration, from_micros
from patternveil.events.times import INSTANT
from patternveil.privacy.channels.base import Channel, Event, Maker, Means, Piece
from patternveil.privacy.channels.slots import ClosedSlots, Slots
from patternveil.privacy.declarations import Declarations, DeclaredCategory
from patternveil.privacy.domains import CategoryDomain, Domain
from patternveil.privacy.findings import spans_of
from patternveil.privacy.identities import Extent, Identities, ScreenedEvent, coded_subjects

if TYPE_CHECKING:
    from patternveil.privacy.plan import Plan


def _yes_or_no() -> Domain:
    return CategoryDomain(DeclaredCategory.model_construct(values=("no", "yes")))


class BitChannel(Channel):
    """Whether something happened."""

    def domain(self, plan: Declarations) -> Domain:
        return _yes_or_no()

    @property
    def chances(self) -> tuple[float, float]:
        """Of a yes, where the truth is no and where it is yes."""
        invented, kept = self.tables[0].chances(np.eye(2))[:, 1]
        return float(invented), float(kept)


class PresenceChannel(BitChannel):
    """The events of one hidden kind."""

    kind: str

    def __str__(self) -> str:
        return f"presence of {self.kind}"

    @property
    def track(self) -> Hashable:
        return self.attribute, self.kind

    def kinds(self, plan: Declarations) -> Iterable[str]:
        return [self.kind]

    def check(self, plan: Declarations) -> None:
        if self.attribute != plan.kind_column or self.scope:
            raise KeyFaultError((), 'needs an attribute declared with protect = "presence".')

    def describe(self, plan: Declarations) -> str:
        assert plan.presence and plan.presence.slot
        invented, kept = self.chances
        if not invented and not kept:
            return "never released, whether or not it happened."
        return (
            f"in each open slot of {describe_duration(plan.presence.slot)}, a real event is "
            f"released with chance {kept:.1%} and one is invented with chance {invented:.1%}. Both "
            "are stamped at the slot's last instant, with other attributes blank."
        )

    def releasers(self) -> dict[int, Maker]:
        return {1: _Presence}


class _Presence:
    def __init__(self, plan: "Plan", means: Means) -> None:
        channels = plan.channels_of(PresenceChannel).values()
        self._draws = [(each.kind, each.tables[0], means.source(plan, each)) for each in channels]
        self._plan, self._slots = plan, Slots(plan, means.findings, has_marks=plan.version > 1)
        self._blank = dict.fromkeys(plan.event_schema.columns)

    def push(self, piece: Piece) -> ClosedSlots:
        return self._slots.push(piece)

    def draw(self, due: ClosedSlots, rows: pl.DataFrame) -> pl.DataFrame:
        slots = Identities.of(due.subjects, due.times, due.marks)
        outputs = [
            table.sample(bits, randomness.words(slots, 0, bits))
            for bits, (_, table, randomness) in zip(due.bits, self._draws, strict=True)
        ]
        return with_slot_events(rows, self._plan, due, np.equal(outputs, 1))

    def spans(self, due: ClosedSlots) -> pl.DataFrame:
        return spans_of(
            *coded_subjects(due.subjects), due.times + 1 - self._slots.length, due.times
        )

    def push_one(self, event: ScreenedEvent, extent: Extent) -> Sequence[Event]:
        released = []
        for time, subject, mark, bits in self._slots.push_one(event, extent):
            for bit, (kind, table, randomness) in zip(bits, self._draws, strict=True):
                if table.sample_one(bit, randomness.word(subject, mark, time, 0, bit)) == 1:
                    released.append(self._event(subject, time, kind))
        return released

    def _event(self, subject: str, time: int, kind: str) -> Event:
        stream = self._plan.stream
        event = self._blank | {stream.time: from_micros(time), self._plan.kind_column or "": kind}
        return event | {stream.subject: subject} if stream.subject else event

    def state(self, clock: int) -> dict[str, Any]:
        return {"slots": self._slots.state()}

    def resume(self, state: dict[str, Any]) -> None:
        self._slots.resume(state["slots"])


def with_slot_events(
    events: pl.DataFrame, plan: Declarations, slots: ClosedSlots, present: Mask
) -> pl.DataFrame:
    """Unhidden events and those of the slots, in time order. At one instant the slots come last."""
    assert plan.kind_column and plan.presence
    rows, kinds = np.nonzero(present.T)
    columns = {
        plan.stream.time: pl.Series(slots.times[rows]).cast(INSTANT),
        plan.kind_column: pl.Series(plan.presence.hidden_kinds).gather(kinds),
    }
    if plan.stream.subject:
        columns[plan.stream.subject] = slots.subjects.gather(rows)
    added = pl.concat([events.clear(), pl.DataFrame(columns)], how="diagonal")
    places = (
        events[plan.stream.time].to_physical().to_numpy().searchsorted(slots.times[rows], "right")
    )
    order = np.insert(np.arange(events.height), places, events.height + np.arange(added.height))
    return pl.concat([events, added])[order]
