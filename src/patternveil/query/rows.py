"""Checked expressions that read one row, as Polars expressions.

Logic has three values, and no value in the data can raise an error: whatever is not a number,
such as a division by zero, is NULL. Times and durations are computed as floats, in microseconds.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from patternveil.arrays import Codes
from patternveil.events.schema import Location, Schema
from patternveil.events.times import INSTANT
from patternveil.query import casts
from patternveil.query import syntax as s
from patternveil.query.functions import CALENDAR, CALENDAR_UNITS, CLOCK_UNITS
from patternveil.query.literals import instant_of, regex_of
from patternveil.query.numeric import NUMERIC
from patternveil.query.syntax import Type

# The years 1 to 9999. Polars panics on the calendar of times far outside.
_EARLIEST, _LATEST = -62_135_510_400e6, 253_402_214_400e6
# Of each unit, so many leave the calendar from anywhere in it.
_MOST_STEPS = {"day": 4e6, "week": 6e5, "month": 12e4, "quarter": 4e4, "year": 1e4}
# Nested calls multiply lengths, so one value could otherwise use up the memory.
_MOST_ADDED_BY_REPLACE = 100_000
COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def to_polars(expression: s.Expression, schema: Schema) -> pl.Expr:
    """A checked, row-local expression for a frame whose columns are already of their types.

    That is numbers, Datetime in microseconds, and text with categories in their declared spelling.
    An expression that names no column gives a single value, so use it in `with_columns`.
    """
    return _Translator(schema).value(expression)


def to_time(micros: pl.Expr) -> pl.Expr:
    """A computed time as a Datetime, or null if it is outside the calendar."""
    inside = micros.is_between(_EARLIEST, _LATEST)
    return pl.when(inside).then(micros).round().cast(pl.Int64).cast(INSTANT)


def coordinates(location: s.Expression, schema: Schema) -> tuple[s.Expression, ...]:
    """The longitude and latitude of a location, as expressions."""
    match location:
        case s.Call("POINT", arguments):
            return arguments
        case s.Navigation(function, operand, offset, final):
            return tuple(
                s.Navigation(function, part, offset, final, type=Type.NUMBER)
                for part in coordinates(operand, schema)
            )
    assert isinstance(location, s.Column)
    attribute = schema.attributes[location.name]
    assert isinstance(attribute, Location)
    names = attribute.longitude, attribute.latitude
    return tuple(s.Column(name, location.variable, type=Type.NUMBER) for name in names)


def _dtype(node: s.Expression) -> type[pl.DataType]:
    return {Type.TEXT: pl.String, Type.BOOLEAN: pl.Boolean}.get(node.type or Type.TEXT, pl.Float64)


def _by_numpy(function: Callable[..., Any], arguments: Sequence[pl.Expr]) -> pl.Expr:
    """Polars divides by a constant through its reciprocal, so that 3 / 10 is not 0.3."""

    def apply(columns: Sequence[pl.Series]) -> pl.Series:
        with np.errstate(all="ignore"):
            return pl.Series(function(*(each.to_numpy() for each in columns)), nan_to_null=True)

    return pl.map_batches(arguments, apply, return_dtype=pl.Float64, is_elementwise=True)


def _nan_as_null(numbers: pl.Expr) -> pl.Expr:
    # fill_nan would repeat its input, which doubles the work at every level of nesting.
    return numbers.replace(float("nan"), None)


class _Translator:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema

    def value(self, node: s.Expression) -> pl.Expr:
        match node:
            case s.Literal(value):
                is_number = node.type is Type.NUMBER and value is not None
                return pl.lit(float(value or 0) if is_number else value, _dtype(node))
            case s.Interval(micros):
                return pl.lit(float(micros), pl.Float64)
            case s.Timestamp():
                return pl.lit(float(instant_of(node, self._schema.stream.local_zone)), pl.Float64)
            case s.Column(name) if node.type is Type.LIST:
                return pl.col(name)
            case s.Column(name):
                column = pl.col(name).to_physical() if node.type is Type.TIME else pl.col(name)
                column = column.cast(_dtype(node))
                return column.fill_nan(None) if node.type is Type.NUMBER else column
            case s.Negative(operand):
                return -self.value(operand)
            case s.Arithmetic("+" | "-" | "*" as symbol, left, right):
                return _nan_as_null(NUMERIC[symbol](self.value(left), self.value(right)))
            case s.Arithmetic(symbol, left, right):
                return _by_numpy(NUMERIC[symbol], [self.value(left), self.value(right)])
            case s.Case(conditions, results, otherwise):
                chain: Any = pl
                for condition, result in zip(conditions, results, strict=True):
                    chain = chain.when(self.value(condition)).then(self.value(result))
                chosen: pl.Expr = chain.otherwise(self.value(otherwise))
                return chosen
            case s.Call():
                return self._call(node)
            case s.Cast():
                plain = casts.as_arithmetic(node)
                return self.value(plain) if plain else self._converted(node)
        return self._truth(node)

    def _converted(self, node: s.Cast) -> pl.Expr:
        zone = self._schema.stream.local_zone

        def convert(columns: Sequence[pl.Series]) -> pl.Series:
            values = columns[0]
            if node.operand.type is Type.TIME:
                values = _times(values)
            if node.type is Type.TEXT:
                return casts.to_text(node, values, zone)
            if node.type is Type.TIME:
                return casts.to_micros(node, values, zone)
            rest = self.value(replace(node, operand=s.Column("parsed", type=Type.NUMBER)))
            return casts.parsed(values).to_frame("parsed").select(rest).to_series()

        # A frame's long integers would lose digits as floats.
        match node.operand:
            case s.Column(name, type=Type.NUMBER):
                operand = pl.col(name)
            case other:
                operand = self.value(other)
        return pl.map_batches([operand], convert, _dtype(node), is_elementwise=True)

    def _truth(self, node: s.Expression) -> pl.Expr:
        match node:
            case s.Comparison(symbol, left, right) if left.type is Type.LIST:
                lists = [self.value(left), self.value(right)]
                same = pl.map_batches(lists, _are_equal, pl.Boolean, is_elementwise=True)
                return same if symbol == "=" else ~same
            case s.Comparison(symbol, left, right):
                compared: pl.Expr = COMPARE[symbol](self.value(left), self.value(right))
                return compared
            case s.Not(operand):
                return ~self.value(operand)
            case s.And(operands):
                return pl.all_horizontal(map(self.value, operands))
            case s.Or(operands):
                return pl.any_horizontal(map(self.value, operands))
            case s.IsNull(operand) if operand.type is Type.LOCATION:
                return pl.any_horizontal(part.is_null() for part in self._coordinates(operand))
            case s.IsNull(operand):
                return self.value(operand).is_null()
            case s.Between(operand, low, high):
                value = self.value(operand)
                return (value >= self.value(low)) & (value <= self.value(high))
            case s.In(operand, options):
                return self._among(operand, options)
            case s.Like(operand):
                return self.value(operand).str.contains(regex_of(node))
            case s.InArea(operand, area):
                return self._schema.areas[area].contains(*self._coordinates(operand))
        raise node.error("this reads more than the current row.")

    def _among(self, operand: s.Expression, options: Sequence[s.Expression]) -> pl.Expr:
        value = self.value(operand)
        constants: list[Any] = []
        tests = []
        for option in options:
            if isinstance(option, s.Literal) and option.value is not None:
                is_number = option.type is Type.NUMBER
                constants.append(float(option.value) if is_number else option.value)
            else:
                tests.append(value == self.value(option))
        if constants:
            tests.append(value.is_in(pl.lit(constants, pl.List(_dtype(operand)))))
        return pl.any_horizontal(tests)

    def _coordinates(self, location: s.Expression) -> list[pl.Expr]:
        return [self.value(part) for part in coordinates(location, self._schema)]

    def _call(self, node: s.Call) -> pl.Expr:
        if node.function == "DISTANCE":
            ends = [part for end in node.arguments for part in self._coordinates(end)]
            return _by_numpy(NUMERIC["DISTANCE"], ends)
        first, *rest = arguments = [self.value(each) for each in node.arguments]
        match node.function:
            case "COALESCE":
                return pl.coalesce(arguments)
            case "NULLIF":
                return pl.when((first == rest[0]).fill_null(False).not_()).then(first)
            case "GREATEST" | "LEAST":
                pick = pl.max_horizontal if node.function == "GREATEST" else pl.min_horizontal
                known = pl.all_horizontal(each.is_not_null() for each in arguments)
                return pl.when(known).then(pick(arguments))
            case "LOWER":
                return first.str.to_lowercase()
            case "UPPER":
                return first.str.to_uppercase()
            case "TRIM":
                return first.str.strip_chars()
            case "LTRIM":
                return first.str.strip_chars_start()
            case "RTRIM":
                return first.str.strip_chars_end()
            case "REGEXP_LIKE":
                return first.str.contains(rest[0])
            case "REPLACE" | "SPLIT_PART" | "STRPOS":
                by_parts = partial(_by_parts, node.function)
                return pl.map_batches(arguments, by_parts, _dtype(node), is_elementwise=True)
            case "DATE_ADD" | "DATE_TRUNC" | "UTC_OFFSET":
                by_clock = partial(_by_clock, node, self._schema.stream.local_zone)
                return pl.map_batches(arguments, by_clock, pl.Float64, is_elementwise=True)
            case "LENGTH":
                return first.str.len_chars().cast(pl.Float64)
            case "CONCAT":
                return pl.concat_str(arguments)
            case "CONCAT_WS":
                is_list = node.arguments[1].type is Type.LIST
                parts = rest[0] if is_list else pl.concat_list(rest)
                return pl.map_batches([first, parts], _joined, pl.String, is_elementwise=True)
            case "ARRAY":
                return pl.concat_list(arguments)
            case "CONTAINS":
                return pl.map_batches(arguments, _contains, pl.Boolean, is_elementwise=True)
            case "ELEMENT_AT":
                return pl.map_batches(arguments, _element, _dtype(node), is_elementwise=True)
            case "STARTS_WITH":
                return first.str.starts_with(rest[0])
            case "SUBSTRING":
                return pl.map_batches(arguments, _substring, pl.String, is_elementwise=True)
            case part if part in CALENDAR:
                zone = self._schema.stream.local_zone
                return pl.map_batches(
                    [first],
                    lambda micros: _calendar(micros[0], part, zone),
                    pl.Float64,
                    is_elementwise=True,
                )
        return _by_numpy(NUMERIC[node.function], arguments)


def _calendar(micros: pl.Series, part: str, zone: str) -> pl.Series:
    local = to_time(pl.first()).dt.convert_time_zone(zone)
    method = getattr(local.dt, "ordinal_day" if part == "DAY_OF_YEAR" else part.lower())
    return micros.to_frame().select(method().cast(pl.Float64)).to_series()


def _times(micros: pl.Series) -> pl.Series:
    return micros.to_frame().select(to_time(pl.first())).to_series()


def _by_clock(call: s.Call, zone: str, columns: Sequence[pl.Series]) -> pl.Series:
    *others, micros = _of_one_length(columns)
    times = _times(micros)
    readings = casts.on_clock(times, zone)
    offsets = (readings.to_physical() - times.to_physical()).cast(pl.Float64)
    if call.function == "UTC_OFFSET":
        return offsets
    assert isinstance(call.arguments[0], s.Literal)
    unit = str(call.arguments[0].value)
    if unit in CLOCK_UNITS:
        # This keeps to its own of two hours that read alike.
        return readings.dt.truncate(f"1{CLOCK_UNITS[unit]}").to_physical() - offsets
    if call.function == "DATE_TRUNC":
        return casts.from_clock(readings.dt.truncate(f"1{CALENDAR_UNITS[unit]}"), zone)
    counts = others[1].clip(-_MOST_STEPS[unit], _MOST_STEPS[unit]).cast(pl.Int64).cast(pl.String)
    moved = readings.dt.offset_by(pl.lit(counts + CALENDAR_UNITS[unit]))
    return casts.from_clock(_times(moved.to_physical()).dt.replace_time_zone(None), zone)


def _of_one_length(columns: Sequence[pl.Series]) -> list[pl.Series]:
    """A constant comes as a single value."""
    rows = 0 if any(each.is_empty() for each in columns) else max(map(len, columns))
    return [each if len(each) == rows else each.new_from_index(0, rows) for each in columns]


def _joined(columns: Sequence[pl.Series]) -> pl.Series:
    separators, lists = _of_one_length(columns)
    frame = pl.DataFrame(
        {"separator": separators, "parts": lists.cast(pl.List(pl.String)).list.drop_nulls()}
    )
    return frame.select(pl.col("parts").list.join(pl.col("separator"))).to_series()


def _items(lists: pl.Series) -> tuple[pl.Series, Codes]:
    """All items of lists that are not empty, and the number of each one's list."""
    sizes = lists.list.len().fill_null(0).to_numpy()
    owners = np.repeat(np.arange(len(lists)), sizes)
    return lists.drop_nulls().explode().head(len(owners)), owners


