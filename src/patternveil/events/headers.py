"""Finding a table's header and separator, and so where the wanted columns are.

Only the header, the widths of rows and the look of the time cells count. What other cells hold
may be protected, and must not decide how a file is read.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from patternveil.errors import InputError, suggestion
from patternveil.events.formulas import unguard_one
from patternveil.events.frames import find_columns, place_in
from patternveil.events.schema import Stream, fold

SEPARATORS = ",;\t|"
HEAD_LINES = 40
MAX_COLUMNS = 16_384

_SEPARATOR_LINE = re.compile(r'"?sep=([^\w"\r\n])"?[\r\n]*', re.IGNORECASE | re.ASCII)
LOOKS_LIKE_TIME = re.compile(r"\d[-/. ]\w{1,9}[-/. ]\d|\d:\d\d")


@dataclass(frozen=True)
class Layout:
    """`header` has the folded names of all columns, and `time` is the time column's position."""

    header: tuple[str, ...]
    positions: dict[str, int]
    time: int
    lines_before_rows: int
    width: int
    separator: str = ","

    def is_header(self, cells: Sequence[str], name: str, line: int) -> bool:
        """Whether a row repeats the header, as in files that were joined. Refuses another order."""
        has_row_names = self.width > len(self.header)
        at = self.time - has_row_names
        if has_row_names and len(cells) >= self.width:
            return False
        if len(cells) <= at or cells[at][:1].isdigit() or not fold(cells[at]):
            return False
        names = _names(cells)
        if names == self.header:
            return True
        if names[at] in self.header and self.header[at] in names:
            raise InputError(
                f"{place_in(name, line)}: a second header, with other columns than the first. "
                "Give each table as a file of its own."
            )
        return False


def _names(cells: Sequence[str]) -> tuple[str, ...]:
    return tuple(fold(unguard_one(cell)) for cell in cells)


def cells_of(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def separators_of(head: Sequence[str]) -> tuple[str, int]:
    """The possible separators, and how many lines say so: Excel's `sep=;` line leaves one."""
    if head and (told := _SEPARATOR_LINE.fullmatch(head[0])) and told[1].isascii():
        return told[1], 1
    # R's write.table quotes every name, and sets spaces between them.
    is_spaced = bool(head) and re.fullmatch(r'"[^"]*"( "[^"]*")+\s*', head[0])
    return " " if is_spaced else SEPARATORS, 0


def headerless_layout(first: str, stream: Stream, wanted: Sequence[str]) -> Layout | None:
    """The declared layout, if the first line is an event. It is quick, as files may be many."""
    for separator in SEPARATORS if stream.columns else ():
        if _starts_with_event(cells_of(first, separator), stream):
            return _separated(stream, tuple(wanted), separator)
    return None


@lru_cache(maxsize=8)
def _separated(stream: Stream, wanted: tuple[str, ...], separator: str) -> Layout:
    return replace(declared_layout(stream, wanted), separator=separator)


def text_layout(head: Sequence[str], name: str, stream: Stream, wanted: Sequence[str]) -> Layout:
    """From the first lines of a text file. A title may stand above the header."""
    separators, skipped = separators_of(head)
    first = next((line for line in head[skipped:] if line.strip()), "")
    separator = max(separators, key=lambda each: _fit(cells_of(first, each), stream))
    candidates = list(_naming_the_time(head, separators, stream))
    for number, each, cells in candidates:
        if names_all(cells, wanted):
            layout = header_layout(cells, number, f"{name}, line {number}", stream, wanted)
            return _past_row_names(replace(layout, separator=each), head[number:])
    if stream.columns is not None and not candidates:
        return replace(declared_layout(stream, wanted, skipped), separator=separator)
    if candidates:
        number, _, cells = max(candidates, key=lambda candidate: len(candidate[2]))
        header_layout(cells, number, f"{name}, line {number}", stream, wanted)
    rows = (max((cells_of(line, each) for each in separators), key=len) for line in head)
    raise no_header_error(list(rows), f"{name}, line", stream)


def _naming_the_time(
    head: Sequence[str], separators: str, stream: Stream
) -> Iterator[tuple[int, str, list[str]]]:
    word = max(fold(stream.time).split('"'), key=len)
    for number, line in enumerate(head, start=1):
        if word in fold(line):
            splits = [(separator, cells_of(line, separator)) for separator in separators]
            for separator, cells in sorted(splits, key=lambda split: -len(split[1])):
                if names_all(cells, [stream.time]):
                    yield number, separator, cells


def names_all(cells: Sequence[str], wanted: Sequence[str]) -> bool:
    return set(map(fold, wanted)) <= set(_names(cells))


def _starts_with_event(cells: Sequence[str], stream: Stream) -> bool:
    """Whether the row has the declared columns, and a time in its place."""
    if stream.columns is None or len(cells) != len(stream.columns):
        return False
    time = cells[find_columns([stream.time], stream.columns, "[stream] columns")[0]]
    return not re.search(r"[;\t|]", time) and bool(
        LOOKS_LIKE_TIME.search(time) or time[:1].isdigit()
    )


def _fit(cells: Sequence[str], stream: Stream) -> tuple[bool, int]:
    return _starts_with_event(cells, stream), len(cells)


def header_layout(
    cells: Sequence[str], lines: int, place: str, stream: Stream, wanted: Sequence[str]
) -> Layout:
    if len(cells) > MAX_COLUMNS:
        raise InputError(f"{place}: more columns than the limit of {MAX_COLUMNS:,}.")
    found = find_columns(wanted, [unguard_one(cell) for cell in cells], place)
    positions = dict(zip(wanted, found, strict=True))
    return Layout(_names(cells), positions, positions[stream.time], lines, len(cells))


def declared_layout(stream: Stream, wanted: Sequence[str], lines: int = 0) -> Layout:
    return header_layout(stream.columns or (), lines, "[stream] columns", stream, wanted)


def no_header_error(rows: Sequence[Sequence[str]], place: str, stream: Stream) -> InputError:
    """Blames the first of the fullest rows, which is likeliest to be the header."""
    at = max(range(len(rows)), key=lambda at: sum(map(bool, rows[at])))
    names = [cell[:80] for cell in rows[at][:MAX_COLUMNS]]
    return InputError(
        f"{place} {at + 1}: there is no column {stream.time!r}. {suggestion(stream.time, names)} "
        "If the file has no header, list its columns under [stream]: columns = [...]."
    )


def _past_row_names(layout: Layout, lines: Sequence[str]) -> Layout:
    """R writes row names as a first field that the header lacks. Others end rows with a separator.

    A last cell that is blank fits both, so where the times stand comes first.
    """
    rows = [(line, cells_of(line, layout.separator)) for line in lines if line.strip()]
    longer = [(line, cells) for line, cells in rows if len(cells) == layout.width + 1]
    if 2 * len(longer) <= len(rows):
        return layout
    here, beyond = (
        any(LOOKS_LIKE_TIME.search(cells[at]) for _, cells in longer)
        for at in (layout.time, layout.time + 1)
    )
    has_row_names = beyond
    if here == beyond:
        has_row_names = any(
            cells[-1].strip() or re.match(r'"\d+".[^"]', line) for line, cells in longer
        )
    if not has_row_names:
        return layout
    positions = {name: at + 1 for name, at in layout.positions.items()}
    return replace(layout, positions=positions, time=layout.time + 1, width=layout.width + 1)
