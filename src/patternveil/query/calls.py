"""From a call as it is written to the node that it stands for.

A function that others can express becomes those, so all that reads a query knows it already.
"""

import math
from dataclasses import replace

from patternveil.events.durations import UNIT_LENGTHS
from patternveil.query import syntax as s
from patternveil.query.functions import (
    AGGREGATES,
    ALIASES,
    CALENDAR_UNITS,
    CLOCK_UNITS,
    GATHERINGS,
    NAVIGATIONS,
    SPREADS,
    USAGE,
)
from patternveil.query.structure import references

_LISTING = ("ARRAY_AGG", "LISTAGG")
_MORE_AGGREGATES = ("COUNT_IF", "BOOL_AND", "BOOL_OR", "STDDEV_POP", "STDDEV_SAMP")
_NULL, _ZERO, _ONE = s.Literal(None), s.Literal(0), s.Literal(1)
_EPOCH, _SECOND = s.Timestamp("1970-01-01T00:00:00Z"), s.Interval(UNIT_LENGTHS["second"])


def called(
    call: s.Call, semantics: str | None, distinct: bool, keys: tuple[s.SortKey, ...] = ()
) -> s.Expression:
    function, final = ALIASES.get(call.function, call.function), semantics == "FINAL"
    if semantics and function not in (*AGGREGATES, *GATHERINGS, *_MORE_AGGREGATES, "FIRST", "LAST"):
        raise call.error(f"{semantics} goes only before FIRST, LAST or an aggregate.")
    if distinct and function not in ("COUNT", *_LISTING):
        raise call.error(f"DISTINCT is not supported in {function}, only in COUNT and the lists.")
    if keys and function not in _LISTING:
        raise call.error(f"ORDER BY is not supported in {function}, only in ARRAY_AGG and LISTAGG.")
    match function, call.arguments:
        case _, (operand,) if distinct or function in (*_LISTING, "ANY_VALUE", *SPREADS):
            return s.Gathering(function, operand, None, final, keys, distinct)
        case "LISTAGG", (operand, s.Literal(str(separator))):
            return s.Gathering(function, operand, None, final, keys, distinct, separator)
        case "MAX_BY" | "MIN_BY", (operand, key):
            return s.Gathering(
                function, operand, None, final, (s.SortKey(key, function == "MAX_BY"),)
            )
        case _, (operand,) if function in NAVIGATIONS:
            return s.Navigation(function, operand, int(function in ("PREV", "NEXT")), final)
        case _, (operand, s.Literal(int(offset), is_truth=False)) if (
            function in NAVIGATIONS and offset >= 0
        ):
            return s.Navigation(function, operand, offset, final)
        case _ if function in NAVIGATIONS:
            raise call.error(
                f"write {function}(value) or {function}(value, n), with a whole n from 0."
            )
        case "COUNT", ():
            return s.Aggregate(function, None, None, final)
        case _, (operand,) if function in AGGREGATES:
            return s.Aggregate(function, operand, None, final)
        case _ if function in AGGREGATES:
            raise call.error(
                f"{function} takes one value. To compare several, use GREATEST or LEAST."
            )
        case "CLASSIFIER", ():
            return s.Classifier()
        case "CLASSIFIER", (s.Column(variable, None),):
            return s.Classifier(variable)
        case "MATCH_NUMBER", ():
            return s.MatchNumber()
        case "MOD", (left, right):
            return s.Arithmetic("%", left, right)
        case "IF", (test, result, *rest) if len(rest) < 2:
            otherwise = rest[0] if rest else s.Literal(None, line=call.line, column=call.column)
            return s.Case((test,), (result,), otherwise)
        case "TRY", (value,):
            return value
    plain = replace(call, function=function)
    if other := _of_aggregates(plain, final) or _of_lists(plain) or _of_one_row(plain):
        return placed(other, call)
    if function in USAGE:
        raise call.error(f"wrong arguments. Write {USAGE[function]}.")
    return plain


def placed(node: s.AnyNode, written: s.Node) -> s.AnyNode:
    """The parts that have no place in the text yet are given that of `written`."""
    node = s.map_children(node, lambda part: part if _has_place(part) else placed(part, written))
    return replace(node, line=written.line, column=written.column)


def _has_place(node: s.Node) -> bool:
    return (node.line, node.column) != (1, 1)


def _count_if(test: s.Expression, final: bool) -> s.Expression:
    return s.Aggregate("COUNT", s.Case((test,), (_ONE,), _NULL), final=final)


def _of_aggregates(call: s.Call, final: bool) -> s.Expression | None:
    match call.function, call.arguments:
        case "COUNT_IF", (test,):
            return _count_if(test, final)
        case "BOOL_AND" | "BOOL_OR", (test,):
            ranked = s.Case((test, s.Not(test)), (_ONE, _ZERO), _NULL)
            extreme = "MIN" if call.function == "BOOL_AND" else "MAX"
            return s.Comparison("=", s.Aggregate(extreme, ranked, final=final), _ONE)
        case "STDDEV_POP" | "STDDEV_SAMP", (number,):
            variance = s.Gathering(call.function.replace("STDDEV", "VAR"), number, final=final)
            return s.Call("SQRT", (variance,))
    return None


