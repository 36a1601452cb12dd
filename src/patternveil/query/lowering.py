"""What the matcher's loop can compute. It has numbers and codes of texts, and a few registers.

So it has no text, calendar or map functions, which Polars applies to each row beforehand. All here
takes expressions that have been through `with_reads`.

A list that is compared with constants fits in registers, so the loop can remember its dead ends.
For any other question it scans the match's rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from patternveil.query import syntax as s
from patternveil.query.casts import as_arithmetic
from patternveil.query.functions import OF_ONE_ROW
from patternveil.query.pointers import Read, single_row
from patternveil.query.syntax import Type

MAX_DISTINCT = 100
MAX_JOINED = 100
_MOST_COPIES = 1000


@dataclass(frozen=True)
class CappedCount(s.Aggregate):
    """COUNT(DISTINCT ...), or `cap` if that is less."""

    cap: int = 1


@dataclass(frozen=True)
class Fold(s.Aggregate):
    """A number that each row replaces by `operand`, in which SO_FAR is the one before, or NULL."""


@dataclass(frozen=True)
class Listed(s.Aggregate):
    """A list whose items stay in the records of their rows."""

    distinct: bool = False


@dataclass(frozen=True)
class Scanning(s.Expression):
    """A question about such lists, by its name and arguments in `engine.loop.layout.Scan`.

    TEXT is no question, but the two arguments that stand for the operand of a LIKE.
    """

    question: str
    arguments: tuple[s.Expression, ...]


SO_FAR = s.Aggregate("SO_FAR", None, type=Type.NUMBER)
_UNKNOWN = s.Literal(None, type=Type.BOOLEAN)


def loop_can_measure(aggregate: s.Aggregate) -> bool:
    """If not, Polars computes it from the rows of each match."""
    return not isinstance(aggregate, s.Gathering) and not any(map(_blocker, s.walk(aggregate)))


def for_the_loop(node: s.Expression, variables: Sequence[str]) -> s.Expression:
    """A condition of DEFINE in the loop's own terms. Raises QueryError if it has none."""
    if rows := next(filter(None, map(_list_in, s.children(node))), None):
        node = _without_lists(node, rows)
    if name := _blocker(node):
        if isinstance(node, s.Call) and name == "STARTS_WITH" and not _labels_in(node):
            return for_the_loop(_starts_with(*node.arguments), variables)
        return _by_label(node, name, variables)
    if isinstance(node, s.Comparison | s.Between | s.In):
        node = _with_cap(node)
    return s.map_children(node, lambda child: for_the_loop(child, variables))


def _blocker(node: s.Node) -> str | None:
    """The name of a function that only Polars has, if it reads more than one row's columns."""
    match node:
        case s.Like(operand) if not isinstance(operand, Scanning):
            name = "LIKE"
        case s.InArea():
            name = "IN AREA"
        case s.Cast() if as_arithmetic(node) is None:
            name = "a CAST of text or times"
        case s.Call(name) if name in OF_ONE_ROW:
            pass
        case _:
            return None
    return None if single_row(node) else name


def _labels_in(node: s.Expression) -> list[Read]:
    reads = (each for each in s.walk(node) if isinstance(each, Read))
    return list(dict.fromkeys(each for each in reads if isinstance(each.source, s.Classifier)))


def _by_label(node: s.Expression, name: str, variables: Sequence[str]) -> s.Expression:
    """A CASE with a branch for each text that CLASSIFIER() can be."""
    labels = _labels_in(node)
    if not labels or any(isinstance(each, s.Aggregate | s.MatchNumber) for each in s.walk(node)):
        raise node.error(
            f"in DEFINE, {name} can only take columns of one row, and CLASSIFIER(). Apply it to "
            "each row's columns, and combine the results."
        )
    if (len(variables) + 1) ** len(labels) > _MOST_COPIES:
        raise node.error(f"in DEFINE, {name} cannot take so many rows' CLASSIFIER(). Split it.")

    def given(part: s.Expression, text: s.Literal) -> s.Expression:
        if part == labels[0]:
            return text
        return part if isinstance(part, Read) else s.map_children(part, lambda c: given(c, text))

    texts = [s.Literal(each, type=Type.TEXT) for each in (*variables, None)]
    tests = (s.Comparison("=", labels[0], text, type=Type.BOOLEAN) for text in texts[:-1])
    *results, otherwise = (for_the_loop(given(node, text), variables) for text in texts)
    return s.Case(tuple(tests), tuple(results), otherwise, type=node.type)


