"""MEASURES. The loop finds their leaves, which are rows and aggregates; Polars does the rest."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import polars as pl

from patternveil.engine.bytecode import Assembler, Code, Instruction, RowValues, labels_of
from patternveil.engine.codebook import Codebook
from patternveil.engine.gathering import Matches
from patternveil.engine.loop import layout as at
from patternveil.engine.loop.layout import Floats, Integers, Op
from patternveil.events.values import as_text
from patternveil.query import syntax as s
from patternveil.query.casts import INTEGER_BITS
from patternveil.query.checks import CheckedQuery, columns_read
from patternveil.query.functions import CALENDAR, PICKS
from patternveil.query.lowering import loop_can_measure
from patternveil.query.pointers import Read, with_reads, without_reads
from patternveil.query.rows import to_polars, to_time
from patternveil.query.syntax import Type

_LABEL, _NUMBER = "__label", "__number"


@dataclass(frozen=True)
class _Step(s.Aggregate):
    """A COUNT(*) that runs even where the query's own would be final."""


@dataclass(frozen=True)
class _Operand(s.Gathering):
    """An ARRAY_AGG that a function takes, so its items are not yet as the output has them."""


_STEP = _Step("COUNT", None, type=Type.NUMBER)


class Measures:
    """`columns` are the input columns that Polars reads for the output.

    The loop only finds their rows. If there are any, a record's first value is its row's number.
    `gathered` are the aggregates that need every row of a match to be written out.
    """

    def __init__(self, query: CheckedQuery) -> None:
        self._query = query
        lowered = {
            name: s.map_children(with_reads(each, query.schema), _as_operand)
            for name, each in query.outputs.items()
        }
        self.names = tuple(lowered)
        self.carried = {name for name, each in lowered.items() if isinstance(each, s.Carried)}
        found = dict.fromkeys(leaf for each in lowered.values() for leaf in _leaves(each))
        self.gathered = [
            leaf for leaf in found if isinstance(leaf, s.Aggregate) and not loop_can_measure(leaf)
        ]
        self._carried = [leaf for leaf in found if isinstance(leaf, s.Carried)]
        by_polars = [*self.gathered, *self._carried]
        in_loop = [leaf for leaf in found if leaf not in by_polars]
        in_loop += [_STEP, s.MatchNumber(type=Type.NUMBER)] if self.gathered else []
        self.leaves = sorted(dict.fromkeys(in_loop), key=self._is_final)
        self.running_leaves = sum(not self._is_final(leaf) for leaf in self.leaves)
        self._inputs = [*self.leaves, *by_polars]
        read = [*filter(None, map(_column_of, self.leaves))]
        read += columns_read(s.And(tuple(by_polars)), query.schema)
        self.columns = tuple(dict.fromkeys(read))
        # These measures keep the type in which the input stores their column.
        self.passed_on = {
            name: column for name, each in lowered.items() if (column := self._stored(each))
        }
        self._formulas = [self._formula(each).alias(name) for name, each in lowered.items()]
        computed = (each for each in lowered.values() if each not in self._inputs)
        self._operands = {leaf for each in computed for leaf in _leaves(each)}

    def assemble(self, values: RowValues) -> tuple[Assembler, Code, Code]:
        """The routines that store the running and the final leaves, as the first registers."""
        assembler = Assembler(values, first_register=len(self.leaves))
        running: Code = []
        final: Code = []
        for index, leaf in enumerate(self.leaves):
            code = final if index >= self.running_leaves else running
            if isinstance(leaf, Read) and _column_of(leaf):
                code += assembler.load(leaf.pointer, at.FIRST_VALUE)
            else:
                code += assembler.value(leaf)
            code.append(Instruction(Op.STORE, index))
        return assembler, running, final

    def matches_in(self, output: Integers) -> Matches:
        return Matches.of(self._leaf(output, _STEP))

    def evaluate(
        self, output: Integers, shown: Integers | None, measured: pl.DataFrame, texts: Codebook
    ) -> pl.DataFrame:
        """The measures of the loop's output, or of the rows `shown` if aggregates are gathered."""
        rows = output if shown is None else output[shown]
        found = [self._of_loop(leaf, rows, measured, texts) for leaf in self.leaves]
        if shown is not None:
            matches = self.matches_in(output)
            found += [
                self._gather(each, output, matches, shown, measured) for each in self.gathered
            ]
        found += [measured[each.source.name].gather(_row_numbers(rows)) for each in self._carried]
        # This gives a measure that is a constant its length.
        inputs = [pl.Series("__rows", np.zeros(len(rows), np.uint8))]
        for index, (leaf, series) in enumerate(zip(self._inputs, found, strict=True)):
            if column := self._stored(leaf):
                inputs.append(series.alias(f"__stored{index}"))
                is_text = column in self._query.untyped and leaf.type is Type.TEXT
                series = as_text(series) if is_text and leaf in self._operands else series
            inputs.append(series.alias(f"__{index}"))
        return pl.DataFrame(inputs).select("__rows", *self._formulas).drop("__rows")

    def _leaf(self, output: Integers, leaf: s.Expression) -> Floats:
        return output[:, at.FIRST_LEAF + self.leaves.index(leaf)].view(np.float64)

    def _of_loop(
        self, leaf: s.Expression, output: Integers, measured: pl.DataFrame, texts: Codebook
    ) -> pl.Series:
        values = self._leaf(output, leaf)
        if column := _column_of(leaf):
            return measured[column].gather(pl.Series(values, nan_to_null=True).cast(pl.Int64))
        return (
            texts.decode(values) if leaf.type is Type.TEXT else pl.Series(values, nan_to_null=True)
        )

    def _gather(
        self,
        node: s.Aggregate,
        output: Integers,
        matches: Matches,
        shown: Integers,
        measured: pl.DataFrame,
    ) -> pl.Series:
        query = self._query
        labels = output[:, at.ROW_CHOICE] % at.LABELS
        is_member = matches.is_taken & (labels_of(query, node.variable) >> labels & 1 > 0)
        own = output[is_member]
        names = pl.Series(_LABEL, query.variables, pl.String).extend_constant(None, at.LABELS)
        cells = [measured[n].gather(_row_numbers(own)) for n in columns_read(node, query.schema)]
        rows = pl.DataFrame(
            [
                names.gather(labels[is_member]),
                pl.Series(_NUMBER, self._leaf(own, s.MatchNumber())),
                *cells,
            ]
        )

        def computed(part: s.Expression, is_shown: bool = False) -> pl.Series:
            over = _on_its_row(part)
            raw = columns_read(over, query.schema).keys() & query.untyped
            formula = self._shown(part, over) if is_shown else to_polars(over, query.schema)
            return rows.with_columns(as_text(rows[n]) for n in raw).with_columns(__=formula)["__"]

        assert node.operand
        column = self._stored(node)
        values = rows[column] if column else computed(node.operand, _is_shown_list(node))
        keys = node.keys if isinstance(node, s.Gathering) else ()
        spans = matches.spans(is_member, shown, self._is_final(node))
        return spans.aggregate(node, values, [computed(key.operand) for key in keys])

    def _is_final(self, leaf: s.Expression) -> bool:
        if self._query.syntax.rows is s.Rows.ONE:
            return leaf != _STEP
        if isinstance(leaf, Read):
            # In Trino, FIRST sees the whole match even when it is RUNNING.
            return leaf.pointer.final or leaf.pointer.from_first
        return isinstance(leaf, s.Aggregate) and leaf.final

    def _stored(self, node: s.Expression) -> str | None:
        """The column whose cells the node passes on as the input stores them, if it does."""
        if isinstance(node, s.Gathering) and (node.function in PICKS or _is_shown_list(node)):
            node = node.operand or node
        column = node.source.name if isinstance(node, s.Carried) else _column_of(node)
        return column if column in self._query.untyped | self._query.wholes else None

    def _formula(self, measure: s.Expression) -> pl.Expr:
        if self._stored(measure):
            return pl.col(f"__stored{self._inputs.index(measure)}")
        return self._shown(measure, self._over_leaves(measure))

    def _shown(self, node: s.Expression, over: s.Expression) -> pl.Expr:
        """A value as the output has it. `over` is the node in terms of columns."""
        if isinstance(node, s.Call) and node.type is Type.LIST:
            return pl.concat_list(map(self._shown, node.arguments, s.items_of(over)))
        if node.type is Type.DURATION:
            over = s.Arithmetic("/", over, s.Interval(1_000_000))
        formula = to_polars(over, self._query.schema)
        if node.type is Type.TIME:
            return to_time(formula)
        if node.type is None:
            return pl.lit(None)
        is_whole = _is_whole(node, self._query.wholes)
        return formula.cast(pl.Int64, strict=False) if is_whole else formula

    def _over_leaves(self, node: s.Expression) -> s.Expression:
        if node in self._inputs:
            return s.Column(f"__{self._inputs.index(node)}", type=node.type)
        return s.map_children(node, self._over_leaves)


