"""What the text of a timestamp and of a LIKE pattern stands for."""

from datetime import datetime
from zoneinfo import ZoneInfo

from patternveil.events.durations import to_micros
from patternveil.query.syntax import Like, Timestamp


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
    if len(like.pattern) > 1000:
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