def _for_any(truths: pl.Series, owners: Codes, count: int) -> pl.Series:
    """The OR of each list's truths."""
    true, unknown = (
        pl.Series(np.bincount(owners[each.to_numpy()], minlength=count) > 0)
        for each in (truths.fill_null(False), truths.is_null())
    )
    return true.set(unknown & ~true, None)


def _contains(columns: Sequence[pl.Series]) -> pl.Series:
    lists, values = _of_one_length(columns)
    items, owners = _items(lists)
    return _for_any(items == values.gather(owners), owners, len(lists)).set(lists.is_null(), None)


def _are_equal(columns: Sequence[pl.Series]) -> pl.Series:
    left, right = _of_one_length(columns)
    is_as_long = left.list.len() == right.list.len()
    (ours, owners), (theirs, _) = (_items(each.filter(is_as_long)) for each in (left, right))
    owners = is_as_long.arg_true().to_numpy()[owners]
    return is_as_long & ~_for_any(ours != theirs, owners, len(left))


def _element(columns: Sequence[pl.Series]) -> pl.Series:
    """Positions count from 1, or back from the end."""
    lists, places = _of_one_length(columns)
    is_none = ((places == 0) | (places != places.floor())).fill_null(True)
    at = places.clip(-1e9, 1e9).cast(pl.Int64) - (places > 0).cast(pl.Int64)
    return lists.list.get(at.set(is_none, 2 * 10**9), null_on_oob=True)


