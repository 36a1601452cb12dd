"""Assembling the expressions that read several rows into routines for the stack machine."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from patternveil.engine.codebook import Codebook
from patternveil.engine.loop.layout import ANY_ONE, ANY_RUN, END, FIRST_VALUE, GAP, NULL, Op, Scan
from patternveil.query import syntax as s
from patternveil.query.casts import as_arithmetic
from patternveil.query.checks import CheckedQuery, columns_read
from patternveil.query.functions import SPREADS
from patternveil.query.literals import letters_of
from patternveil.query.lowering import SO_FAR, CappedCount, Fold, Listed, Scanning
from patternveil.query.pointers import Pointer, Read, single_row, without_reads
from patternveil.query.rows import to_polars
from patternveil.query.syntax import Type

ALL_LABELS = (2 << GAP) - 1
_CURRENT = -1
_ONE, _NO_NUMBER = s.Literal(1, type=Type.NUMBER), s.Literal(None, type=Type.NUMBER)
_BY_SYMBOL = {
    "+": (Op.ADD,),
    "-": (Op.SUBTRACT,),
    "*": (Op.MULTIPLY,),
    "/": (Op.DIVIDE,),
    "%": (Op.REMAINDER,),
    "=": (Op.EQUAL,),
    "<>": (Op.EQUAL, Op.NOT),
    "<": (Op.LESS,),
    ">": (Op.GREATER,),
    "<=": (Op.GREATER, Op.NOT),
    ">=": (Op.LESS, Op.NOT),
}


class Instruction(NamedTuple):
    op: Op
    first: int = 0
    second: int = 0
    third: int = 0
    fourth: int = 0


Code = list[Instruction]


def labels_of(query: CheckedQuery, variable: str | None) -> int:
    """The labels of a variable's or subset's rows, as bits. None takes in the rows of gaps."""
    if variable is None:
        return ALL_LABELS
    return sum(1 << query.variables.index(member) for member in query.members(variable))


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _constant(value: float) -> Instruction:
    return Instruction(Op.CONSTANT, _bits(value))


@dataclass
class RowValues:
    """The expressions of one row that Polars computes into each record, after `reserved` cells."""

    query: CheckedQuery
    reserved: int
    expressions: list[s.Expression] = field(default_factory=list)

    def __post_init__(self) -> None:
        # The variables come first, so that a label is also the code of its name.
        self.texts = Codebook(self.query.variables)

    def cell(self, expression: s.Expression) -> int:
        if expression not in self.expressions:
            self.expressions.append(expression)
        return FIRST_VALUE + self.reserved + self.expressions.index(expression)

    def without_a_row(self, expression: s.Expression) -> int:
        """The bits of an expression's value when all its columns are NULL."""
        if isinstance(expression, s.Column | s.Literal):
            value = getattr(expression, "value", None)
        else:
            blank = pl.DataFrame(
                {name: [None] for name in columns_read(expression, self.query.schema)}
            )
            value = blank.select(to_polars(expression, self.query.schema)).item()
        if value is None:
            return NULL
        return _bits(self.texts.code(value) if isinstance(value, str) else float(value))


