"""Hiding whether an event of some kind happened in a time slot.

Each open slot gets one draw for each hidden kind, on the bit that says whether it happened. A
released event is built from its slot, subject and kind, in that order, so nothing else of a real
event exists in the release.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from patternveil.events.times import INSTANT
from patternveil.privacy.noise import Source
from patternveil.privacy.plan import Plan
from patternveil.privacy.randomness import Identities, coded_subjects, digests
from patternveil.privacy.slots import ClosedSlots


class PresenceNoise:
    def __init__(self, plan: Plan, source: Source) -> None:
        self._draws = [(c.kind, c.tables[0], source(plan, c)) for c in plan.channels if c.kind]

    def present(self, slots: ClosedSlots) -> NDArray[np.bool_]:
        """For each hidden kind and slot, whether an event is released."""
        subjects, codes = coded_subjects(slots.subjects)
        identities = Identities(digests(subjects), codes, slots.times, np.zeros_like(slots.times))
        outputs = [
            table.sample(bits, randomness.words(identities, bits))
            for bits, (_, table, randomness) in zip(slots.bits, self._draws, strict=True)
        ]
        return np.equal(outputs, 1)

    def present_one(self, time: int, subject: str, bits: list[int]) -> list[str]:
        """The kinds that are released for one slot."""
        return [
            kind
            for bit, (kind, table, randomness) in zip(bits, self._draws, strict=True)
            if table.sample_one(bit, randomness.word(subject, time, 0, bit)) == 1
        ]


def with_slot_events(
    events: pl.DataFrame, plan: Plan, slots: ClosedSlots, present: NDArray[np.bool_]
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
