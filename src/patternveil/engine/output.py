"""The frames of matches that callers get."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from patternveil.engine.codebook import Codebook
from patternveil.engine.grouping import times_of
from patternveil.engine.loop import layout as at
from patternveil.engine.loop.layout import Integers
from patternveil.engine.program import Program
from patternveil.engine.stacking import stacked
from patternveil.events.times import INSTANT
from patternveil.query.structure import OUTPUT_COLUMNS
from patternveil.query.syntax import Rows
from patternveil.query.targets import POSITION

# The time by which output is sorted: a match's start, or an unmatched row's own time.
ORDER = "__order"


def target_frame(
    program: Program,
    output: Integers,
    names: Sequence[str],
    measured: Sequence[pl.DataFrame],
    texts: Codebook,
) -> pl.DataFrame:
    """The loop's output for one target, as a frame. `names` are those of the rows' owners."""

    query, measures, shown = program.query, program.measures, program.rows_shown(output)
    heads = output if shown is None else output[shown]

    def times(cell: int, name: str) -> pl.Series:
        micros = heads[:, cell]
        return pl.Series(name, -micros if program.runs_backward else micros).cast(INSTANT)

    start = times(at.MATCH_START, "start")
    frame = pl.DataFrame([start, times(at.MATCH_END, "end")])
    if measures.names:
        rows = stacked(measured) if measured else pl.DataFrame()
        frame = frame.hstack(measures.evaluate(output, shown, rows, texts))
    if program.settings.shows_unmatched:
        is_matched = pl.Series(heads[:, at.MATCH_END] != at.NO_TIME)
        frame = frame.with_columns(
            pl.when(is_matched).then(pl.exclude(measures.carried)).name.keep()
        )
    if query.syntax.rows is not Rows.ONE:
        frame = frame.hstack([times(at.ROW_TIME, "row_time")])
    if query.schema.stream.time == POSITION:
        frame = frame.with_columns(
            pl.lit(None, INSTANT).alias(n) for n in OUTPUT_COLUMNS if n in frame
        )
    subjects = pl.Series("subject", names, pl.String)[heads[:, at.OWNER].astype(np.uint32)]
    return frame.hstack([subjects, start.alias(ORDER)])


class Output:
    """The columns that all targets' frames share.

    `passed_on` has, for each untyped input column, the measures that keep its stored type.
    """

    def __init__(self, programs: Mapping[str, Program], no_rows: pl.DataFrame) -> None:
        self._target_type = pl.Enum(list(programs))
        self.passed_on: dict[str, list[str]] = {}
        frames = []
        for name, program in programs.items():
            nothing = np.zeros((0, at.FIRST_LEAF + program.settings.leaves), np.int64)
            own = pl.DataFrame(
                schema=no_rows.schema | dict.fromkeys(program.query.wholes, pl.Null())
            )
            frames.append(self._named(name, target_frame(program, nothing, [], [own], Codebook())))
            for measure, column in program.measures.passed_on.items():
                self.passed_on.setdefault(column, []).append(measure)
        blank = pl.concat(frames, how="diagonal_relaxed")
        front = [name for name in OUTPUT_COLUMNS if name in blank]
        self._blank = blank.select(*front, pl.exclude(front))

    def joined(self, frames: Mapping[str, pl.DataFrame], input_types: pl.Schema) -> pl.DataFrame:
        """Target frames, by their targets' names, as one."""
        parts = [self._blank, *(self._named(*each) for each in frames.items())]
        for column, measures in self.passed_on.items():
            own = input_types.get(column, pl.Null())
            types = {n: pl.List(own) if self._blank.schema[n] == pl.List else own for n in measures}
            parts.append(pl.DataFrame(schema=types))
        return pl.concat(parts, how="diagonal_relaxed") if len(parts) > 1 else self._blank

    def _named(self, name: str, frame: pl.DataFrame) -> pl.DataFrame:
        target = pl.Series("target", [name], self._target_type)
        return frame.hstack([target.new_from_index(0, frame.height)])


def in_output_order(joined: pl.DataFrame) -> pl.DataFrame:
    """By start, then target, then subject; and without the columns that serve only to sort."""
    if joined.height > 1 and not _rises(times_of(joined, ORDER)):
        joined = joined.sort(ORDER, "target", "subject", maintain_order=True)
    columns = (column for column in joined if column.name != ORDER)
    return pl.DataFrame(
        [each.cast(pl.String) if each.name == "target" else each for each in columns]
    )


def _rises(times: Integers) -> bool:
    return bool((times[:-1] < times[1:]).all())