def _as_operand(node: s.Node) -> s.Node:
    if isinstance(node, s.Gathering) and node.type is Type.LIST:
        return _Operand(**vars(node))
    return s.map_children(node, _as_operand)


def _is_shown_list(node: s.Expression) -> bool:
    return node.type is Type.LIST and not isinstance(node, _Operand)


def _row_numbers(output: Integers) -> Integers:
    return output[:, at.ROW_VALUE].view(np.float64).astype(np.int64)


def _on_its_row(node: s.Expression) -> s.Expression:
    """An aggregate's argument in terms of the columns of a match's rows."""
    node = without_reads(node) if isinstance(node, Read) else node
    if isinstance(node, s.Classifier | s.MatchNumber):
        return s.Column(_LABEL if node.type is Type.TEXT else _NUMBER, type=node.type)
    return s.map_children(node, _on_its_row)


def _leaves(node: s.Node) -> list[s.Expression]:
    if isinstance(node, Read | s.Aggregate | s.MatchNumber | s.Carried):
        return [node]
    return [leaf for child in s.children(node) for leaf in _leaves(child)]


def _column_of(node: s.Expression) -> str | None:
    match node:
        case Read(s.Column(name)):
            return name
    return None


def _is_whole(node: s.Node, wholes: Container[str]) -> bool:
    """Whether a number is whole by its form, whatever the data."""
    match node:
        case s.Literal(value):
            return node.type is Type.NUMBER and not isinstance(value, float)
        case Read(s.Column(name)):
            return name in wholes
        case s.MatchNumber() | s.Aggregate("COUNT"):
            return True
        case s.Call(function) if function in (*CALENDAR, "LENGTH", "STRPOS"):
            return True
        case s.Cast(_, to):
            return to in INTEGER_BITS
        case s.Gathering(function, s.Expression() as operand):
            return function in PICKS and _is_whole(operand, wholes)
        case s.Call("ELEMENT_AT", (rows, _)):
            return _is_whole(s.items_of(rows)[0], wholes)
        case s.Case(_, results, otherwise):
            return all(_is_whole(each, wholes) for each in (*results, otherwise))
        case (
            s.Negative()
            | s.Arithmetic("+" | "-" | "*" | "%")
            | s.Aggregate("SUM" | "MIN" | "MAX")
            | s.Call("ABS" | "COALESCE" | "NULLIF" | "GREATEST" | "LEAST")
        ):
            return all(_is_whole(each, wholes) for each in s.children(node))
    return False
