"""Matching files of any size and any row order.

Most files are in time order, as a whole or for each subject. So the matcher first assumes that,
and keeps its matches back. Only if the assumption fails are the files read again and sorted.
"""

import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from enum import Enum, auto
from itertools import chain
from pathlib import Path

import polars as pl

from patternveil.documents import StrPath
from patternveil.engine.all_targets import AllTargets, OutOfOrderError
from patternveil.engine.compiled import (
    MAX_HELD_EVENTS,
    MAX_PARTIAL_MATCHES,
    Compiled,
    compile_targets,
)
from patternveil.engine.head_start import HeadStart
from patternveil.engine.loop.layout import NO_TIME
from patternveil.engine.one_target import MatchError
from patternveil.engine.output import ORDER, in_output_order
from patternveil.engine.passes import outputs_in_own_orders
from patternveil.engine.plain_lines import NotPlainError
from patternveil.engine.plain_output import write_plainly
from patternveil.engine.plain_tables import plain_tables, read_plain
from patternveil.engine.stacking import stacked
from patternveil.events.listing import columns_of_file
from patternveil.events.ordering import by_time, in_time_order
from patternveil.events.reading import read_rows
from patternveil.events.rereading import Meter, can_read_again
from patternveil.events.sources import STANDARD_STREAM, Progress
from patternveil.events.threads import fetched_ahead, mapped_ahead
from patternveil.inputs import readable_twice
from patternveil.query.targets import Targets, advising_on_quotes

# With no watermark nothing idle can be freed. Beyond this, sorting is the way to bound memory.
MAX_UNTIMED_PARTITIONS = 200_000
# The matches that may wait in memory for an earlier one.
MAX_UNSETTLED_MATCHES = 500_000


class _Assume(Enum):
    TIME_ORDER = auto()
    PARTITION_ORDER = auto()
    NOTHING = auto()


class _WrongAssumptionError(Exception):
    def __init__(self, weaker: _Assume) -> None:
        self.weaker = weaker


def match_files(
    targets: Targets,
    paths: StrPath | Iterable[StrPath],
    *,
    progress: Progress | None = None,
    max_partial_matches: int = MAX_PARTIAL_MATCHES,
    max_held_events: int = MAX_HELD_EVENTS,
) -> Iterator[pl.DataFrame]:
    """The matches in files of any size and order, in at least one frame.

    Together the frames are what `Matcher.match` gives for all the events.

    Args:
        targets: The patterns to find.
        paths: One file or several.
        progress: Is told of each number of bytes read, and of each byte only once.
        max_partial_matches: As for a `Matcher`.
        max_held_events: As for a `Matcher`.

    Example::

        write_frames(match_files(targets, "events.csv"), "matches.csv")
    """
    compiled = compile_targets(targets, max_partial_matches, max_held_events)
    yield from _Files(targets, compiled, paths, progress).matches()


def write_matches(
    targets: Targets,
    paths: Sequence[str],
    output: str,
    progress: Progress | None = None,
    head: HeadStart | None = None,
) -> None:
    """As `write_frames` of `match_files`. A file's draft can be begun anew, so it need not wait."""
    compiled = compile_targets(targets, MAX_PARTIAL_MATCHES, MAX_HELD_EVENTS)
    files = _Files(targets, compiled, paths, progress, head)
    is_drafted = output != STANDARD_STREAM and (Path(output).is_file() or not Path(output).exists())
    if files.tables and is_drafted:
        state = AllTargets(compiled)
        with files.attempt(state) as outputs:
            with closing(fetched_ahead((each, state.settled_until) for each in outputs)) as ahead:
                write_plainly(_as_settled(ahead), output)
            return
    write_plainly(files.matches(), output)


