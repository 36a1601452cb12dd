"""Durations and instants as whole microseconds, the unit of all time inside Patternveil."""

import re
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer

from patternveil.errors import InputError

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)

_UNITS = (
    (604_800_000_000, "w", "week"),
    (86_400_000_000, "d", "day"),
    (3_600_000_000, "h", "hour"),
    (60_000_000, "m", "minute"),
    (1_000_000, "s", "second"),
    (1_000, "ms", "millisecond"),
    (1, "us", "microsecond"),
)
UNIT_LENGTHS = {
    spelling: length for length, short, name in _UNITS for spelling in (short, name, f"{name}s")
} | {"min": 60_000_000, "sec": 1_000_000}
MAX_DURATION = 1000 * 366 * UNIT_LENGTHS["day"]
_PART = r"\s*(\d{1,20}(?:\.\d{1,20})?)\s*([a-z]+)\s*"


def parse_duration(duration: object) -> int:
    """Microseconds in a timedelta, or in text such as "90s", "1h30m" or "2 days"."""
    length = Fraction(-1)
    if isinstance(duration, timedelta):
        length = Fraction(duration // MICROSECOND)
    elif isinstance(duration, str) and re.fullmatch(f"(?>{_PART})+", duration.lower()):
        parts = re.findall(_PART, duration.lower())
        if all(unit in UNIT_LENGTHS for _, unit in parts):
            length = Fraction(sum(Fraction(count) * UNIT_LENGTHS[unit] for count, unit in parts))
    if length.denominator != 1 or not 0 <= length <= MAX_DURATION:
        raise InputError(
            f"{duration!r} is not a duration in whole microseconds, up to a thousand years. "
            'Write it like "30s", "10m", "2h" or "1d".'
        )
    return int(length)


def _in_largest_unit(length: int) -> tuple[int, str, str]:
    size, short, name = next(unit for unit in _UNITS[1:] if length % unit[0] == 0)
    return length // size, short, name


def format_duration(length: int) -> str:
    """The short spelling, such as "90m"."""
    count, short, _ = _in_largest_unit(length)
    return f"{count}{short}"


def describe_duration(length: int) -> str:
    """The spelling for a sentence, such as "90 minutes"."""
    count, _, name = _in_largest_unit(length)
    return f"{count} {name}{'' if count == 1 else 's'}"


def to_micros(instant: datetime) -> int:
    return (instant - EPOCH) // MICROSECOND


def from_micros(micros: int) -> datetime:
    return EPOCH + micros * MICROSECOND


Duration = Annotated[int, BeforeValidator(parse_duration), PlainSerializer(format_duration)]
