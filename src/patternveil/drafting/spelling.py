"""Writing TOML and queries in which text from a user's file stays text."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from datetime import date, time

from patternveil.query.printing import format_expression, format_name
from patternveil.query.syntax import Literal

WIDTH = 96

_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\t": "\\t"}


class Lines(tuple[str, ...]):
    """Text of several lines, such as a query. A line break within one of them is escaped."""

    def __str__(self) -> str:
        return "".join(f"{line}\n" for line in self)


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(c, c if c.isprintable() else f"\\U{ord(c):08x}") for c in text)


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_value(value: object) -> str:
    match value:
        case str():
            return '"' + _escaped(value).replace('"', '\\"') + '"'
        case Lines():
            body = re.sub(r'"(?="")', r'\\"', str(Lines(map(_escaped, value))))
            return f'"""\n{body}"""'
        case bool():
            return str(value).lower()
        case float():
            return repr(value).removesuffix(".0")
        case date() | time():
            return value.isoformat()
        case Mapping():
            return f"{{{', '.join(assignment(*item) for item in value.items())}}}"
        case Sequence():
            return _array([toml_value(each) for each in value])
    return str(value)


def _array(items: list[str]) -> str:
    if len(in_one_line := f"[{', '.join(items)}]") <= WIDTH - 16:
        return in_one_line
    lines = [" "]
    for item in items:
        if len(lines[-1]) + len(item) > WIDTH - 8 and lines[-1].strip():
            lines.append(" ")
        lines[-1] += f" {item},"
    return "\n".join(["[", *lines, "]"])


def assignment(key: str, value: object) -> str:
    return f"{toml_key(key)} = {toml_value(value)}"


def heading(*path: str) -> str:
    return f"[{'.'.join(map(toml_key, path))}]"


def table(path: Sequence[str], keys: Mapping[str, object], remarks: Sequence[str] = ()) -> str:
    assignments = (assignment(*item) for item in keys.items())
    return "\n".join([*map(comment, remarks), heading(*path), *assignments])


def comment(text: str) -> str:
    return wrapped(text, "# ")


def wrapped(text: str, indent: str = "", first: str | None = None) -> str:
    return textwrap.fill(
        "".join(each if each.isprintable() else " " for each in text),
        WIDTH,
        initial_indent=indent if first is None else first,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def is_among(column: str, values: Sequence[str]) -> str:
    """The condition that a column holds one of the values."""
    listed = ", ".join(format_expression(Literal(value)) for value in values)
    return f"{format_name(column)} {f'IN ({listed})' if values[1:] else f'= {listed}'}"


def compared(column: str, operator: str, number: float) -> str:
    return f"{format_name(column)} {operator} {toml_value(float(number))}"


def in_area(location: str, area: str) -> str:
    return f"{format_name(location)} IN AREA {format_expression(Literal(area))}"


def query(pattern: str, within: str = "", **conditions: str) -> Lines:
    *others, last = (
        f"{'      ' if number else 'DEFINE'} {variable} AS {condition}"
        for number, (variable, condition) in enumerate(conditions.items())
    )
    window = f" WITHIN {within.upper()}" if within else ""
    return Lines([f"PATTERN ({pattern}){window}", *(f"{line}," for line in others), last])


def identifier(text: str) -> str:
    """A short name for a table, from the text's letters and digits in any script."""
    return "_".join(re.findall(r"[^\W_]+", text.lower()))[:40].strip("_")


def unused(name: str, taken: Sequence[str]) -> str:
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(each for each in (name, *numbered) if each not in taken)
