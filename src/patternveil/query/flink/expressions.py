"""Conditions and measures as Flink SQL. Where the matcher gives NULL, Flink must not give NaN."""

import re
from collections.abc import Sequence

from patternveil.query import syntax as s
from patternveil.query.casts import as_arithmetic
from patternveil.query.flink import geography
from patternveil.query.flink.scope import Scope
from patternveil.query.flink.spelling import (
    MICROS,
    InexpressibleError,
    chained,
    null,
    number,
    quoted,
    text,
)
from patternveil.query.literals import instant_of, regex_of
from patternveil.query.pointers import CURRENT_ROW, Read
from patternveil.query.rows import coordinates
from patternveil.query.syntax import Type

# Some templates repeat an argument, so nesting can multiply the length.
MAX_CHARACTERS = 20_000
_SAME_NAME = ("ABS", "SIGN", "FLOOR", "CEIL", "EXP", "SIN", "COS", "TAN", "ATAN", "RADIANS")
_CALENDAR = ("YEAR", "MONTH", "DAY", "WEEKDAY", "HOUR", "MINUTE", "SECOND")
_TEMPLATES = {
    **{name: name + "({0})" for name in (*_SAME_NAME, "DEGREES", "LOWER", "UPPER")},
    **{name: f"CASE WHEN {{0}} > 0E0 THEN {name}({{0}}) END" for name in ("LN", "LOG10", "LOG2")},
    **{name: f"CASE WHEN ABS({{0}}) <= 1E0 THEN {name}({{0}}) END" for name in ("ASIN", "ACOS")},
    **{symbol: f"({{0}} {symbol} {{1}})" for symbol in "+-*"},
    "/": "CASE WHEN {1} <> 0E0 THEN {0} / {1} END",
    "ATAN2": "ATAN2({0}, {1})",
    "SQRT": "CASE WHEN {0} >= 0E0 THEN SQRT({0}) END",
    "POWER": "CASE WHEN {0} >= 0E0 OR {1} = FLOOR({1}) THEN POWER({0}, {1}) END",
    "TRUNCATE": "CASE WHEN {0} < 0E0 THEN CEIL({0}) ELSE FLOOR({0}) END",
    "NULLIF": "CASE WHEN ({0} = {1}) IS NOT TRUE THEN {0} END",
    "TRIM": r"REGEXP_REPLACE({0}, '(?U)^\s+|\s+\z', '')",
    "LENGTH": "CAST(CHAR_LENGTH({0}) AS DOUBLE)",
    "STARTS_WITH": "(POSITION({1} IN {0}) = 1)",
}
# UTF-8 and UTF-16 put text in the same order up to its first such character.
_ORDERED_TWO_WAYS = re.compile("[\ue000-\U0010ffff]")


