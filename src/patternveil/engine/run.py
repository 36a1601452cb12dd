"""All targets on one stream of typed frames."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from patternveil.engine.columns import Columns
from patternveil.engine.grouping import Grouping
from patternveil.engine.loop import layout as at
from patternveil.engine.program import Program
from patternveil.engine.runner import ORDER, MatchError, Runner
from patternveil.engine.threads import threads_for, together
from patternveil.errors import InputError
from patternveil.events.ordering import by_time
from patternveil.query.targets import Targets

MAX_PARTIAL_MATCHES = 10_000
MAX_HELD_EVENTS = 50_000_000
_LARGEST_LIMIT = 10**12
_NO_SLOTS = np.zeros(0, np.int64)
_NO_NAMES = pl.Series(dtype=pl.String)


class OutOfOrderError(Exception):
    """A partition got a row that is earlier than one of an earlier frame."""


class Compiled:
    """Targets that are ready to run, and the shape of their output."""

    def __init__(self, targets: Targets, max_partial_matches: int, max_held_events: int) -> None:
        limits = {"max_partial_matches": max_partial_matches, "max_held_events": max_held_events}
        for name, limit in limits.items():
            if type(limit) is not int or not 1 <= limit <= _LARGEST_LIMIT:
                raise InputError(f"{name} must be a whole number from 1 to {_LARGEST_LIMIT:,}.")
        self.targets = targets
        self.max_held_events = max_held_events
        self.columns = Columns(targets)
        self.programs = {
            name: Program(target.query, max_partial_matches) for name, target in targets.items()
        }
        self._target_type = pl.Enum(list(targets))

    @cached_property
    def _no_output(self) -> pl.DataFrame:
        """No rows, in the types that the queries decide. An untyped column has none yet."""
        frames = []
        rows = self.columns.no_rows()
        for name, program in self.programs.items():
            runner = Runner(name, program)
            runner.store.measured.append(rows)
            output = np.zeros((0, at.FIRST_LEAF + program.settings.leaves), np.int64)
            frames.append(self._named(name, runner.framed(output, _NO_NAMES)))
        frame = pl.concat(frames, how="diagonal_relaxed")
        front = [
            name for name in ("target", "subject", "start", "end", "row_time") if name in frame
        ]
        return frame.select(*front, pl.exclude(front))

    def _named(self, name: str, frame: pl.DataFrame) -> pl.DataFrame:
        target = pl.Series("target", [name], self._target_type)
        return frame.hstack([target.new_from_index(0, frame.height)])

    def joined(self, outputs: Mapping[str, pl.DataFrame], stored: pl.Schema) -> pl.DataFrame:
        """The targets' outputs in the columns of all. `stored` has the input's types."""
        frames = [self._no_output, *(self._named(*each) for each in outputs.items())]
        passed_on = [
            pl.DataFrame(schema={measure: stored.get(column, pl.Null)})
            for program in self.programs.values()
            for measure, column in program.measures.passed_on.items()
        ]
        return pl.concat([*frames, *passed_on], how="diagonal_relaxed")


def in_output_order(output: pl.DataFrame) -> pl.DataFrame:
    """Joined outputs as callers get them: by start, then target, then subject."""
    if output.height > 1:
        output = output.sort(ORDER, "target", "subject", maintain_order=True)
    return output.with_columns(output["target"].cast(pl.String)).drop(ORDER)


class Run:
    """The state of all targets. After an error it is of no further use."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._stream = compiled.targets.stream
        self.runners = [Runner(*named) for named in compiled.programs.items()]

    @property
    def partitions(self) -> int:
        """The most partitions that a target remembers."""
        return max(len(runner.store.names) for runner in self.runners)

    def feed(
        self, rows: pl.DataFrame | None, watermark: int | None, *, closed: bool = False
    ) -> dict[str, pl.DataFrame]:
        """Take a typed frame in any order, and give each target's output that is now certain.

        No row still to come is earlier than `watermark`. With None there is no such promise, so
        each partition is remembered in order to check its next rows. `closed` ends the stream.
        """
        fed = {}
        if rows is not None and rows.height:
            fed = self._add(rows, closed)
        outputs = {}
        known = at.NO_TIME if watermark is None else watermark
        for runner in self.runners:
            slots, names = fed.get(runner.name, (_NO_SLOTS, _NO_NAMES))
            due = runner.due(known, closed)
            active = np.concatenate([slots, np.setdiff1d(due, slots, True)]) if len(due) else slots
            if not len(active):
                continue
            if (output := runner.search(active, names, known, closed)) is not None:
                outputs[runner.name] = output
            if not closed:
                self._limit_held(runner)
                if watermark is not None:
                    runner.free_idle(active)
        return outputs

    def _add(self, rows: pl.DataFrame, closed: bool) -> dict[str, tuple[at.Integers, pl.Series]]:
        groupings, computed = self._prepared(rows)
        if not all(grouping.is_in_order for grouping in groupings.values()):
            rows = by_time(rows, self._stream.time)
            groupings, computed = self._prepared(rows)
        fed = {}
        for runner, columns in zip(self.runners, computed, strict=True):
            grouping = groupings[runner.program.query.partition]
            slots = runner.slots_of(grouping, anonymous=closed and not runner.store.names.texts)
            if not runner.follows(grouping, slots):
                raise OutOfOrderError
            runner.add(rows, columns, grouping, slots)
            fed[runner.name] = slots, grouping.names
        return fed

    def _prepared(
        self, rows: pl.DataFrame
    ) -> tuple[dict[tuple[str, ...], Grouping], Sequence[pl.DataFrame]]:
        groupings: dict[tuple[str, ...], Grouping] = {}
        computed: list[pl.DataFrame] = []

        def group() -> None:
            for keys in {runner.program.query.partition for runner in self.runners}:
                groupings[keys] = Grouping.of(rows, keys, self._stream)

        def compute() -> None:
            computed.extend(runner.computed(rows) for runner in self.runners)

        if threads_for(rows.height) > 1:
            together([group, compute])
        else:
            group()
            compute()
        return groupings, computed

    def _limit_held(self, runner: Runner) -> None:
        if runner.held_rows > self._compiled.max_held_events:
            raise MatchError(
                f"target {runner.name!r}: its partial matches hold more than "
                f"{self._compiled.max_held_events:,} events. Add or shorten WITHIN, or raise "
                "max_held_events."
            )