class _Files:
    """The input, and what may still be assumed of it."""

    def __init__(
        self,
        targets: Targets,
        compiled: Compiled,
        paths: StrPath | Iterable[StrPath],
        progress: Progress | None,
        head: HeadStart | None = None,
    ) -> None:
        self._targets, self._compiled, self._head = targets, compiled, head or HeadStart()
        self._progress, self._meter = progress, Meter(progress)
        self._names = [
            os.fspath(each) for each in ([paths] if isinstance(paths, str | os.PathLike) else paths)
        ]
        self._are_files = can_read_again(self._names)
        self._assumption = _Assume.TIME_ORDER if self._are_files else _Assume.NOTHING
        may_be_plain = self._are_files and not (compiled.has_own_orders or compiled.is_open)
        self.tables = plain_tables(self._names, targets) if may_be_plain else []

    def matches(self) -> Iterator[pl.DataFrame]:
        if self._compiled.is_open and self._names:
            with readable_twice(self._names) as names:
                columns = columns_of_file(names[0], self._targets.stream_in_files)
                settled = self._compiled.over(columns)
                yield from _Files(settled.targets, settled, names, self._progress).matches()
            return
        if self._compiled.has_own_orders:
            with advising_on_quotes(self._targets):
                yield from _sorted(
                    outputs_in_own_orders(self._compiled, self._names, self._progress)
                )
            return
        while True:
            with self.attempt(AllTargets(self._compiled)) as outputs:
                # All outputs are read before the first is yielded, so none is ever yielded twice.
                yield from _sorted(outputs)
                return

    @contextmanager
    def attempt(self, state: AllTargets) -> Iterator[Iterator[pl.DataFrame]]:
        """Gives the outputs of one reading. A wrong assumption ends the block, and is given up."""
        try:
            with closing(self._pieces()) as pieces, advising_on_quotes(self._targets):
                yield _outputs(self._compiled, state, pieces, self._assumption)
        except _WrongAssumptionError as error:
            self._assumption = error.weaker
        except NotPlainError:
            self.tables = []

    def _pieces(self) -> Generator[pl.DataFrame, None, None]:
        """Typed frames. A pipe is read in this thread, as a blocked read must yield to Ctrl-C."""
        compiled, meter, columns = self._compiled, self._meter, self._targets.columns
        if self.tables:
            return meter.passing(read_plain(self.tables, compiled, meter.count, self._head))
        self._head.give_up()
        rows = read_rows(self._names, compiled.stream, columns, meter.count, hides_nothing=True)
        pieces = mapped_ahead(compiled.columns.of_rows, rows)
        return meter.passing(fetched_ahead(pieces) if self._are_files else pieces)


def _outputs(
    compiled: Compiled, state: AllTargets, pieces: Iterator[pl.DataFrame], assumption: _Assume
) -> Iterator[pl.DataFrame]:
    time = compiled.stream.time
    if assumption is _Assume.NOTHING:
        pieces = in_time_order(pieces, time)
    watermark: int | None = None
    types = pl.Schema()
    try:
        for rows in pieces:
            if rows.is_empty():
                continue
            if assumption is not _Assume.PARTITION_ORDER:
                times = rows[time].to_physical()
                if times.is_sorted() and (watermark is None or watermark <= times[0]):
                    watermark = times[-1]
                elif watermark is None:
                    assumption = _Assume.PARTITION_ORDER
                else:
                    raise _WrongAssumptionError(_Assume.PARTITION_ORDER)
            types = rows.schema
            yield compiled.output.joined(state.feed(rows, watermark), types)
            if watermark is None and state.partitions > MAX_UNTIMED_PARTITIONS:
                raise _WrongAssumptionError(_Assume.NOTHING)
        yield compiled.output.joined(state.feed(None, watermark, closed=True), types)
    except (OutOfOrderError, MatchError):
        # Even a MatchError may be due to rows that are still to come.
        if assumption is _Assume.NOTHING:
            raise
        raise _WrongAssumptionError(_Assume.NOTHING) from None


def _sorted(outputs: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Sort by start on disk, and then each stretch that no tie crosses in memory."""
    first = next(outputs)
    held = first.clear()
    for piece in in_time_order(chain([first], outputs), ORDER):
        held = stacked([held, piece])
        whole = held[ORDER].search_sorted(held[ORDER].tail(1), "left")[0] if piece.height else 0
        if whole:
            yield in_output_order(held.head(whole))
            held = held.slice(whole)
    yield in_output_order(held)


def _as_settled(outputs: Iterator[tuple[pl.DataFrame, int]]) -> Iterator[pl.DataFrame]:
    """As `_sorted`, but early. Each output comes with a time before which no later one starts."""
    held: list[pl.DataFrame] = []
    for output, settled in outputs:
        held.append(output)
        if settled != NO_TIME:
            rows = by_time(stacked(held), ORDER)
            count = rows[ORDER].to_physical().search_sorted(settled, "left")
            yield in_output_order(rows.head(count))
            held = [rows.slice(count)]
        if sum(each.height for each in held) > MAX_UNSETTLED_MATCHES:
            break
    yield from _sorted(chain(held, (output for output, _ in outputs)))
