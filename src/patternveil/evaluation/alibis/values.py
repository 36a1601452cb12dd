"""The values that an expression can have under each of many alibis, or more than those."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from patternveil.arrays import Mask
from patternveil.events.schema import Schema
from patternveil.query import syntax as s
from patternveil.query.functions import PICKS
from patternveil.query.pointers import Read
from patternveil.query.rows import to_polars

_MOST_COMBINATIONS = 256
# Whole numbers below this add up exactly in a float, over any match that fits in memory.
_EXACTLY_SUMMED = 1e6


@dataclass(frozen=True)
class Possible:
    """Under alibi i, the value is entry i of one of `values`, or anything if `is_unknown[i]`."""

    values: list[pl.Series]
    is_unknown: Mask


# Takes a column, and whether an aggregate reads it. None says that it can be anything.
Reader = Callable[[Read, bool], Possible | None]


def can_hold(condition: s.Expression, read: Reader, schema: Schema, count: int) -> Mask:
    found = _Evaluator(read, schema, count).possible(condition, is_aggregated=False)
    return found.is_unknown | _any(found, pl.first().cast(pl.Boolean))


def _any(possible: Possible, test: pl.Expr) -> Mask:
    """Where some value passes a test of `pl.first()`."""
    passes = (each.to_frame().select(test.fill_null(False)).to_series() for each in possible.values)
    return np.asarray(np.any([each.to_numpy() for each in passes], axis=0))


@dataclass(frozen=True)
class _Evaluator:
    read: Reader
    schema: Schema
    count: int

    def possible(self, node: s.Expression, is_aggregated: bool) -> Possible:
        match node:
            case Read():
                return self.read(node, is_aggregated) or self._anything()
            case s.Aggregate(function, s.Expression() as operand):
                if operand.type is s.Type.LOCATION or function in ("ARRAY_AGG", "LISTAGG"):
                    return self._anything()
                return self._aggregate(function, self.possible(operand, is_aggregated=True))
            case s.Aggregate() | s.MatchNumber():
                return self._anything()
        if any(isinstance(each, s.Expression) and s.items_of(each) for each in s.children(node)):
            return self._anything()
        operands: list[Possible] = []

        def as_column(child: s.Expression) -> s.Expression:
            if isinstance(child, s.Literal):
                return child
            if child.type is s.Type.LOCATION:
                return s.map_children(child, as_column)
            operands.append(self.possible(child, is_aggregated))
            return s.Column(str(len(operands) - 1), type=child.type)

        found = self._applied(s.map_children(node, as_column), operands)
        if isinstance(node, s.Arithmetic) and node.operator == "/" and len(operands) == 2:
            # Zero over anything is zero or NULL, as in the speed of a subject that stands still.
            above = operands[0]
            is_zero = ~above.is_unknown & ~_any(above, pl.first().cast(pl.Float64) != 0)
            extra = [self._where(is_zero, 0.0), self._where(~is_zero, found.values[0])]
            return Possible(
                [*found.values, extra[0].fill_null(extra[1]), extra[1]], found.is_unknown & ~is_zero
            )
        return found

    def _anything(self) -> Possible:
        return Possible([pl.repeat(None, self.count, eager=True)], np.ones(self.count, dtype=bool))

    def _where(self, chosen: Mask, value: float | pl.Series) -> pl.Series:
        return pl.select(pl.when(pl.Series(chosen)).then(value)).to_series()

    def _applied(self, node: s.Expression, operands: list[Possible]) -> Possible:
        if math.prod(len(each.values) for each in operands) > _MOST_COMBINATIONS:
            return self._anything()
        rows = pl.DataFrame({"alibi": np.arange(self.count)})
        cases = pl.concat(
            rows.with_columns(each.alias(str(number)) for number, each in enumerate(values))
            for values in product(*(each.values for each in operands))
        )
        results = cases.with_columns(result=to_polars(node, self.schema))["result"]
        distinct: list[pl.Series] = []
        for start in range(0, len(results), self.count):
            values = results.slice(start, self.count)
            distinct += [] if any(map(values.equals, distinct)) else [values]
        unknown = [np.zeros(self.count, dtype=bool), *(each.is_unknown for each in operands)]
        return Possible(distinct, np.any(unknown, axis=0))

    def _aggregate(self, function: str, operand: Possible) -> Possible:
        """Over any number of rows, none included."""
        if function in ("MIN", "MAX", *PICKS):
            none = operand.values[0].clear(self.count)
            return Possible([*operand.values, none], operand.is_unknown)
        zeros = pl.zeros(self.count, eager=True)
        if function == "COUNT":
            return Possible([zeros], operand.is_unknown | _any(operand, pl.first().is_not_null()))
        numbers = pl.DataFrame(
            each.cast(pl.Float64).alias(str(n)) for n, each in enumerate(operand.values)
        )
        value = numbers.max_horizontal() if function == "AVG" else zeros
        is_inexact = (value % 1 != 0) | (value.abs() > _EXACTLY_SUMMED)
        varies = _any(operand, (pl.first().cast(pl.Float64) != value) | is_inexact)
        return Possible([value, value.clear(self.count)], operand.is_unknown | varies)
