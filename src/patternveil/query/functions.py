"""The functions of the language: their names, and what they take and give."""

from difflib import get_close_matches
from typing import NamedTuple

from patternveil.query.syntax import Type

NAVIGATIONS = ("PREV", "NEXT", "FIRST", "LAST")
AGGREGATES = ("COUNT", "SUM", "AVG", "MIN", "MAX")
# The variances, each with what it takes from the count before it divides by it.
SPREADS = {"VAR_POP": 0, "VAR_SAMP": 1}
GATHERINGS = ("ARRAY_AGG", "LISTAGG", "MAX_BY", "MIN_BY", "ANY_VALUE", *SPREADS)
# Their value is that of one of their rows.
PICKS = ("MAX_BY", "MIN_BY", "ANY_VALUE")
CALENDAR = (
    *("YEAR", "QUARTER", "MONTH", "WEEK", "DAY", "DAY_OF_YEAR", "WEEKDAY"),
    *("HOUR", "MINUTE", "SECOND"),
)
# The units of DATE_ADD and its kin, as Polars spells them.
CLOCK_UNITS = {"millisecond": "ms", "second": "s", "minute": "m", "hour": "h"}
CALENDAR_UNITS = {"day": "d", "week": "w", "month": "mo", "quarter": "q", "year": "y"}
OF_ONE_NUMBER = (
    *("SIGN", "FLOOR", "CEIL", "TRUNCATE", "SQRT", "EXP", "LN", "LOG10", "LOG2"),
    *("SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN", "RADIANS", "DEGREES"),
)
# Only Polars has these.
OF_ONE_ROW = (
    *CALENDAR,
    *("LOWER", "UPPER", "TRIM", "LENGTH", "CONCAT", "CONCAT_WS", "SUBSTRING", "STARTS_WITH"),
    *("LTRIM", "RTRIM", "REPLACE", "SPLIT_PART", "STRPOS", "REGEXP_LIKE"),
    *("DATE_ADD", "DATE_TRUNC", "UTC_OFFSET"),
)
ALIASES = {
    "CEILING": "CEIL",
    "POW": "POWER",
    "SUBSTR": "SUBSTRING",
    "CHAR_LENGTH": "LENGTH",
    "DAY_OF_WEEK": "WEEKDAY",
    "DOW": "WEEKDAY",
    "DAY_OF_MONTH": "DAY",
    "DOY": "DAY_OF_YEAR",
    "WEEK_OF_YEAR": "WEEK",
    "STRING_AGG": "LISTAGG",
    "ARBITRARY": "ANY_VALUE",
    "VARIANCE": "VAR_SAMP",
    "STDDEV": "STDDEV_SAMP",
    "EVERY": "BOOL_AND",
}
MANY = 100


class Signature(NamedTuple):
    """A type of None stands for the one type that all the arguments share.

    The last parameter's type also serves for any further arguments.
    """

    parameters: tuple[Type | None, ...]
    result: Type | None
    fewest: int = 1
    most: int = 1


SCALARS = {
    **dict.fromkeys(OF_ONE_NUMBER, Signature((Type.NUMBER,), Type.NUMBER)),
    **dict.fromkeys(("POWER", "ATAN2"), Signature((Type.NUMBER,), Type.NUMBER, 2, 2)),
    "ROUND": Signature((Type.NUMBER,), Type.NUMBER, 1, 2),
    "ABS": Signature((None,), None),
    **dict.fromkeys(("COALESCE", "GREATEST", "LEAST"), Signature((None,), None, 2, MANY)),
    "NULLIF": Signature((None,), None, 2, 2),
    **dict.fromkeys(
        ("LOWER", "UPPER", "TRIM", "LTRIM", "RTRIM"), Signature((Type.TEXT,), Type.TEXT)
    ),
    "LENGTH": Signature((Type.TEXT,), Type.NUMBER),
    **dict.fromkeys(("CONCAT", "CONCAT_WS"), Signature((Type.TEXT,), Type.TEXT, 2, MANY)),
    "SUBSTRING": Signature((Type.TEXT, Type.NUMBER), Type.TEXT, 2, 3),
    **dict.fromkeys(("STARTS_WITH", "REGEXP_LIKE"), Signature((Type.TEXT,), Type.BOOLEAN, 2, 2)),
    "REPLACE": Signature((Type.TEXT,), Type.TEXT, 2, 3),
    "SPLIT_PART": Signature((Type.TEXT, Type.TEXT, Type.NUMBER), Type.TEXT, 3, 3),
    "STRPOS": Signature((Type.TEXT,), Type.NUMBER, 2, 2),
    "DATE_ADD": Signature((Type.TEXT, Type.NUMBER, Type.TIME), Type.TIME, 3, 3),
    "DATE_TRUNC": Signature((Type.TEXT, Type.TIME), Type.TIME, 2, 2),
    "UTC_OFFSET": Signature((Type.TIME,), Type.DURATION),
    **dict.fromkeys(CALENDAR, Signature((Type.TIME,), Type.NUMBER)),
    "ARRAY": Signature((None,), Type.LIST, 1, MANY),
    "CONTAINS": Signature((Type.LIST, None), Type.BOOLEAN, 2, 2),
    "ELEMENT_AT": Signature((Type.LIST, Type.NUMBER), None, 2, 2),
    "POINT": Signature((Type.NUMBER,), Type.LOCATION, 2, 2),
    "DISTANCE": Signature((Type.LOCATION,), Type.NUMBER, 2, 2),
}