def _by_parts(function: str, columns: Sequence[pl.Series]) -> pl.Series:
    """The functions that cut a text wherever another occurs in it."""
    named = dict(zip(("text", "mark", "third"), _of_one_length(columns), strict=False))
    text, mark = pl.col("text"), pl.col("mark")
    parts, third = text.str.split(mark), pl.col("third") if columns[2:] else pl.lit("")
    if function == "SPLIT_PART":
        at = pl.when(third >= 1).then(third.clip(1, 1e9).cast(pl.Int64) - 1).otherwise(10**9)
        result = parts.list.get(at, null_on_oob=True)
    elif function == "STRPOS":
        before = pl.when(mark == "").then(0).otherwise(parts.list.first().str.len_chars())
        result = (text.str.contains(mark, literal=True) * (before + 1)).cast(pl.Float64)
    else:
        each = third.str.len_chars().cast(pl.Int64) - mark.str.len_chars()
        marks = pl.when(mark == "").then(text.str.len_chars() + 1).otherwise(parts.list.len() - 1)
        third = pl.when(marks * each <= _MOST_ADDED_BY_REPLACE).then(third)
        joined = parts.list.join(third)
        around = pl.when(text == "").then(third).otherwise(pl.concat_str(third, joined, third))
        result = pl.when(mark == "").then(around).otherwise(joined)
    return pl.DataFrame(named).select(result).to_series()


def _substring(columns: Sequence[pl.Series]) -> pl.Series:
    """Positions count from 1, or back from the end; one outside the text gives empty text."""
    text, *numbers = _of_one_length(columns)
    start, *length = (each.clip(-1e9, 1e9).cast(pl.Int64) for each in numbers)
    size = text.str.len_chars().cast(pl.Int64)
    count = length[0].clip(0) if length else size
    inside = ((start != 0) & (start.abs() <= size)).cast(pl.Int64)
    part = text.str.slice(start - (start > 0).cast(pl.Int64), (count * inside).fill_null(0))
    return part.set((count * inside).is_null(), None)
