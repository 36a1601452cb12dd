"""CAST. A value that does not fit its new type is NULL, as under Trino's TRY_CAST."""

import polars as pl

from patternveil.events.schema import PADDING, Stream
from patternveil.events.times import as_instants
from patternveil.query import syntax as s
from patternveil.query.syntax import Type

INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64}
RESULTS = {
    **dict.fromkeys((*INTEGER_BITS, "DOUBLE", "DECIMAL"), Type.NUMBER),
    "VARCHAR": Type.TEXT,
    "BOOLEAN": Type.BOOLEAN,
    **dict.fromkeys(("TIMESTAMP", "DATE"), Type.TIME),
}
OTHER_NAMES = {
    "INT": "INTEGER",
    **dict.fromkeys(("DOUBLE PRECISION", "FLOAT", "REAL"), "DOUBLE"),
    **dict.fromkeys(("NUMERIC", "NUMBER"), "DECIMAL"),
    **dict.fromkeys(("STRING", "TEXT", "VARCHAR2"), "VARCHAR"),
    **dict.fromkeys(("TIMESTAMP WITH TIME ZONE", "TIMESTAMP WITHOUT TIME ZONE"), "TIMESTAMP"),
}
_MOST_DIGITS = 38
_COUNTABLE = (Type.NUMBER, Type.BOOLEAN)
_TRUTHS = {"true": "1", "t": "1", "false": "0", "f": "0"}


def fault_of_sizes(to: str, sizes: tuple[int, ...]) -> str | None:
    match to, sizes:
        case (_, ()) | ("VARCHAR" | "TIMESTAMP", (_,)):
            return None
        case "DECIMAL", (digits, *scale) if len(scale) < 2:
            if max([1, *scale]) <= digits <= _MOST_DIGITS:
                return None
            return f"a DECIMAL has 1 to {_MOST_DIGITS} digits, and no more after the point."
    return f"{to} cannot take these sizes. Remove them."


def is_allowed(source: Type | None, result: Type) -> bool:
    if source in (None, Type.TEXT, result):
        return True
    if result is Type.TEXT:
        return source in (*_COUNTABLE, Type.TIME)
    return source in _COUNTABLE and result in _COUNTABLE


def as_arithmetic(node: s.Cast) -> s.Expression | None:
    """The same in older terms, unless it takes text or a calendar."""
    value = node.operand
    if value.type is None:
        return s.Literal(None, type=node.type)
    if value.type is Type.TIME and node.to == "TIMESTAMP":
        return value if _digits(node) >= 6 else None
    if value.type not in _COUNTABLE or node.type not in _COUNTABLE:
        return None
    if node.type is Type.BOOLEAN:
        return value if value.type is Type.BOOLEAN else _compared("<>", value, 0)
    if value.type is Type.BOOLEAN:
        tests = value, s.Not(value, type=Type.BOOLEAN)
        value = s.Case(tests, (_number(1), _number(0)), _number(None), type=Type.NUMBER)
    if node.to == "DOUBLE":
        return value
    if node.to == "DECIMAL":
        digits, scale = (*(node.sizes or (_MOST_DIGITS,)), 0)[:2]
        value = s.Call("ROUND", (value, _number(scale)), type=Type.NUMBER)
        low = _compared(">", value, -(limit := 10.0 ** (digits - scale)))
    else:
        value = s.Call("ROUND", (value,), type=Type.NUMBER)
        low = _compared(">=", value, -(limit := 2.0 ** (INTEGER_BITS[node.to] - 1)))
    fits = s.And((low, _compared("<", value, limit)), type=Type.BOOLEAN)
    return s.Case((fits,), (value,), _number(None), type=Type.NUMBER)


def _number(value: float | None) -> s.Expression:
    return s.Literal(value, type=Type.NUMBER)


def _compared(symbol: str, value: s.Expression, constant: float) -> s.Expression:
    return s.Comparison(symbol, value, _number(constant), type=Type.BOOLEAN)


def _digits(node: s.Cast) -> int:
    """Of a time's fraction of a second."""
    return node.sizes[0] if node.sizes else 6


def parsed(texts: pl.Series) -> pl.Series:
    """Text becomes a number first, also on its way to a condition."""
    plain = texts.str.strip_chars(PADDING).str.to_lowercase().replace(_TRUTHS)
    return plain.cast(pl.Float64, strict=False).fill_nan(None)


def to_micros(node: s.Cast, values: pl.Series, zone: str) -> pl.Series:
    """`values` are texts or times."""
    if values.dtype == pl.String:
        values = as_instants(values, Stream(time="time", timezone=zone, repeated_hour="earliest"))
    if node.to == "DATE":
        return from_clock(on_clock(values, zone).dt.truncate("1d"), zone)
    step = 10 ** max(0, 6 - _digits(node))
    rounded: pl.Series = (values.to_physical() + step // 2) // step * step
    return rounded.cast(pl.Float64)


def on_clock(times: pl.Series, zone: str) -> pl.Series:
    return times.dt.convert_time_zone(zone).dt.replace_time_zone(None)


def from_clock(readings: pl.Series, zone: str) -> pl.Series:
    """Microseconds. A reading that the clocks skip stands for the one an hour later."""
    times = (
        each.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        for each in (readings, readings.dt.offset_by("1h"))
    )
    return pl.select(pl.coalesce(times)).to_series().to_physical().cast(pl.Float64)


def to_text(node: s.Cast, values: pl.Series, zone: str) -> pl.Series:
    """Text is cut to a VARCHAR's size, and any other value that is too long is NULL."""
    if values.dtype == pl.String:
        return values.str.head(node.sizes[0]) if node.sizes else values
    texts = _spelt(node.operand, values, zone)
    return texts.set(texts.str.len_chars() > node.sizes[0], None) if node.sizes else texts


def _spelt(source: s.Expression, values: pl.Series, zone: str) -> pl.Series:
    match source:
        case s.Cast(to="DATE"):
            return values.dt.convert_time_zone(zone).dt.strftime("%Y-%m-%d")
        case s.Cast(to="DECIMAL", sizes=(_, scale)):
            return values.cast(pl.Decimal(_MOST_DIGITS, scale), strict=False).cast(pl.String)
        case s.Expression(type=Type.TIME):
            texts = values.dt.convert_time_zone(zone).dt.strftime("%Y-%m-%d %H:%M:%S.%6f")
            return texts.str.strip_suffix("000")
        case s.Expression(type=Type.NUMBER):
            values = values if values.dtype.is_integer() else values.cast(pl.Float64).fill_nan(None)
            wholes = values.cast(pl.Int64, strict=False)
            is_whole = (wholes == values).fill_null(False)
            return wholes.cast(pl.String).zip_with(is_whole, values.cast(pl.String))
    return values.cast(pl.String)
