"""Parts of a stream that are small enough for a report to work on, whatever the stream's size."""

from dataclasses import dataclass

import polars as pl

from patternveil.events.datasets import Events, rows_of
from patternveil.events.frames import subjects_of
from patternveil.events.ordering import by_time, joined
from patternveil.events.schema import Stream
from patternveil.privacy.findings import Findings
from patternveil.privacy.plan import Plan
from patternveil.privacy.screening import Screen

MOST_ROWS_READ = 1_000_000
_FEWEST_SUBJECTS = 40


@dataclass(frozen=True)
class Sample:
    """Typed events in time order, taken from the first `rows_read` rows of a stream."""

    events: pl.DataFrame
    rows_read: int
    is_all_read: bool

    def cut(self, stream: Stream, most: int) -> "Sample":
        """Whole subjects, so that sequences survive; if even few are too many, their start."""
        if self.events.height <= most:
            return self
        sizes = self.events.group_by(subject=subjects_of(stream)).len()
        fits = (pl.col("len").cum_sum() <= most) | (pl.int_range(pl.len()) < _FEWEST_SUBJECTS)
        chosen = sizes.sort(pl.col("subject").hash()).filter(fits)["subject"]
        events = self.events.filter(subjects_of(stream).is_in(chosen.implode())).head(most)
        return Sample(events, self.rows_read, self.is_all_read)

    @property
    def is_whole(self) -> bool:
        return self.is_all_read and self.events.height == self.rows_read

    def __str__(self) -> str:
        if self.is_whole:
            return f"all {self.rows_read:,} events"
        first = "" if self.is_all_read else "first "
        return f"a sample of {self.events.height:,} of the {first}{self.rows_read:,} events"


def sample_of(plan: Plan, events: Events, most: int) -> Sample:
    """No cell can make this fail, as a run's exit status must not depend on a protected one."""
    stream, columns, screen = plan.stream, plan.event_schema.columns, Screen(plan, Findings())
    pieces, count, is_all_read = [], 0, True
    for rows in rows_of(events, stream, columns):
        typed = screen.typed(rows.head(MOST_ROWS_READ - count))[0]
        pieces.append(typed.select(columns).drop_nulls(stream.time))
        count += typed.height
        if typed.height < rows.height:
            is_all_read = False
            break
    read = by_time(joined(pieces), stream.time)
    return Sample(read, read.height if is_all_read else count, is_all_read).cut(stream, most)
