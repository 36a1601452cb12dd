"""All targets on one stream of typed frames."""

from collections import Counter
from collections.abc import Container, Sequence

import numpy as np
import polars as pl

from patternveil.engine.compiled import Compiled
from patternveil.engine.features import Features
from patternveil.engine.grouping import Grouping
from patternveil.engine.loop import layout as at
from patternveil.engine.loop.compiling import switch
from patternveil.engine.one_target import OneTarget
from patternveil.engine.orders import Order
from patternveil.engine.tabling import with_positions
from patternveil.events.ordering import by_time
from patternveil.events.threads import threads_for, together
from patternveil.query.targets import POSITION

_NO_SLOTS = np.zeros(0, np.int64)


class OutOfOrderError(Exception):
    """A partition got a row that is earlier than one of an earlier frame."""


class AllTargets:
    """The state of all targets, or `only` of some. After an error it is of no further use.

    A target with an order of its own must be fed frames that follow each other in that order.
    """

    def __init__(self, compiled: Compiled, only: Container[str] | None = None) -> None:
        self._stream = compiled.stream
        self._watermark = at.NO_TIME
        programs = compiled.programs.items()
        self.targets = [OneTarget(*each) for each in programs if only is None or each[0] in only]
        self._rows_taken = Counter[Order]()
        self._by_order: dict[Order, list[OneTarget]] = {}
        for target in self.targets:
            self._by_order.setdefault(target.program.order, []).append(target)

    @property
    def partitions(self) -> int:
        """The most partitions that a target remembers."""
        return max(len(target.store.names) for target in self.targets)

    @property
    def settled_until(self) -> int:
        """No output that is still to come starts before this time."""
        return min(self._watermark, *(target.store.earliest_start() for target in self.targets))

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
        known = self._watermark = at.NO_TIME if watermark is None else watermark
        for target in self.targets:
            slots, names = fed.get(target.name, (_NO_SLOTS, []))
            due = target.due(known, closed)
            active = np.concatenate([slots, np.setdiff1d(due, slots, True)]) if len(due) else slots
            if not len(active):
                continue
            if (output := target.search(active, names, known, closed)) is not None:
                outputs[target.name] = output
            if not closed:
                target.limit_held()
                if watermark is not None:
                    target.free_idle(active)
        return outputs

    def _add(self, rows: pl.DataFrame, closed: bool) -> dict[str, tuple[at.Integers, list[str]]]:
        switch.count(rows.height * len(self.targets))
        fed = {}
        for order, targets in self._by_order.items():
            groupings, features = self._prepared(self._sorted(rows, order), targets)
            if not (order.keys or all(grouping.is_in_order for grouping in groupings.values())):
                groupings, features = self._prepared(by_time(rows, self._stream.time), targets)
            for target, own in zip(targets, features, strict=True):
                grouping = groupings[target.program.query.partition]
                slots = target.slots_of(grouping, anonymous=closed and not target.store.names.texts)
                if order.follows_time and not target.follows(grouping, slots):
                    raise OutOfOrderError
                target.add(own, grouping, slots)
                fed[target.name] = slots, grouping.names
        return fed

    def _sorted(self, rows: pl.DataFrame, order: Order) -> pl.DataFrame:
        """Rows that have no time get their place in the order, by which the output is sorted."""
        rows = order.sorted(rows)
        if self._stream.time == POSITION:
            rows = with_positions(rows, self._rows_taken[order])
            self._rows_taken[order] += rows.height
        return rows

    def _prepared(
        self, rows: pl.DataFrame, targets: Sequence[OneTarget]
    ) -> tuple[dict[tuple[str, ...], Grouping], Sequence[Features]]:
        groupings: dict[tuple[str, ...], Grouping] = {}
        features: list[Features] = []

        def group() -> None:
            for keys in {target.program.query.partition for target in targets}:
                groupings[keys] = Grouping.of(rows, keys, self._stream)

        def compute() -> None:
            features.extend(Features.of(rows, target.program) for target in targets)

        if threads_for(rows.height, is_light=True) > 1:
            together([group, compute])
        else:
            group()
            compute()
        return groupings, features
