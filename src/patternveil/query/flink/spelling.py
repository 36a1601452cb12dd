"""Names and constants in Flink's dialect."""

import math
from collections.abc import Sequence

from patternveil.query.syntax import Type

# Times and durations are computed as the matcher computes them: as floats, in microseconds.
SQL_TYPES = {
    Type.NUMBER: "DOUBLE",
    Type.TEXT: "STRING",
    Type.BOOLEAN: "BOOLEAN",
    Type.TIME: "DOUBLE",
    Type.DURATION: "DOUBLE",
}
# No column of a stream can start with two underscores.
MICROS = "__micros"
_LONGEST_CHAIN = 16


class InexpressibleError(Exception):
    """Flink cannot be made to give a target's matches. The message says why."""


def quoted(name: str) -> str:
    if not name.isprintable():
        raise InexpressibleError(f"Flink cannot quote the name {name!r}. Rename it.")
    return "`" + name.replace("`", "``") + "`"


def text(value: str) -> str:
    """A literal in printable ASCII, so that no terminal, encoding or script splitter changes it."""
    doubled = value.replace("'", "''")
    if value.isascii() and value.isprintable():
        return f"'{doubled}'"
    units = doubled.encode("utf-16-be")
    codes = (int.from_bytes(units[at : at + 2]) for at in range(0, len(units), 2))
    escaped = (chr(c) if 32 <= c < 127 and chr(c) != "\\" else f"\\{c:04X}" for c in codes)
    return f"U&'{''.join(escaped)}'"


def number(value: float) -> str:
    """Without an exponent, Flink would compute in decimals or whole numbers."""
    if not math.isfinite(value):
        raise InexpressibleError("Flink has no literal for an infinite number.")
    digits = repr(float(value)).upper()
    digits = digits if "E" in digits else f"{digits.removesuffix('.0')}E0"
    return f"({digits})" if digits.startswith("-") else digits


def null(kind: Type | None) -> str:
    return f"CAST(NULL AS {SQL_TYPES[kind or Type.TEXT]})"


def chained(operator: str, terms: Sequence[str]) -> str:
    """In brackets. A long chain is split in halves, or it would overflow Flink's stack."""
    if len(terms) > _LONGEST_CHAIN:
        half = len(terms) // 2
        terms = chained(operator, terms[:half]), chained(operator, terms[half:])
    return "(" + f" {operator} ".join(terms) + ")"


def interval(millis: int) -> str:
    seconds, millis = divmod(millis, 1000)
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    clock = f"{hours:02}:{minutes:02}:{seconds:02}.{millis:03}"
    return f"INTERVAL '{days} {clock}' DAY({max(2, len(str(days)))}) TO SECOND(3)"
