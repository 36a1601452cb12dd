"""What one target holds between batches: its partitions, and the rows that they still need."""

from functools import partial
from itertools import pairwise
from math import nan
from struct import Struct
from typing import Any

import numpy as np
import polars as pl

from patternveil.engine.codebook import Codebook
from patternveil.engine.columns import Cells, Columns
from patternveil.engine.features import Features, as_measured
from patternveil.engine.grouping import Grouping
from patternveil.engine.loop import layout as at
from patternveil.engine.loop.compiling import switch
from patternveil.engine.loop.layout import Integers
from patternveil.engine.loop.records import relocate, scatter, survey
from patternveil.engine.program import Program
from patternveil.engine.stacking import add_run, stacked
from patternveil.events.threads import threads_for, together

_FRESH = np.zeros(at.PARTITION_WIDTH, np.int64)
_FRESH[[at.MOVE, at.LAST_TIME]] = at.NO_ATTEMPT, at.NO_TIME
_SPARE_RECORDS = 1024
_LEAST_ROOM = 4


class Store:
    """Each partition has a *slot*: a row of `partitions` and of `alarms`, and a code in `names`.

    Its records lie together in `cells`, with room to grow. One that outgrows its room moves to
    `top`, and when `cells` is full, all that is still needed moves to a new array.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._width = program.settings.width
        self.names = Codebook()
        self.texts = Codebook(program.constant_texts)
        self.partitions = np.zeros((0, at.PARTITION_WIDTH), np.int64)
        self.alarms = np.zeros(0, np.int64)
        self.cells = np.zeros(0, np.int64)
        self.top = 0
        self._measured: list[pl.DataFrame] = []
        self._logged = 0
        # Single events that are still to join `measured`.
        self._unlogged: list[Cells] = []
        self._reserved = bool(program.measures.columns)
        self._record = Struct(f"=2q8x{self._reserved + len(program.values)}d")

    @property
    def measured(self) -> list[pl.DataFrame]:
        """The columns that MEASURES read. A record's first value is its row's number here."""
        if self._unlogged:
            rows = as_measured(self._columns.framed(self._unlogged), self._program)
            add_run(self._measured, rows, pl.DataFrame.rechunk)
            self._unlogged = []
        return self._measured

    @measured.setter
    def measured(self, frames: list[pl.DataFrame]) -> None:
        self._measured, self._logged = frames, sum(frame.height for frame in frames)

    def held(self, slots: Integers | slice = slice(None)) -> Integers:
        return self.partitions[slots, at.COUNT] - self.partitions[slots, at.KEEP]

    def earliest_start(self) -> int:
        """The time of the first row at which a match may still start."""
        waiting = self.partitions[self.partitions[:, at.START] < self.partitions[:, at.COUNT]]
        records = waiting[:, at.ORIGIN] + waiting[:, at.START] * self._width
        return int(self.cells[records + at.TIME].min(initial=at.NO_LIMIT))

    def provide_slots(self, count: int) -> None:
        if (lacking := count - len(self.partitions)) > 0:
            lacking = max(lacking, len(self.partitions))
            self.partitions = np.concatenate([self.partitions, np.tile(_FRESH, (lacking, 1))])
            self.alarms = np.concatenate([self.alarms, np.full(lacking, at.NO_LIMIT)])

    def release(self, slots: Integers) -> None:
        self.names.release(slots.tolist())
        self.partitions[slots] = _FRESH

    def release_one(self, slot: int) -> None:
        self.names.release((slot,))
        self.partitions[slot] = _FRESH

    def reserve(self, slots: Integers, counts: Integers) -> None:
        """Make room for so many more rows in each slot. This can free the codes of texts."""
        rooms = self.partitions[slots, at.ROOM] - self.partitions[slots, at.COUNT]
        is_tight = rooms < counts
        if not is_tight.any():
            return
        held = self.held(slots)
        spare = counts + held
        if self.top + (held + spare)[is_tight].sum() * self._width > len(self.cells):
            self.compact(int((held + spare).sum()) + _SPARE_RECORDS)
        else:
            slots, spare = slots[is_tight], spare[is_tight]
        cells = self.cells
        self.top = relocate(self.partitions, slots, spare, cells, cells, self.top, self._width)

    def append(self, slots: Integers, grouping: Grouping, features: Features) -> None:
        """Add rows to their slots, which have the room."""
        partitions, width = self.partitions, self._width
        codes, times = grouping.codes, features.times
        if self._program.measures.columns:
            features.values[0] = np.arange(self._logged, self._logged + len(times))
            self._logged += len(times)
            add_run(self.measured, features.measured, pl.DataFrame.rechunk)
        for index, texts in features.texts.items():
            features.values[index] = self.texts.encode(texts)
        cursors = partitions[slots, at.ORIGIN] + partitions[slots, at.COUNT] * width
        shares = threads_for(len(times), is_light=True)
        write = partial(scatter, codes, times, features.fit_bytes, features.values)
        always_fits = self._program.always_fits
        jobs = []
        for start, stop in pairwise(len(times) * share // shares for share in range(shares + 1)):
            jobs.append(partial(write, cursors, self.cells, width, always_fits, start, stop))
            if stop < len(times):
                counts, first, last = np.zeros((3, len(slots)), np.int64)
                survey(codes[start:stop], times[start:stop], counts, first, last)
                cursors = cursors + counts * width
        together(jobs)
        partitions[slots, at.COUNT] += grouping.counts
        has_rows = grouping.counts > 0
        partitions[slots[has_rows], at.LAST_TIME] = grouping.last_times[has_rows]

    def append_one(self, slot: int, time: int, fits: int, values: list[Any]) -> None:
        """Make room for one row, and add it. Its values are as `Scalars` gives them."""
        if slot >= len(self.partitions):
            self.provide_slots(slot + 1)
        partition, width = self.partitions[slot], self._width
        count = partition.item(at.COUNT)
        if count == partition.item(at.ROOM):
            self._reserve_one(slot)
        numbers: list[float] = [self._logged] if self._reserved else []
        for value in values:
            is_text = isinstance(value, str)
            numbers.append(self.texts.code(value) if is_text else nan if value is None else value)
        record = partition.item(at.ORIGIN) + count * width
        self._record.pack_into(self.cells.data, 8 * record, time, fits, *numbers)
        partition[at.COUNT], partition[at.LAST_TIME] = count + 1, time

    def log_one(self, cells: Cells, columns: Columns) -> None:
        self._columns = columns
        self._unlogged.append(cells)
        self._logged += 1

    def _reserve_one(self, slot: int) -> None:
        """As `reserve`, but at less cost while `cells` has the room."""
        partition, width = self.partitions[slot], self._width
        origin, keep, count = (partition.item(each) for each in (at.ORIGIN, at.KEEP, at.COUNT))
        kept, spare = (count - keep) * width, max(count - keep, _LEAST_ROOM)
        if self.top + kept + spare * width > len(self.cells):
            self.reserve(np.array([slot]), np.array([spare]))
            return
        if kept:
            first = origin + keep * width
            self.cells[self.top : self.top + kept] = self.cells[first : first + kept]
        partition[at.ORIGIN], partition[at.ROOM] = self.top - keep * width, count + spare
        self.top += kept + spare * width

    def compact(self, extra_records: int = 0) -> None:
        """Drop all that is no longer needed, and leave room for at least `extra_records`."""
        slots = np.arange(len(self.partitions))
        needed = int(self.held().sum())
        switch.count(needed + len(slots))
        # Room in step with the cost of this call makes the cost constant per row.
        capacity = needed + (extra_records + needed + len(slots) if extra_records else 0)
        cells = np.zeros(capacity * self._width, np.int64)
        self.top = relocate(self.partitions, slots, 0 * slots, self.cells, cells, 0, self._width)
        self.cells = cells
        records = cells[: self.top].view(np.float64).reshape(needed, self._width)
        if self.measured:
            rows = records[:, at.FIRST_VALUE].astype(np.int64)
            # Without a copy, the kept texts would pin the whole buffers that they lie in.
            self.measured = [_copied(stacked(self.measured)[rows])]
            records[:, at.FIRST_VALUE] = np.arange(needed)
        if self._program.text_cells:
            codes = np.arange(len(self._program.constant_texts), len(self.texts.texts))
            self.texts.release(np.setdiff1d(codes, records[:, self._program.text_cells]).tolist())


def _copied(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.col(pl.String) + "")