def _of_lists(call: s.Call) -> s.Expression | None:
    match call.function, call.arguments:
        case "CONTAINS", (s.Call("ARRAY", items), value) if items:
            return s.In(value, items)
        case "CONCAT_WS", (separator, s.Call("ARRAY", items)):
            return s.Call("CONCAT_WS", (separator, *items))
        case "CARDINALITY", (s.Call("ARRAY", items),):
            return s.Literal(len(items))
        case "ELEMENT_AT", (s.Call("ARRAY", items), index) if items:
            places = ((s.Literal(at + 1), s.Literal(at - len(items))) for at in range(len(items)))
            return s.Case(tuple(s.In(index, each) for each in places), items, _NULL)
        case "ARRAY_JOIN", (rows, separator, *blank) if s.items_of(rows) and len(blank) < 2:
            if blank and isinstance(rows, s.Gathering):
                _check_blank(rows, blank[0])
            texts: list[s.Expression] = [s.Cast(each, "VARCHAR") for each in s.items_of(rows)]
            texts = [s.Call("COALESCE", (each, *blank)) if blank else each for each in texts]
            joined = s.Call("CONCAT_WS", (separator, s.with_items(rows, texts)))
            return _of_lists(joined) or joined
        case function, (s.Gathering("ARRAY_AGG", s.Expression() as item) as rows,):
            if function == "ARRAY_DISTINCT":
                return replace(rows, distinct=True)
            if function == "ARRAY_SORT":
                return replace(rows, keys=(s.SortKey(item), *rows.keys))
            return _cardinality(rows, item) if function == "CARDINALITY" else None
    return None


def _check_blank(rows: s.Gathering, blank: s.Expression) -> None:
    """It goes inside the aggregate, so it would be read on each row, and count as a value."""
    if rows.distinct or not (isinstance(blank, s.Literal) and isinstance(blank.value, str)):
        raise blank.error(
            "with ARRAY_AGG, ARRAY_JOIN's text for NULL must be a constant, and does not go with "
            "DISTINCT. Put COALESCE inside the aggregate."
        )


def _cardinality(rows: s.Gathering, item: s.Expression) -> s.Expression:
    if rows.keys and not any(references(item)):
        raise rows.error("CARDINALITY has no use for this ORDER BY. Remove it.")
    count: s.Expression = s.Aggregate("COUNT", s.IsNull(item), final=rows.final)
    if rows.distinct:
        known = s.Gathering("COUNT", item, final=rows.final, distinct=True)
        blanks = s.Arithmetic("-", count, s.Aggregate("COUNT", item, final=rows.final))
        count = s.Arithmetic("+", known, s.Call("LEAST", (blanks, _ONE)))
    return s.Call("NULLIF", (count, _ZERO))


def _of_one_row(call: s.Call) -> s.Expression | None:
    match call.function, call.arguments:
        case "PI", ():
            return s.Literal(math.pi)
        case "LOG", (base, number):
            return s.Arithmetic("/", s.Call("LN", (number,)), s.Call("LN", (base,)))
        case "DATE", (time,):
            return s.Cast(time, "DATE")
        case "TO_UNIXTIME", (time,):
            return s.Arithmetic("/", s.Arithmetic("-", s.Cast(time, "TIMESTAMP"), _EPOCH), _SECOND)
        case "FROM_UNIXTIME", (seconds,):
            return s.Arithmetic("+", _EPOCH, s.Arithmetic("*", seconds, _SECOND))
        case ("DATE_TRUNC", (unit, _)) | ("DATE_ADD" | "DATE_DIFF", (unit, _, _)):
            return _by_unit(call, str(getattr(unit, "value", "")).lower())
    return None


def _by_unit(call: s.Call, unit: str) -> s.Expression:
    """From a day up, a unit is counted on the local clock."""
    units = [*CLOCK_UNITS, *CALENDAR_UNITS]
    units = [each for each in units if each in UNIT_LENGTHS or call.function != "DATE_DIFF"]
    if unit not in units:
        choices = ", ".join(map(repr, units))
        raise call.error(f"this unit is not supported in {call.function}. Choose from {choices}.")
    _, first, *rest = call.arguments
    if call.function == "DATE_DIFF":
        ends: list[s.Expression] = [s.Cast(each, "TIMESTAMP") for each in (*rest, first)]
        if unit in CALENDAR_UNITS:
            ends = [s.Arithmetic("+", each, s.Call("UTC_OFFSET", (each,))) for each in ends]
        count = s.Arithmetic("/", s.Arithmetic("-", *ends), s.Interval(UNIT_LENGTHS[unit]))
        return s.Cast(s.Call("TRUNCATE", (count,)), "BIGINT")
    if call.function == "DATE_ADD" and unit in CLOCK_UNITS:
        length = s.Arithmetic("*", s.Call("TRUNCATE", (first,)), s.Interval(UNIT_LENGTHS[unit]))
        return s.Arithmetic("+", s.Cast(rest[0], "TIMESTAMP"), length)
    return s.Call(call.function, (s.Literal(unit), first, *rest))
