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
    if like.escape is not None and len(like.escape) != 1:
        raise like.error("ESCAPE takes exactly one character.")
    if len(like.pattern) > 1000:
        raise like.error("a LIKE pattern has at most 1,000 characters.")
    parts = []
    characters = iter(like.pattern)
    for character in characters:
        wildcard = {"%": ".*", "_": "."}.get(character)
        if character == like.escape:
            character, wildcard = next(characters, ""), None
            if character not in ("%", "_", like.escape):
                raise like.error("the escape character must be followed by %, _ or itself.")
        parts.append(wildcard or f"\\x{{{ord(character):x}}}")
    return f"(?s)^{''.join(parts)}$"
