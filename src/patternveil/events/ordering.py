"""Putting events in time order, on disk when they do not fit in memory."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import polars as pl

from patternveil.arrays import Codes
from patternveil.events.schema import FILE
from patternveil.events.values import as_text

RUN_BYTES = 128 << 20
BLOCKS_PER_RUN = 64
PIECE_ROWS = 600_000
_RADIX_ROWS = range(1000, 250_000)


class NotInOrderError(Exception):
    """An event is earlier than one that was already handed on."""


@dataclass(frozen=True, order=True)
class _Block:
    """A stretch of one sorted run. Blocks sort as their first events do."""

    first_time: int
    run: int
    start: int
    path: Path


def by_time(events: pl.DataFrame, time: str) -> pl.DataFrame:
    """Sorted by time, ties in input order."""
    times = events[time]
    if times.is_sorted():
        return events
    if times.dtype == pl.Datetime and len(times) in _RADIX_ROWS and not times.has_nulls():
        order = pl.Series(_radix_order(times.to_physical().to_numpy()).astype(np.uint32))
        return pl.DataFrame([column.rechunk()[order] for column in events])
    return events.sort(time, maintain_order=True)


def _radix_order(times: Codes) -> Codes:
    """NumPy sorts 16 bits at a time without comparing, which beats Polars within the cache."""
    offsets = (times - times.min()).view(np.uint64)
    order: Codes = offsets.astype(np.uint16).argsort(kind="stable")
    for shift in range(16, int(offsets.max()).bit_length(), 16):
        order = order.take((offsets >> shift).astype(np.uint16).take(order).argsort(kind="stable"))
    return order


def in_time_order(pieces: Iterable[pl.DataFrame], time: str) -> Iterator[pl.DataFrame]:
    """All the pieces' events by time, ties in input order. Reads all, then yields at least one."""
    runs = (by_time(run, time) for run in _runs(pieces, RUN_BYTES))
    started = [run for run in (next(runs, None), next(runs, None)) if run is not None]
    if len(started) < 2:
        for run in started:
            yield from run.iter_slices(PIECE_ROWS) if run.height else [run]
        return
    # The folder holds raw events. It is readable by its owner alone.
    with tempfile.TemporaryDirectory(prefix="patternveil-") as folder:
        all_runs = chain((started.pop(0) for _ in range(2)), runs)
        blocks = [
            block
            for at, run in enumerate(all_runs)
            for block in _spill(run, at, time, Path(folder))
        ]
        yield from _merge(sorted(blocks), time)


def nearly_in_time_order(pieces: Iterable[pl.DataFrame], time: str) -> Iterator[pl.DataFrame]:
    """As `in_time_order`, but as the pieces come. It fails if an event lags by megabytes."""
    runs = (by_time(run, time) for run in _runs(pieces, RUN_BYTES // 16))
    held, latest = next(runs), -math.inf
    for run in runs:
        if run.height and run[time].to_physical()[0] < latest:
            raise NotInOrderError
        both, count = by_time(joined([held, run]), time), held.height
        if count:
            latest = both[time].to_physical()[count - 1]
            yield from both.head(count).iter_slices(PIECE_ROWS)
        held = both.slice(count)
    yield from held.iter_slices(PIECE_ROWS) if held.height else [held]


def in_whole_instants(pieces: Iterable[pl.DataFrame], time: str) -> Iterator[pl.DataFrame]:
    """Pieces in time order, cut anew so that no instant lies in two. Yields at least one."""
    held: list[pl.DataFrame] = []
    for piece, following in pairwise(chain(pieces, [None])):
        assert piece is not None
        whole = piece.height
        if following is not None and piece.height:
            whole = piece[time].search_sorted(piece[time].tail(1), "left").item()
        if whole or following is None:
            yield pl.concat([*held, piece.head(whole)], how="vertical_relaxed")
            held = []
        if whole < piece.height:
            held.append(piece.slice(whole))


def with_ties_by(events: pl.DataFrame, time: str, key: str) -> pl.DataFrame:
    """Events in time order, with those that tie in order of a column."""
    is_tie = events[time] == events[time].shift()
    if is_tie.any() and (is_tie & (events[key] < events[key].shift())).any():
        return events.sort(time, key, maintain_order=True)
    return events


def joined(pieces: list[pl.DataFrame]) -> pl.DataFrame:
    """One frame. A column that files of different formats typed differently becomes text."""
    first = pieces[0].schema
    mixed = {n for piece in pieces for n, dtype in piece.schema.items() if dtype != first[n]}
    if FILE not in first:
        # These are no raw rows, so a list is a measure's and must stay a list.
        mixed = {name for name in mixed if first[name] != pl.List}
    alike = (piece.with_columns(as_text(piece[n]) for n in mixed) for piece in pieces)
    return pl.concat(alike, how="vertical_relaxed")


def _runs(pieces: Iterable[pl.DataFrame], least_bytes: int) -> Iterator[pl.DataFrame]:
    waiting: list[pl.DataFrame] = []
    size = 0.0
    for piece in pieces:
        if size >= least_bytes:
            yield joined(waiting)
            waiting, size = [], 0
        waiting.append(piece)
        # Polars' estimate leaves out the 16-byte view that each text cell has.
        size += piece.estimated_size() + 16 * piece.height * piece.dtypes.count(pl.String())
    if waiting:
        yield joined(waiting)


def _spill(events: pl.DataFrame, run: int, time: str, folder: Path) -> Iterator[_Block]:
    for start, rows in enumerate(events.iter_slices(events.height // BLOCKS_PER_RUN + 1)):
        path = folder / f"{run}-{start}.arrow"
        rows.write_ipc(path)
        yield _Block(rows[time].to_physical()[0], run, start, path)


def _merge(blocks: list[_Block], time: str) -> Iterator[pl.DataFrame]:
    """Load blocks in order, and yield the events that precede every block still on disk."""
    loaded: dict[int, pl.DataFrame] = {}
    fresh_rows = 0
    for block, following in zip(blocks, [*blocks[1:], None], strict=True):
        rows = pl.read_ipc(block.path.read_bytes())
        block.path.unlink()
        loaded[block.run] = pl.concat([loaded[block.run], rows]) if block.run in loaded else rows
        fresh_rows += rows.height
        if following and fresh_rows < PIECE_ROWS:
            continue
        ready = []
        for run, rows in sorted(loaded.items()):
            count = rows.height
            if following:
                times = rows[time].to_physical()
                count = times.search_sorted(
                    following.first_time, "right" if run <= following.run else "left"
                )
            ready.append(rows.head(count))
            loaded[run] = rows.slice(count)
        fresh_rows = 0
        yield by_time(joined(ready), time)
