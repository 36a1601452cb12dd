"""The functions of the language: their names, and what they take and give."""

from typing import NamedTuple

from patternveil.errors import suggestion
from patternveil.query.syntax import Type

NAVIGATIONS = ("PREV", "NEXT", "FIRST", "LAST")
AGGREGATES = ("COUNT", "SUM", "AVG", "MIN", "MAX")
# The variances, each with what it takes from the count before it divides by it.
SPREADS = {"VAR_POP": 0, "VAR_SAMP": 1}
GATHERINGS = ("ARRAY_AGG", "LISTAGG", "MAX_BY", "MIN_BY", "ANY_VALUE", *SPREADS)
# Their value is that of one of their rows.
PICKS = ("MAX_BY", "MIN_BY", "ANY_VALUE")
CALENDAR = ("YEAR", "MONTH", "DAY", "WEEKDAY", "HOUR", "MINUTE", "SECOND")
OF_ONE_NUMBER = (
    *("SIGN", "FLOOR", "CEIL", "TRUNCATE", "SQRT", "EXP", "LN", "LOG10", "LOG2"),
    *("SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN", "RADIANS", "DEGREES"),
)
# Only Polars has these.
OF_ONE_ROW = (
    *CALENDAR,
    *("LOWER", "UPPER", "TRIM", "LENGTH", "CONCAT", "CONCAT_WS", "SUBSTRING", "STARTS_WITH"),
)
ALIASES = {
    "CEILING": "CEIL",
    "POW": "POWER",
    "SUBSTR": "SUBSTRING",
    "CHAR_LENGTH": "LENGTH",
    "DAY_OF_WEEK": "WEEKDAY",
    "DOW": "WEEKDAY",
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
    **dict.fromkeys(("LOWER", "UPPER", "TRIM"), Signature((Type.TEXT,), Type.TEXT)),
    "LENGTH": Signature((Type.TEXT,), Type.NUMBER),
    **dict.fromkeys(("CONCAT", "CONCAT_WS"), Signature((Type.TEXT,), Type.TEXT, 2, MANY)),
    "SUBSTRING": Signature((Type.TEXT, Type.NUMBER), Type.TEXT, 2, 3),
    "STARTS_WITH": Signature((Type.TEXT,), Type.BOOLEAN, 2, 2),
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
    "ARRAY_JOIN": "ARRAY_JOIN(list, separator) or ARRAY_JOIN(list, separator, 'text for NULL')",
}

_INSTEAD = {
    "LAG": "Use PREV.",
    "LEAD": "Use NEXT.",
    "FIRST_VALUE": "Use FIRST.",
    "LAST_VALUE": "Use LAST.",
    "LOG": "Use LN, LOG10 or LOG2.",
    **dict.fromkeys(
        ("DATE_DIFF", "DATEDIFF", "TIMESTAMPDIFF"), "Subtract one time from the other."
    ),
    "MATCH_ROWTIME": "For the time of a match's last row, use LAST of the time column.",
    "MATCH_PROCTIME": "A match has only its events' times. Use LAST of the time column.",
    "MATCH_SEQUENCE_NUMBER": "For a row's number within its match, use COUNT(*).",
    **dict.fromkeys(("STRING_AGG", "GROUP_CONCAT"), "Use LISTAGG."),
    **dict.fromkeys(("COLLECT", "COLLECT_LIST"), "Use ARRAY_AGG."),
}


def advice_on_function(name: str) -> str:
    """For a function that the language lacks."""
    return _INSTEAD.get(name) or suggestion(name, (*SCALARS, *AGGREGATES, *NAVIGATIONS, *USAGE))
