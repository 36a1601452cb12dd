"""What all live inputs have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import polars as pl

from patternveil.events.derived import stored_columns
from patternveil.events.frames import wanted_columns
from patternveil.events.schema import Stream
from patternveil.events.times import as_instants
from patternveil.runtime.rejects import Rejects
from patternveil.runtime.settings import now

# So many events in one step hint that more are queued, which the wall clock must not overtake.
FLOOD = 100


@dataclass
class Reading:
    """What is read from each record, and where the unreadable ones go.

    `choose`, if it is set, is told the columns of the first heading, and gives the attributes.
    Those that are not `needed`, if that is set, are NULL under a later header that lacks them.
    """

    stream: Stream
    attributes: tuple[str, ...]
    rejects: Rejects
    choose: Callable[[list[str]], tuple[str, ...]] | None = None
    needed: tuple[str, ...] | None = None

    def offer(self, names: list[str]) -> None:
        if self.choose:
            self.attributes, self.choose = self.choose(names), None

    @property
    def optional(self) -> list[str]:
        needed = self.attributes if self.needed is None else self.needed
        kept = wanted_columns(self.stream, needed)
        return [name for name in self.attributes if name not in kept]

    @property
    def columns(self) -> list[str]:
        return wanted_columns(self.stream, self.attributes)

    @property
    def keys(self) -> list[str]:
        """Those of a JSON object that the columns are made of."""
        return stored_columns(self.stream, self.columns)


@dataclass(frozen=True)
class Batch:
    """Tidy rows in order of arrival, and what their producer said after them."""

    rows: pl.DataFrame
    producer: str = ""
    plan: str | None = None
    clock: int | None = None
    ends: bool = False
    # An input that starts anew may overlap what was read before.
    starts_anew: bool = False
    # With no id or offset, any row may be a second delivery.
    may_repeat: bool = False


class Source(Protocol):
    name: str
    # More can be read at once.
    is_behind: bool
    # All that has been sent to it has been read, as far as it can know.
    is_current: bool
    is_exhausted: bool

    def read(self) -> list[Batch]:
        """A bounded amount of what has come. It does not wait for more."""

    def position(self) -> dict[str, Any]:
        """Where to go on from, fit for JSON."""

    def acknowledge(self) -> None:
        """All that was read is now stored."""

    def close(self) -> None: ...


def with_times(rows: pl.DataFrame, reading: Reading, ahead: int) -> pl.DataFrame:
    """The rows with their times read. One wrong year would make all that follows it late."""
    if rows.is_empty():
        return rows
    times = as_instants(rows[reading.stream.time], reading.stream)
    is_timeless = times.is_null()
    is_early = (times.to_physical() > now() + ahead).fill_null(False)
    if not (is_timeless.any() or is_early.any()):
        return rows.with_columns(times)
    reading.rejects.add_rows("its time is blank or cannot be read.", rows.filter(is_timeless))
    reading.rejects.add_rows(
        "its time is further ahead than --ahead allows.", rows.filter(is_early)
    )
    return rows.with_columns(times).filter(~is_timeless & ~is_early)
