"""Calling the loop: on several threads, and again whenever it needs more room."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np

from patternveil.engine.loop import layout as at
from patternveil.engine.loop.compiling import Entry, switch
from patternveil.engine.loop.layout import Integers, Status, Work
from patternveil.engine.loop.memo import ENTRY_HEAD, copy_entries
from patternveil.engine.loop.search import search
from patternveil.engine.program import Program
from patternveil.engine.store import Store
from patternveil.events.threads import threads_for, together

_FIRST_MEMO_ENTRIES = 1 << 10
_MEMO_CELLS = 1 << 22
_MOST_ENTRIES_PER_PLACE = 4
_FIRST_OUTPUT_ROWS = 1 << 20
# Plain Python scans fewer in the time of a step, but most attempts are short.
_ROWS_SCANNED_IN_A_STEP = 50
_NO_RANKS = np.zeros(0)
_WAITING = Status.WAITING.value


@dataclass(frozen=True)
class Outcome:
    """Unless `status` is WAITING, the search failed at the place `culprit` in `active`."""

    output: Integers
    steps: int
    status: Status
    culprit: int


def search_all(
    program: Program, store: Store, active: Integers, watermark: int, closed: bool
) -> list[Outcome]:
    """Search the active slots. The outcomes follow their order."""
    rows = np.cumsum(store.held(active))
    shares = threads_for(int(rows[-1]), is_light=not len(program.tables.code))
    cuts = np.searchsorted(rows, rows[-1] * np.arange(1, shares) // shares).tolist()
    _ranks(program, store)  # Once, before the threads need them.
    return together(
        [
            partial(_search, program, store, active[:stop], start, watermark, closed)
            for start, stop in pairwise([0, *cuts, len(active)])
        ]
    )


def _search(
    program: Program, store: Store, active: Integers, start: int, watermark: int, closed: bool
) -> Outcome:
    rows = min(int(store.held(active[start:]).sum()), _FIRST_OUTPUT_ROWS)
    if program.scans and not switch.is_on:
        switch.count(_work_of_scans(program, store.partitions[active[start:]]))
    work = _new_work(program, store, rows + 1)
    work.counters[at.AT] = start
    return _carry_on(program, store, work, active, watermark, closed, Status.PAUSED)


def _work_of_scans(program: Program, partitions: Integers) -> int:
    """An attempt cannot pause on its way forward, though each step may go over all its rows."""
    counts, starts = partitions[:, at.COUNT], partitions[:, at.START]
    new = counts - np.maximum(partitions[:, at.CURSOR], starts)
    longest = np.minimum(counts - starts, program.settings.within_events)
    return int((new * longest).sum()) // _ROWS_SCANNED_IN_A_STEP


def _ranks(program: Program, store: Store) -> at.Floats:
    return store.texts.ranks(program.spells_text) if program.orders_text else _NO_RANKS


def _new_work(program: Program, store: Store, rows: int) -> Work:
    counters = np.zeros(at.COUNTERS, np.int64)
    counters[at.MAY_GROW], counters[at.PAUSE_AT] = True, at.NO_LIMIT
    counters[at.MEMO_SLOT] = counters[at.FURTHEST] = -1
    return Work(
        counters,
        output=np.empty((rows, at.FIRST_LEAF + program.settings.leaves), np.int64),
        memo=np.zeros((_FIRST_MEMO_ENTRIES, ENTRY_HEAD + program.settings.registers), np.int64),
        bank=np.empty(program.bank_size, np.int64),
        stack=np.empty(program.stack_size),
        ranks=_ranks(program, store),
    )


def _carry_on(
    program: Program,
    store: Store,
    work: Work,
    active: Integers,
    watermark: int,
    closed: bool,
    status: Status,
) -> Outcome:
    """From a call that gave this status, until the search waits or fails."""
    counters, held = work.counters, (store.cells, store.partitions, store.alarms, active)
    while True:
        written, steps = work.output[: counters[at.WRITTEN]], int(counters[at.STEPS])
        if status is Status.OUTPUT_FULL:
            output = np.empty((2 * len(work.output), written.shape[1]), np.int64)
            output[: len(written)] = written
            work = work._replace(output=output)
        elif status is Status.MEMO_FULL:
            partition = store.partitions[active[counters[at.AT]]]
            work = work._replace(memo=_larger_memo(program, work, partition))
        elif status is not Status.PAUSED:
            return Outcome(written, steps, status, int(counters[at.AT]))
        counters[at.PAUSE_AT] = at.NO_LIMIT if switch.is_on else steps + switch.work_left
        status = Status(search(program.settings, program.tables, work, *held, watermark, closed))
        switch.count(int(counters[at.STEPS]) - steps)


class SlotSearch:
    """Searches one slot at a time. Its call stays prepared until the store gets other arrays."""

    def __init__(self, program: Program, store: Store) -> None:
        self._program, self._store = program, store
        self._active = np.zeros(1, np.int64)
        self._cells: Integers | None = None

    def __call__(self, slot: int, watermark: int) -> tuple[int, int, list[list[int]]]:
        """A Status, the steps taken, and the rows of output."""
        program, store, active = self._program, self._store, self._active
        active[0] = slot
        if not switch.count(1):
            return _listed(_search(program, store, active, 0, watermark, False))
        if not (
            self._cells is store.cells
            and self._partitions is store.partitions
            and self._work.ranks is _ranks(program, store)
        ):
            self._prepare()
        counters = self._counters
        counters[at.AT] = counters[at.WRITTEN] = counters[at.STEPS] = 0
        counters[at.MEMO_SLOT] = -1
        status = self._call(watermark, False)
        if status != _WAITING:
            self._cells = None
            work, stopped = self._work, Status(status)
            return _listed(_carry_on(program, store, work, active, watermark, False, stopped))
        written = counters[at.WRITTEN]
        return status, counters[at.STEPS], self._work.output[:written].tolist() if written else []

    def _prepare(self) -> None:
        program, store = self._program, self._store
        self._cells, self._partitions = store.cells, store.partitions
        self._work = _new_work(program, store, min(_FIRST_OUTPUT_ROWS, 63) + 1)
        self._counters = self._work.counters.data
        held = store.cells, store.partitions, store.alarms, self._active
        self._call = cast(Entry, search).bound(program.settings, program.tables, self._work, *held)


def _listed(outcome: Outcome) -> tuple[int, int, list[list[int]]]:
    return outcome.status, outcome.steps, outcome.output.tolist()


def _larger_memo(program: Program, work: Work, partition: Integers) -> Integers:
    """It fits the attempt's whole path at once, if that is about to be noted."""
    entries, width = work.memo.shape
    remembered = int(program.tables.states[:, at.REMEMBERED].sum())
    path = int(partition[at.CURSOR] - partition[at.START])
    rows = int(partition[at.COUNT] - partition[at.START])
    places = work.memo[work.memo[:, 0] == work.counters[at.GENERATION], 1]
    rows_noted = 1 + int(np.ptp(places)) // len(program.tables.states)
    if len(places) > _MOST_ENTRIES_PER_PLACE * remembered * rows_noted:
        # The search fans out within a few rows, so the partition's length is no measure for it.
        path = rows = 0
    # With no registers, no search can fill more. One that does fill it goes on with a cleared one.
    most = max(_MEMO_CELLS // width, 2 * rows * remembered, entries)
    entries = 1 << (min(max(4 * entries, 3 * path), most) - 1).bit_length()
    work.counters[at.MAY_GROW] = entries < most
    memo = np.zeros((entries, width), np.int64)
    copy_entries(work.memo.reshape(-1), memo, work.counters, program.tables.live)
    return memo
