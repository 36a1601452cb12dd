"""Expressions as text that parses back to an equal tree."""

import re
from collections.abc import Iterable

from patternveil.events.durations import describe_duration
from patternveil.query import syntax as s
from patternveil.query.tokens import RESERVED, WORD

_OR, _AND, _NOT, _PREDICATE, _SUM, _PRODUCT, _SIGN, _ATOM = range(8)
_NEED_QUOTES = {*RESERVED, "CASE", "WHEN", "NULL", "TRUE", "FALSE", "RUNNING", "FINAL"}


def format_expression(expression: s.Expression) -> str:
    return _at_least(_OR, expression)


def format_name(name: str) -> str:
    """A column's or variable's name, in double quotes if it needs them."""
    if re.fullmatch(WORD, name) and name.upper() not in _NEED_QUOTES:
        return name
    return _quoted(name, '"')


def _quoted(text: str, quote: str = "'") -> str:
    return quote + text.replace(quote, quote * 2) + quote


def _at_least(level: int, node: s.Expression) -> str:
    """The text of a node, in brackets if it binds more loosely than `level`."""
    own, text = _spelt(node)
    return text if own >= level else f"({text})"


def _listed(nodes: Iterable[s.Expression]) -> str:
    return ", ".join(map(format_expression, nodes))


def _spelt(node: s.Expression) -> tuple[int, str]:
    match node:
        case s.Or(operands):
            return _OR, " OR ".join(_at_least(_AND, each) for each in operands)
        case s.And(operands):
            return _AND, " AND ".join(_at_least(_NOT, each) for each in operands)
        case s.Not(operand):
            inverted = _predicate(operand, "NOT ")
            return (_PREDICATE, inverted) if inverted else (_NOT, f"NOT {_at_least(_NOT, operand)}")
        case s.Comparison(symbol, left, right):
            return _PREDICATE, f"{_at_least(_SUM, left)} {symbol} {_at_least(_SUM, right)}"
        case s.Arithmetic(symbol, left, right):
            level = _SUM if symbol in "+-" else _PRODUCT
            return level, f"{_at_least(level, left)} {symbol} {_at_least(level + 1, right)}"
        case s.Negative(operand):
            return _SIGN, f"-{_at_least(_ATOM, operand)}"
    predicate = _predicate(node, "")
    return (_PREDICATE, predicate) if predicate else (_ATOM, _atom(node))


def _predicate(node: s.Expression, negation: str) -> str | None:
    match node:
        case s.IsNull():
            test = f"IS {negation}NULL"
        case s.In(_, options):
            test = f"{negation}IN ({_listed(options)})"
        case s.InArea(_, area):
            test = f"{negation}IN AREA {_quoted(area)}"
        case s.Between(_, low, high):
            test = f"{negation}BETWEEN {_at_least(_SUM, low)} AND {_at_least(_SUM, high)}"
        case s.Like(_, pattern, escape):
            test = f"{negation}LIKE {_quoted(pattern)}"
            test += "" if escape is None else f" ESCAPE {_quoted(escape)}"
        case _:
            return None
    return f"{_at_least(_SUM, node.operand)} {test}"


def _of(variable: str | None) -> str:
    return "" if variable is None else f"{format_name(variable)}."


def _gathered(node: s.Gathering) -> str:
    assert node.operand
    if node.function in ("MAX_BY", "MIN_BY"):
        return _listed([node.operand, node.keys[0].operand])
    text = format_expression(node.operand)
    text = f"DISTINCT ({text})" if node.distinct else text
    text += f", {_quoted(node.separator)}" if node.separator else ""
    keys = (
        format_expression(key.operand) + " DESC" * key.descending + " NULLS FIRST" * key.nulls_first
        for key in node.keys
    )
    return f"{text} ORDER BY {', '.join(keys)}" if node.keys else text


def _atom(node: s.Expression) -> str:
    match node:
        case s.Literal(str(text)):
            return _quoted(text)
        case s.Literal(value):
            return "NULL" if value is None else str(value).upper()
        case s.Interval(micros):
            return describe_duration(micros).upper()
        case s.Timestamp(text):
            return f"TIMESTAMP {_quoted(text)}"
        case s.Column(name, variable):
            return _of(variable) + format_name(name)
        case s.Case(conditions, results, otherwise):
            branches = " ".join(
                f"WHEN {format_expression(condition)} THEN {format_expression(result)}"
                for condition, result in zip(conditions, results, strict=True)
            )
            return f"CASE {branches} ELSE {format_expression(otherwise)} END"
        case s.Call("ARRAY", items):
            return f"ARRAY[{_listed(items)}]"
        case s.Call(function, arguments):
            return f"{format_name(function)}({_listed(arguments)})"
        case s.Navigation(function, operand, offset, final):
            steps = "" if offset == (function in ("PREV", "NEXT")) else f", {offset}"
            return f"{'FINAL ' * final}{function}({format_expression(operand)}{steps})"
        case s.Cast(operand, to, sizes):
            sized = f"({', '.join(map(str, sizes))})" if sizes else ""
            return f"CAST({format_expression(operand)} AS {to}{sized})"
        case s.Gathering():
            return f"{'FINAL ' * node.final}{node.function}({_gathered(node)})"
        case s.Aggregate(function, argument, variable, final):
            inside = format_expression(argument) if argument else f"{_of(variable)}*"
            return f"{'FINAL ' * final}{function}({inside})"
        case s.Classifier(variable):
            return f"CLASSIFIER({_of(variable)[:-1]})"
    return "MATCH_NUMBER()"