class Writer:
    """Writes expressions that have been through `with_reads`. `names` are those of the steps."""

    def __init__(self, scope: Scope, names: Sequence[str], aggregated: str = "") -> None:
        self._scope, self._names = scope, names
        self._schema = scope.query.schema
        self._aggregated = aggregated

    def sql(self, node: s.Expression) -> str:
        """Text that needs no brackets around it."""
        return _limited(self._condition(node) or self._value(node))

    def _condition(self, node: s.Expression) -> str | None:
        match node:
            case s.Comparison(symbol, left, right):
                if symbol not in ("=", "<>"):
                    _check_order(left, right)
                return f"({self.sql(left)} {symbol} {self.sql(right)})"
            case s.Not(operand):
                return f"(NOT {self.sql(operand)})"
            case s.And(operands) | s.Or(operands):
                word = "AND" if isinstance(node, s.And) else "OR"
                return chained(word, [self.sql(each) for each in operands])
            case s.IsNull(operand) if operand.type is Type.LOCATION:
                return self.sql(s.Or(tuple(map(s.IsNull, coordinates(operand, self._schema)))))
            case s.IsNull(operand):
                return f"({self.sql(operand)} IS NULL)"
            case s.In() | s.Between():
                return self.sql(node.as_comparisons())
            case s.Like(operand):
                # Flink's LIKE has escapes of its own, and Java's $ also stands before a newline.
                regex = regex_of(node).removesuffix("$") + r"\z"
                return f"REGEXP({self.sql(operand)}, {text(regex)})"
            case s.InArea(operand, area):
                return geography.contains(self._schema.areas[area], *self._coordinates(operand))
        return None

    def _value(self, node: s.Expression) -> str:
        match node:
            case s.Literal(None):
                return null(node.type)
            case s.Literal(bool(truth)):
                return str(truth).upper()
            case s.Literal(str(value)):
                return text(value)
            case s.Literal(int(amount) | float(amount)) | s.Interval(amount):
                return number(amount)
            case s.Timestamp():
                return number(instant_of(node, self._schema.stream.local_zone))
            case Read(s.Column() as column):
                return self._read(node, quoted(MICROS if node.type is Type.TIME else column.name))
            case s.Gathering(function):
                name = "COUNT(DISTINCT ...)" if function == "COUNT" else function
                raise InexpressibleError(f"{name} is not known to agree in Flink's patterns.")
            case s.Cast():
                if plain := as_arithmetic(node):
                    return self.sql(plain)
                raise InexpressibleError("Flink's CAST reads and spells text and times otherwise.")
            case s.Aggregate():
                return self._aggregate(node)
            case s.Negative(operand):
                return f"(-{self.sql(operand)})"
            case s.Arithmetic("%"):
                raise InexpressibleError("Flink has no exact remainder of floating-point numbers.")
            case s.Arithmetic("/", left, s.Literal(divisor) | s.Interval(divisor) as right) if (
                divisor
            ):
                return f"({self.sql(left)} / {self.sql(right)})"
            case s.Arithmetic(symbol, left, right):
                return _TEMPLATES[symbol].format(self.sql(left), self.sql(right))
            case s.Case(conditions, results, otherwise):
                branches = zip(map(self.sql, conditions), map(self.sql, results), strict=True)
                cases = " ".join(f"WHEN {test} THEN {result}" for test, result in branches)
                return f"CASE {cases} ELSE {self.sql(otherwise)} END"
            case s.Call():
                return self._call(node)
        name = "MATCH_NUMBER" if isinstance(node, s.MatchNumber) else "CLASSIFIER"
        raise InexpressibleError(f"Flink has no {name}().")

    def _read(self, node: Read, column: str) -> str:
        pointer = self._scope.without_shift(node.pointer)
        if pointer.variable:
            step = self._scope.step_of(pointer.variable, pointer)
            if step is None:
                return null(node.type)
            column = f"{self._names[step]}.{column}"
        elif pointer == CURRENT_ROW:
            return self._aggregated + column
        offset = f", {pointer.skip}" if pointer.skip else ""
        return f"{'FIRST' if pointer.from_first else 'LAST'}({column}{offset})"

    def _aggregate(self, node: s.Aggregate) -> str:
        rows = ""
        if node.variable:
            step = self._scope.step_of(node.variable)
            if step is None:
                return number(0) if node.function == "COUNT" else null(node.type)
            rows = f"{self._names[step]}."
        operand = time = rows + quoted(MICROS)
        if node.operand:
            operand = Writer(self._scope, self._names, rows).sql(node.operand)
            if not any(isinstance(each, Read) for each in s.walk(node.operand)):
                # Flink refuses an aggregate that names no column.
                operand = f"CASE WHEN {time} IS NOT NULL THEN {operand} END"
            if node.function in ("MIN", "MAX"):
                _check_order(node.operand, node.operand)
        result = f"{node.function}({operand})"
        return f"CAST({result} AS DOUBLE)" if node.function == "COUNT" else result

    def _coordinates(self, location: s.Expression) -> list[str]:
        return [self.sql(part) for part in coordinates(location, self._schema)]

    def _call(self, node: s.Call) -> str:
        if node.function == "DISTANCE":
            return geography.distance(
                *(x for end in node.arguments for x in self._coordinates(end))
            )
        first, *rest = arguments = [self.sql(each) for each in node.arguments]
        match node.function:
            case "CONCAT":
                return chained("||", arguments)
            case "CONCAT_WS":
                return f"CONCAT_WS({', '.join(arguments)})"
            case "COALESCE":
                cases = " ".join(f"WHEN {each} IS NOT NULL THEN {each}" for each in arguments[:-1])
                return f"CASE {cases} ELSE {arguments[-1]} END"
            case "GREATEST" | "LEAST":
                _check_order(node, node)
                return f"{node.function}({', '.join(arguments)})"
            case "ROUND":
                scale = number(10.0 ** (_constants(node, -300)[0] if rest else 0))
                size = f"ABS({first}) * {scale}"
                rounded = f"SIGN({first}) * FLOOR({size} + 0.5E0) / {scale}"
                return f"CASE WHEN {size} >= {number(2**52)} THEN {first} ELSE {rounded} END"
            case "SUBSTRING":
                return f"SUBSTRING({first}, {', '.join(map(str, _constants(node, 1)))})"
            case part if part in _CALENDAR:
                return _calendar(part, first, self._schema.stream.local_zone)
            case name if name not in _TEMPLATES:
                raise InexpressibleError(f"{name} is not known to agree in Flink.")
        return _TEMPLATES[node.function].format(*arguments)


def _limited(sql: str) -> str:
    if len(sql) > MAX_CHARACTERS:
        raise InexpressibleError(
            f"an expression would take more than {MAX_CHARACTERS:,} characters of Flink SQL."
        )
    return sql


def _constants(call: s.Call, least: int) -> list[int]:
    """The arguments after the first, where Flink agrees only on plain whole numbers."""
    values = [each.value if isinstance(each, s.Literal) else None for each in call.arguments[1:]]
    most = -least if least < 0 else 1_000_000
    whole = [int(value) for value in values if isinstance(value, int) and least <= value <= most]
    if len(whole) < len(values):
        raise InexpressibleError(
            f"Flink's {call.function} agrees only for constants from {least} to {most:,}."
        )
    return whole


def _check_order(one: s.Expression, other: s.Expression) -> None:
    if one.type is Type.BOOLEAN:
        raise InexpressibleError("Flink cannot be relied on to put conditions in order.")
    constants = (each.value for each in (one, other) if isinstance(each, s.Literal))
    if one.type is Type.TEXT and all(_ORDERED_TWO_WAYS.search(str(each)) for each in constants):
        raise InexpressibleError(
            "Flink puts some characters in another order, so text can be ordered only against a "
            "constant."
        )


def _calendar(part: str, micros: str, zone: str) -> str:
    clock = f"FROM_UNIXTIME(CAST(FLOOR({micros} / 1E6) AS BIGINT))"
    if zone != "UTC":
        clock = f"CONVERT_TZ({clock}, 'UTC', {text(zone)})"
    unit = "ISODOW" if part == "WEEKDAY" else part
    return f"CAST(EXTRACT({unit} FROM CAST({clock} AS TIMESTAMP(0))) AS DOUBLE)"