# (operator, left, right): result. Where a type is still open, the first entry that fits decides.
ARITHMETIC = {
    **{(operator, Type.NUMBER, Type.NUMBER): Type.NUMBER for operator in "+-*/%"},
    **{(operator, Type.DURATION, Type.DURATION): Type.DURATION for operator in "+-%"},
    **{(operator, Type.TIME, Type.DURATION): Type.TIME for operator in "+-"},
    **{(operator, Type.DURATION, Type.NUMBER): Type.DURATION for operator in "*/"},
    ("+", Type.DURATION, Type.TIME): Type.TIME,
    ("-", Type.TIME, Type.TIME): Type.DURATION,
    ("*", Type.NUMBER, Type.DURATION): Type.DURATION,
    ("/", Type.DURATION, Type.DURATION): Type.NUMBER,
}

# The functions that `calls` turns into other nodes.
USAGE = {
    "CLASSIFIER": "CLASSIFIER() or CLASSIFIER(variable)",
    "MATCH_NUMBER": "MATCH_NUMBER()",
    "MOD": "MOD(number, divisor)",
    "IF": "IF(condition, value) or IF(condition, value, other)",
    "LISTAGG": "LISTAGG(text) or LISTAGG(text, 'separator')",
    **{name: f"{name}(value)" for name in ("ARRAY_AGG", "ANY_VALUE")},
    **{name: f"{name}(number)" for name in (*SPREADS, "STDDEV_POP", "STDDEV_SAMP")},
    **{name: f"{name}(condition)" for name in ("COUNT_IF", "BOOL_AND", "BOOL_OR")},
    **{name: f"{name}(value, key)" for name in ("MAX_BY", "MIN_BY")},
    **{
        name: f"{name}(ARRAY_AGG(value))"
        for name in ("CARDINALITY", "ARRAY_DISTINCT", "ARRAY_SORT")
    },
    "DATE_DIFF": "DATE_DIFF('unit', earlier, later)",
    "DATE": "DATE(time)",
    "TO_UNIXTIME": "TO_UNIXTIME(time)",
    "FROM_UNIXTIME": "FROM_UNIXTIME(seconds)",
    "LOG": "LOG(base, number), or LN(number)",
    "PI": "PI()",
    "TRY": "TRY(value)",
    "ARRAY_JOIN": "ARRAY_JOIN(list, separator) or ARRAY_JOIN(list, separator, 'text for NULL')",
}

_INSTEAD = {
    "LAG": "Use PREV.",
    "LEAD": "Use NEXT.",
    "FIRST_VALUE": "Use FIRST.",
    "LAST_VALUE": "Use LAST.",
    **dict.fromkeys(("DATEDIFF", "TIMESTAMPDIFF"), "Use DATE_DIFF, or subtract the times."),
    "APPROX_DISTINCT": "Use COUNT(DISTINCT value).",
    "APPROX_PERCENTILE": "In MEASURES, pick an item of ARRAY_SORT(ARRAY_AGG(value)).",
    "MATCH_ROWTIME": "For the time of a match's last row, use LAST of the time column.",
    "MATCH_PROCTIME": "A match has only its events' times. Use LAST of the time column.",
    "MATCH_SEQUENCE_NUMBER": "For a row's number within its match, use COUNT(*).",
    "GROUP_CONCAT": "Use LISTAGG.",
    **dict.fromkeys(("COLLECT", "COLLECT_LIST"), "Use ARRAY_AGG."),
}


def advice_on_function(name: str) -> str:
    """For a function that the language lacks."""
    # A looser likeness would offer a function that does something else.
    near = get_close_matches(name, (*SCALARS, *AGGREGATES, *NAVIGATIONS, *USAGE), 1, 0.75)
    listed = f"Did you mean {near[0]!r}?" if near else "The docs on queries list all that are."
    return _INSTEAD.get(name, listed)