class Assembler:
    """Assembles the expressions of one clause, which share registers.

    A register holds a position or a running aggregate, and is NULL at the start of a match.
    """

    def __init__(self, values: RowValues, first_register: int = 0) -> None:
        self._values = values
        self._query = values.query
        self.registers = first_register
        self._first_registers: dict[Hashable, int] = {}
        self._updates: list[tuple[int, Code]] = []
        # By register: the registers that its updates read, and so its future depends on.
        self.groups: dict[int, range] = {}
        # By register that holds the position of a first or last row: the labels of that row.
        self.positions: dict[int, int] = {}
        # The registers whose future depends on all the rows before, and not only on their group.
        self.listing: set[int] = set()

    def updates(self, label: int) -> Code:
        """What a row of this label does to the registers of all that was assembled so far."""
        return [each for labels, code in self._updates if labels >> label & 1 for each in code]

    def load(self, pointer: Pointer, cell: int, absent: int = NULL) -> Code:
        return [Instruction(Op.LOAD, self._anchor(pointer), pointer.shift, cell, absent)]

    def value(self, node: s.Expression) -> Code:
        """Code that leaves the value of an expression on the stack."""
        if pointer := single_row(node):
            of_row = without_reads(node)
            absent = self._values.without_a_row(of_row)
            if of_row == node:
                return [Instruction(Op.CONSTANT, absent)]
            return self.load(pointer, self._values.cell(of_row), absent)
        match node:
            case Read(_, pointer):
                return [Instruction(Op.LABEL, self._anchor(pointer), pointer.shift)]
            case s.MatchNumber():
                return [Instruction(Op.MATCH_NUMBER)]
            case CappedCount():
                return self._distinct(node)
            case Fold():
                return self._fold(node)
            case s.Aggregate() if node == SO_FAR:
                # The fold that is being assembled has the newest register.
                return [Instruction(Op.REGISTER, self.registers - 1)]
            case Listed():
                return [_constant(self._listed(node))]
            case Scanning(question, arguments):
                code = [each for argument in arguments for each in self.value(argument)]
                return [*code, Instruction(Op.SCAN, Scan[question], len(arguments))]
            case s.Like(Scanning(_, text)):
                letters = (*letters_of(node, ANY_ONE, ANY_RUN), END)
                code = [
                    *(each for part in text for each in self.value(part)),
                    *map(_constant, letters),
                ]
                return [*code, Instruction(Op.SCAN, Scan.LIKE, len(text) + len(letters))]
            case s.Gathering("COUNT"):
                count = self._listed(Listed("LIST", node.operand, node.variable, distinct=True)) + 2
                return [Instruction(Op.REGISTER, count), _constant(0), Instruction(Op.COALESCE)]
            case s.Gathering(function):
                return self._spread(node) if function in SPREADS else self._picked(node)
            case s.Cast() if plain := as_arithmetic(node):
                return self.value(plain)
            case s.Aggregate():
                return self._aggregate(node)
            case s.Negative(operand):
                return self._applied([Op.NEGATE], operand)
            case s.Not(operand):
                return self._applied([Op.NOT], operand)
            case s.IsNull(s.Call("POINT", parts)):
                return self._folded(Op.OR, [s.IsNull(part) for part in parts])
            case s.IsNull(operand):
                return self._applied([Op.IS_NULL], operand)
            case s.Arithmetic(symbol, left, right) | s.Comparison(symbol, left, right):
                return self._applied(_BY_SYMBOL[symbol], left, right)
            case s.And(operands) | s.Or(operands):
                return self._folded(Op.AND if isinstance(node, s.And) else Op.OR, operands)
            case s.In() | s.Between():
                return self.value(node.as_comparisons())
            case s.Case(conditions, results, otherwise):
                branches = [part for pair in zip(conditions, results, strict=True) for part in pair]
                return self._applied([Op.CHOOSE] * len(results), *branches, otherwise)
        assert isinstance(node, s.Call)
        return self._call(node)

    def _call(self, node: s.Call) -> Code:
        match node.function, node.arguments:
            case "COALESCE" | "GREATEST" | "LEAST", arguments:
                return self._folded(Op[node.function], arguments)
            case "NULLIF", (left, right):
                return self._applied(
                    [Op.CHOOSE], s.Comparison("=", left, right), s.Literal(None), left
                )
            case "ROUND", (number,):
                return self._applied([Op.ROUND], number, s.Literal(0))
            case "DISTANCE", (s.Call(_, here), s.Call(_, there)):
                return self._applied([Op.DISTANCE], *here, *there)
        return self._applied([Op[node.function]], *node.arguments)

    def _applied(self, ops: Sequence[Op], *operands: s.Expression) -> Code:
        code = [each for operand in operands for each in self.value(operand)]
        return code + [Instruction(op, 0, operands[0].type is Type.TEXT) for op in ops]

    def _folded(self, op: Op, operands: Sequence[s.Expression]) -> Code:
        return self._applied([op] * (len(operands) - 1), *operands)

    def _tracked(self, key: Hashable, labels: int, size: int, update: Callable[[int], Code]) -> int:
        """The first of `size` registers, which rows of these labels update."""
        if (key, labels) not in self._first_registers:
            first = self._first_registers[key, labels] = self.registers
            self.registers += size
            group = range(first, self.registers)
            self.groups |= dict.fromkeys(group, group)
            self._updates.append((labels, update(first)))
        return self._first_registers[key, labels]

    def _anchor(self, pointer: Pointer) -> int:
        """The register with the position that a pointer finds before its shift."""
        labels, skip = labels_of(self._query, pointer.variable), pointer.skip

        def latest(first: int) -> Code:
            code = []
            for register in range(first + skip, first, -1):
                code += [Instruction(Op.REGISTER, register - 1), Instruction(Op.STORE, register)]
            return [*code, Instruction(Op.POSITION), Instruction(Op.STORE, first)]

        def earliest(first: int) -> Code:
            # The count stops just past the wanted row, so that paths beyond it look alike.
            count = Instruction(Op.REGISTER, first + 1)
            return [
                *(_constant(1), Instruction(Op.ACCUMULATE, first + 1, 0, Op.ADD)),
                *(_constant(skip + 2), Instruction(Op.ACCUMULATE, first + 1, 0, Op.LEAST)),
                *(count, _constant(skip + 1), Instruction(Op.EQUAL), Instruction(Op.POSITION)),
                *(_constant(np.nan), Instruction(Op.CHOOSE)),
                Instruction(Op.ACCUMULATE, first, 0, Op.LEAST),
            ]

        def very_first(first: int) -> Code:
            return [Instruction(Op.POSITION), Instruction(Op.ACCUMULATE, first, 0, Op.LEAST)]

        if pointer.from_first:
            size, update = (2, earliest) if skip else (1, very_first)
            register = self._tracked(("FIRST", skip), labels, size, update)
        elif labels != ALL_LABELS or skip:
            register = self._tracked(("LAST", skip), labels, skip + 1, latest) + skip
        else:
            return _CURRENT
        if not skip:
            self.positions[register] = labels
        return register

    def _picked(self, node: s.Gathering) -> Code:
        """ANY_VALUE is the first that is known. MAX_BY and MIN_BY keep their best key beside it."""
        assert node.operand
        value = self.value(node.operand)

        def first_known(first: int) -> Code:
            return [*value, Instruction(Op.ACCUMULATE, first, 0, Op.COALESCE)]

        def best(first: int) -> Code:
            (key,) = node.keys
            own, is_text = self.value(key.operand), key.operand.type is Type.TEXT
            beats, keeps = (Op.GREATER, Op.GREATEST) if key.descending else (Op.LESS, Op.LEAST)
            return [
                *(*own, Instruction(Op.REGISTER, first + 1), Instruction(beats, 0, is_text)),
                *(*own, Instruction(Op.IS_NULL), Instruction(Op.NOT), Instruction(Op.COALESCE)),
                *(*value, Instruction(Op.REGISTER, first), Instruction(Op.CHOOSE)),
                Instruction(Op.STORE, first),
                *(*own, Instruction(Op.ACCUMULATE, first + 1, is_text, keeps)),
            ]

        size, update = (2, best) if node.keys else (1, first_known)
        labels = labels_of(self._query, node.variable)
        return [Instruction(Op.REGISTER, self._tracked(node, labels, size, update))]

    def _spread(self, node: s.Gathering) -> Code:
        """A variance, by the sums of `engine.gathering`."""
        assert node.operand
        value = self.value(node.operand)

        def update(first: int) -> Code:
            gap = [*value, Instruction(Op.REGISTER, first), Instruction(Op.SUBTRACT)]
            return [
                *(*value, Instruction(Op.ACCUMULATE, first, 0, Op.COALESCE)),
                *(*gap, Instruction(Op.ACCUMULATE, first + 1, 0, Op.ADD)),
                *(*gap, *gap, Instruction(Op.MULTIPLY)),
                Instruction(Op.ACCUMULATE, first + 2, 0, Op.ADD),
            ]

        labels = labels_of(self._query, node.variable)
        first = self._tracked(("SPREAD", node.operand), labels, 3, update)
        total, squares = (Instruction(Op.REGISTER, first + n) for n in (1, 2))
        count = self._aggregate(s.Aggregate("COUNT", node.operand, node.variable))
        return [
            *(squares, total, total, Instruction(Op.MULTIPLY), *count, Instruction(Op.DIVIDE)),
            *(Instruction(Op.SUBTRACT), _constant(0), Instruction(Op.GREATEST)),
            *(*count, _constant(SPREADS[node.function]), Instruction(Op.SUBTRACT)),
            Instruction(Op.DIVIDE),
        ]

    def _listed(self, node: Listed) -> int:
        """The registers of a Scan's list. One of distinct items has a third, with their COUNT."""
        assert node.operand
        value = self.value(node.operand)

        def update(first: int) -> Code:
            item, latest = Instruction(Op.REGISTER, first), Instruction(Op.REGISTER, first + 1)
            here, note = Instruction(Op.POSITION), Instruction(Op.STORE, first + 1)
            code = [*value, Instruction(Op.STORE, first)]
            if not node.distinct:
                return [*code, here, note]
            self.listing.add(first + 2)
            return [
                *(*code, _constant(first), item, Instruction(Op.SCAN, Scan.HAS, 2)),
                *(latest, here, Instruction(Op.CHOOSE), note),
                *(latest, here, Instruction(Op.EQUAL), item, item, Instruction(Op.EQUAL)),
                *(Instruction(Op.AND), Instruction(Op.ACCUMULATE, first + 2, 0, Op.ADD)),
            ]

        return self._tracked(node, labels_of(self._query, node.variable), 2 + node.distinct, update)

    def _fold(self, node: Fold) -> Code:
        def update(register: int) -> Code:
            assert node.operand
            return [*self.value(node.operand), Instruction(Op.STORE, register)]

        labels = labels_of(self._query, node.variable)
        return [Instruction(Op.REGISTER, self._tracked(node, labels, 1, update))]

    def _distinct(self, node: CappedCount) -> Code:
        """A row's value settles in the first register that is free or already has it."""
        assert node.operand
        value, null = self.value(node.operand), _constant(np.nan)

        def update(first: int) -> Code:
            # The last register holds the value until it has settled.
            carry = first + node.cap
            code, loose = [*value, Instruction(Op.STORE, carry)], Instruction(Op.REGISTER, carry)
            for register in range(first, carry):
                code += [loose, Instruction(Op.ACCUMULATE, register, 0, Op.COALESCE)]
                code += [loose, Instruction(Op.REGISTER, register), Instruction(Op.EQUAL)]
                code += [null, loose, Instruction(Op.CHOOSE), Instruction(Op.STORE, carry)]
            return [*code, null, Instruction(Op.STORE, carry)]

        first = self._tracked(node, labels_of(self._query, node.variable), node.cap + 1, update)
        code = [_constant(node.cap)]
        for register in range(first, first + node.cap):
            code += map(Instruction, (Op.REGISTER, Op.IS_NULL, Op.SUBTRACT), (register, 0, 0))
        return code

    def _aggregate(self, node: s.Aggregate) -> Code:
        if node.function == "AVG":
            parts = replace(node, function="SUM"), replace(node, function="COUNT")
            return self._applied([Op.DIVIDE], *parts)
        term = node.operand or _ONE
        if node.function == "COUNT" and node.operand:
            term = s.Case((s.IsNull(term),), (_NO_NUMBER,), _ONE, type=Type.NUMBER)
        op = {"MIN": Op.LEAST, "MAX": Op.GREATEST}.get(node.function, Op.ADD)

        def update(register: int) -> Code:
            is_text = term.type is Type.TEXT
            return [*self.value(term), Instruction(Op.ACCUMULATE, register, is_text, op)]

        register = self._tracked((op, term), labels_of(self._query, node.variable), 1, update)
        code = [Instruction(Op.REGISTER, register)]
        return [*code, _constant(0), Instruction(Op.COALESCE)] if node.function == "COUNT" else code
