"""MEASURES. The loop finds their leaves, which are rows and aggregates; Polars does the rest."""

import numpy as np
import polars as pl

from patternveil.engine.bytecode import Assembler, Code, Instruction, RowValues
from patternveil.engine.codebook import Codebook
from patternveil.engine.loop.layout import FIRST_VALUE, Floats, Op
from patternveil.events.values import as_text
from patternveil.query import syntax as s
from patternveil.query.checks import CheckedQuery
from patternveil.query.functions import CALENDAR
from patternveil.query.pointers import Read, with_reads
from patternveil.query.rows import to_polars, to_time
from patternveil.query.syntax import Type


class Measures:
    """`columns` are the input columns that measures read outside of aggregates.

    The loop only finds their rows. If there are any, a record's first value is its row's number.
    """

    def __init__(self, query: CheckedQuery) -> None:
        self._query = query
        lowered = {
            measure.name: with_reads(measure.expression, query.schema)
            for measure in query.syntax.measures
        }
        self.names = tuple(lowered)
        leaves = dict.fromkeys(leaf for each in lowered.values() for leaf in _leaves(each))
        self.leaves = sorted(leaves, key=self._is_final)
        self.running_leaves = sum(not self._is_final(leaf) for leaf in self.leaves)
        self.columns = tuple(dict.fromkeys(filter(None, map(_column_of, self.leaves))))
        self._formulas = [self._formula(each).alias(name) for name, each in lowered.items()]
        # These measures keep the type in which the input stores their column.
        self.passed_on = {
            name: column
            for name, each in lowered.items()
            if (column := _column_of(each)) and column in query.untyped
        }
        computed = (each for each in lowered.values() if not isinstance(each, Read))
        self._operands = {leaf for each in computed for leaf in _leaves(each)}

    def assemble(self, values: RowValues) -> tuple[Assembler, Code, Code]:
        """The routines that store the running and the final leaves, as the first registers."""
        assembler = Assembler(values, first_register=len(self.leaves))
        running: Code = []
        final: Code = []
        for index, leaf in enumerate(self.leaves):
            code = final if index >= self.running_leaves else running
            if isinstance(leaf, Read) and _column_of(leaf):
                code += assembler.load(leaf.pointer, FIRST_VALUE)
            else:
                code += assembler.value(leaf)
            code.append(Instruction(Op.STORE, index))
        return assembler, running, final

    def evaluate(self, leaves: Floats, measured: pl.DataFrame, texts: Codebook) -> pl.DataFrame:
        """The measures of some output rows, whose leaves number the rows of `measured`."""
        # This gives a measure that is a constant its length.
        inputs = [pl.Series("__rows", np.zeros(len(leaves), np.uint8))]
        for index, leaf in enumerate(self.leaves):
            series = pl.Series(leaves[:, index], nan_to_null=True)
            if column := _column_of(leaf):
                series = measured[column].gather(series.cast(pl.Int64))
                inputs.append(series.alias(f"__stored{index}"))
                if column in self._query.untyped and leaf in self._operands:
                    series = as_text(series)
            elif leaf.type is Type.TEXT:
                series = texts.decode(leaves[:, index])
            inputs.append(series.alias(f"__{index}"))
        return pl.DataFrame(inputs).select("__rows", *self._formulas).drop("__rows")

    def _is_final(self, leaf: s.Expression) -> bool:
        if self._query.syntax.rows is s.Rows.ONE:
            return True
        if isinstance(leaf, Read):
            # In Trino, FIRST sees the whole match even when it is RUNNING.
            return leaf.pointer.final or leaf.pointer.from_first
        return isinstance(leaf, s.Aggregate) and leaf.final

    def _formula(self, measure: s.Expression) -> pl.Expr:
        if _column_of(measure) in self._query.untyped:
            return pl.col(f"__stored{self.leaves.index(measure)}")
        formula = to_polars(self._over_leaves(measure), self._query.schema)
        if measure.type is Type.TIME:
            return to_time(formula)
        if measure.type is Type.DURATION:
            seconds = s.Arithmetic("/", self._over_leaves(measure), s.Interval(1_000_000))
            return to_polars(seconds, self._query.schema)
        if measure.type is None:
            return pl.lit(None)
        return formula.cast(pl.Int64, strict=False) if _is_whole(measure) else formula

    def _over_leaves(self, node: s.Expression) -> s.Expression:
        if node in self.leaves:
            return s.Column(f"__{self.leaves.index(node)}", type=node.type)
        return s.map_children(node, self._over_leaves)


def _leaves(node: s.Node) -> list[s.Expression]:
    if isinstance(node, Read | s.Aggregate | s.MatchNumber):
        return [node]
    return [leaf for child in s.children(node) for leaf in _leaves(child)]


def _column_of(node: s.Expression) -> str | None:
    match node:
        case Read(s.Column(name)):
            return name
    return None


def _is_whole(node: s.Expression) -> bool:
    """Whether a number is whole by its form, whatever the data."""
    match node:
        case s.Literal(value):
            return node.type is Type.NUMBER and not isinstance(value, float)
        case s.MatchNumber() | s.Aggregate("COUNT"):
            return True
        case s.Call(function) if function in (*CALENDAR, "LENGTH"):
            return True
        case s.Case(_, results, otherwise):
            return all(map(_is_whole, (*results, otherwise)))
        case (
            s.Negative()
            | s.Arithmetic("+" | "-" | "*" | "%")
            | s.Aggregate("SUM" | "MIN" | "MAX")
            | s.Call("ABS" | "COALESCE" | "NULLIF" | "GREATEST" | "LEAST")
        ):
            return all(
                _is_whole(each) for each in s.children(node) if isinstance(each, s.Expression)
            )
    return False