def _with_cap(test: s.Expression) -> s.Expression:
    """Against constants, a count need only reach the next whole number above them."""
    others = [each for each in s.children(test) if not isinstance(each, s.Literal)]
    match others:
        case [s.Gathering("COUNT") as count]:
            constants = (each.value for each in s.children(test) if isinstance(each, s.Literal))
            most = max([0, *(math.floor(float(each)) for each in constants if each is not None)])
            if most <= MAX_DISTINCT:
                capped = CappedCount("COUNT", count.operand, count.variable, cap=most + 1)
                capped = replace(capped, type=Type.NUMBER)
                return s.map_children(test, lambda each: capped if each is count else each)
    return test


def _number(value: float) -> s.Expression:
    return s.Literal(value, type=Type.NUMBER)


def _list_in(node: s.Node) -> s.Gathering | None:
    """The aggregate, if the node is a list or the text that joins one."""
    match node:
        case s.Gathering("ARRAY_AGG" | "LISTAGG"):
            return node
        case s.Call("CONCAT_WS", (_, s.Gathering("ARRAY_AGG") as rows)):
            return rows
    return None


def _without_lists(node: s.Expression, first: s.Gathering) -> s.Expression:
    """A node that takes lists or their texts, in the loop's terms."""
    match node:
        case s.In() | s.Between():
            return node.as_comparisons()
        case s.IsNull(operand):
            return _is_null(operand)
        case s.Comparison(symbol, left, right) if left.type is Type.LIST:
            same = _are_equal(first, right)
            return same if symbol == "=" else s.Not(same)
        case s.Comparison("=" | "<>") if spelt := _spelt_out(node):
            return spelt
        case s.Comparison(symbol, left, right):
            return s.Comparison(symbol, _of_texts("ORDER", left, right), _number(0))
        case s.Call("STARTS_WITH", texts):
            return _starts_with(*texts)
        case s.Call("LENGTH", texts):
            return _of_texts("LENGTH", *texts, is_ordered=False)
        case s.Like(operand):
            like = replace(node, operand=Scanning("TEXT", _as_scanned(operand, is_ordered=True)))
            return s.Case((_is_null(operand),), (_UNKNOWN,), like)
        case s.Call("ELEMENT_AT", (s.Gathering() as rows, index)):
            return Scanning("ITEM", (_listed(rows), index), type=node.type)
        case s.Call("CONTAINS", (s.Gathering() as rows, value)):
            items = _listed(rows, is_ordered=False)
            has, has_null = (Scanning("HAS", (items, each)) for each in (value, _UNKNOWN))
            is_unknown = s.Or((_is_null(rows), s.IsNull(value)))
            tests, true = (is_unknown, has, has_null), s.Literal(True, type=Type.BOOLEAN)
            return s.Case(tests, (_UNKNOWN, true, _UNKNOWN), s.Not(true, type=Type.BOOLEAN))
    raise first.error(
        f"in DEFINE, the text that joins {first.function}'s values can only be compared, or stand "
        "in LIKE, STARTS_WITH, LENGTH or IS NULL. Apply other functions inside the aggregate."
    )


def _listed(rows: s.Gathering, is_ordered: bool = True) -> Listed:
    if rows.keys and is_ordered:
        raise rows.error(
            f"in DEFINE, {rows.function} gives its values in the order of their rows. Remove its "
            "ORDER BY, or use that of the query."
        )
    return Listed("LIST", rows.operand, rows.variable, distinct=rows.distinct)


def _is_null(node: s.Expression) -> s.Expression:
    if not (rows := _list_in(node)):
        return s.IsNull(node)
    counted = rows.operand if rows.function == "LISTAGG" else None
    is_empty = s.Comparison("=", s.Aggregate("COUNT", counted, rows.variable), _number(0))
    return s.Or((is_empty, _is_null(node.arguments[0]))) if isinstance(node, s.Call) else is_empty


def _as_scanned(text: s.Expression, is_ordered: bool) -> tuple[s.Expression, s.Expression]:
    if not (rows := _list_in(text)):
        return _number(-1), text
    own = s.Literal(rows.separator, type=Type.TEXT)
    return _listed(rows, is_ordered), text.arguments[0] if isinstance(text, s.Call) else own


def _of_texts(question: str, *texts: s.Expression, is_ordered: bool = True) -> s.Expression:
    arguments = tuple(part for text in texts for part in _as_scanned(text, is_ordered))
    is_unknown = s.Or(tuple(map(_is_null, texts)))
    return s.Case((is_unknown,), (_UNKNOWN,), Scanning(question, arguments), type=Type.NUMBER)


