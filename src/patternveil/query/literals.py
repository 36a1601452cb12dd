"""What the text of a timestamp and of a pattern for texts stands for."""

from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl

from patternveil.events.durations import to_micros
from patternveil.query.syntax import Expression, Like, Literal, Timestamp

_LONGEST_PATTERN = 1000


def instant_of(timestamp: Timestamp, timezone: str) -> int:
    """Microseconds since the Unix epoch."""
    try:
        instant = datetime.fromisoformat(timestamp.text)
    except ValueError:
        cause = f"{timestamp.text!r} is no time. Write it like '2024-05-17 08:30:00'."
        raise timestamp.error(cause) from None
    return to_micros(instant if instant.tzinfo else instant.replace(tzinfo=ZoneInfo(timezone)))


def regex_of(like: Like) -> str:
    """The regular expression, in the dialect of Polars, that accepts the same texts."""
    wildcards = {-1: ".", -2: ".*"}
    parts = (wildcards.get(each) or f"\\x{{{each:x}}}" for each in letters_of(like, *wildcards))
    return f"(?s)^{''.join(parts)}$"


def letters_of(like: Like, any_one: int, any_run: int) -> list[int]:
    """The pattern's code points, with these negative numbers for its wildcards."""
    if like.escape is not None and len(like.escape) != 1:
        raise like.error("ESCAPE takes exactly one character.")
    if len(like.pattern) > _LONGEST_PATTERN:
        raise like.error("a LIKE pattern has at most 1,000 characters.")
    parts = []
    characters = iter(like.pattern)
    for character in characters:
        wildcard = {"%": any_run, "_": any_one}.get(character)
        if character == like.escape:
            character, wildcard = next(characters, ""), None
            if character not in ("%", "_", like.escape):
                raise like.error("the escape character must be followed by %, _ or itself.")
        parts.append(wildcard or ord(character))
    return parts


def check_regex(pattern: Expression) -> None:
    """One from the data could be invalid, and no value may raise an error."""
    text = pattern.value if isinstance(pattern, Literal) else None
    if not isinstance(text, str) or len(text) > _LONGEST_PATTERN:
        raise pattern.error("REGEXP_LIKE takes a constant pattern of at most 1,000 characters.")
    try:
        pl.Series([""]).str.contains(text)
    except pl.exceptions.PolarsError:
        raise pattern.error(
            "this is no regular expression, or it has what is not supported: look-around, "
            "back-references, or very large counts."
        ) from None