def _starts_with(text: s.Expression, start: s.Expression) -> s.Expression:
    """The order is 0 for equal texts, 2 if the first goes on, and odd otherwise."""
    oddness = s.Arithmetic("%", _of_texts("ORDER", text, start), _number(2))
    return s.Comparison("=", oddness, _number(0), type=Type.BOOLEAN)


def _are_equal(rows: s.Gathering, other: s.Expression) -> s.Expression:
    """Lists differ if their lengths or two known items do. Otherwise a NULL item leaves it open."""
    assert rows.operand
    items = _listed(rows)
    if isinstance(other, s.Gathering):
        return Scanning("EQUAL", (items, _listed(other)))
    assert isinstance(other, s.Call)
    size = len(other.arguments)
    if rows.distinct or not all(isinstance(each, s.Literal) for each in other.arguments):
        count = s.Gathering("COUNT", rows.operand, rows.variable, distinct=True)
        length: s.Expression = s.Aggregate("COUNT", None, rows.variable)
        if rows.distinct:
            length = s.Arithmetic("+", count, Scanning("HAS", (items, _UNKNOWN)))
        tests = (
            s.Comparison("=", Scanning("ITEM", (items, _number(at))), each)
            for at, each in enumerate(other.arguments, 1)
        )
        same = s.And((s.Comparison("=", length, _number(size)), *tests))
        return s.Case((_is_null(rows),), (_UNKNOWN,), same)
    # The fold counts the items that fit. It has a half more once one is open, and -1 is a misfit.
    done = s.Call("COALESCE", (SO_FAR, _number(0)), type=Type.NUMBER)
    whole = s.Call("FLOOR", (done,), type=Type.NUMBER)
    places = tuple(s.Comparison("=", whole, _number(at)) for at in range(size))
    fit = tuple(
        s.Comparison("=", rows.operand, each, type=Type.BOOLEAN) for each in other.arguments
    )
    fits = s.Case(places, fit, s.Literal(False, type=Type.BOOLEAN))
    further = s.Arithmetic("+", done, _number(1)), s.Arithmetic("+", whole, _number(1.5))
    step = s.Case((fits, s.IsNull(fits)), further, _number(-1))
    fold = Fold("FOLD", step, rows.variable, type=Type.NUMBER)
    return s.Comparison("=", s.Call("NULLIF", (fold, _number(size + 0.5))), _number(size))


def _joining(node: s.Expression) -> tuple[s.Gathering, str] | None:
    """The aggregate and the separator, if the node joins each row's text in order."""
    match node:
        case s.Gathering("LISTAGG", keys=(), distinct=False):
            return node, node.separator
        case s.Call(
            "CONCAT_WS", (s.Literal(str(separator)), s.Gathering("ARRAY_AGG", keys=()) as rows)
        ) if not rows.distinct:
            return rows, separator
    return None


def _spelt_out(test: s.Comparison) -> s.Expression | None:
    """Joined texts equal a constant if each row, with a separator, spells its next stretch."""
    joined, other = sorted((test.left, test.right), key=lambda side: isinstance(side, s.Literal))
    text = other.value if isinstance(other, s.Literal) else None
    if not (found := _joining(joined)) or not isinstance(text, str) or len(text) > MAX_JOINED:
        return None
    rows, separator = found
    assert rows.operand

    whole = text + separator
    own = s.Call("CONCAT", (rows.operand, s.Literal(separator, type=Type.TEXT)), type=Type.TEXT)
    done = s.Call("COALESCE", (SO_FAR, _number(0)), type=Type.NUMBER)
    fits = (
        s.And(
            (
                s.Comparison("=", done, _number(at)),
                s.Call(
                    "STARTS_WITH", (s.Literal(whole[at:], type=Type.TEXT), own), type=Type.BOOLEAN
                ),
            )
        )
        for at in range(len(text) + 1)
    )
    further = s.Arithmetic("+", done, s.Call("LENGTH", (own,), type=Type.NUMBER))
    tests = s.IsNull(rows.operand, type=Type.BOOLEAN), s.Or(tuple(fits))
    step = s.Case(tests, (SO_FAR, further), _number(-1))
    spelt: s.Expression = Fold("FOLD", step, rows.variable, type=Type.NUMBER)
    if rows is not joined:
        # CONCAT_WS makes empty text of rows that are all NULL, where LISTAGG gives NULL.
        has_rows = s.Comparison(">", s.Aggregate("COUNT", None, rows.variable), _number(0))
        blank = s.Case((has_rows,), (_number(len(separator)),), s.Literal(None))
        spelt = s.Call("COALESCE", (spelt, blank), type=Type.NUMBER)
    return s.Comparison(test.operator, spelt, _number(len(whole)), type=Type.BOOLEAN)
