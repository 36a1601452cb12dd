"""Reading CSV. Polars reads regular blocks; the csv module reads the rest and finds the faults.

A protected cell can decide which of the two reads a block, so both must give the same rows.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from patternveil.errors import InputError
from patternveil.events.alignment import TEXT_LINE, below_title, is_as_released
from patternveil.events.doubts import note_a_time_of_day
from patternveil.events.formulas import unguard
from patternveil.events.frames import in_pieces, with_origin
from patternveil.events.headers import HEAD_LINES, head_of, headerless_layout, text_layout
from patternveil.events.layouts import DATED, Layout, folded_names, is_filler
from patternveil.events.notes import note
from patternveil.events.regularity import regularity
from patternveil.events.rownames import row_names
from patternveil.events.schema import FILE, LINE, PADDING, Stream
from patternveil.events.separators import SEPARATOR_ADVICE, cells_of
from patternveil.events.sources import BLOCK_BYTES, CUT_OFF, ZLIB_STARTS, UnfinishedLine

if TYPE_CHECKING:
    from _csv import Reader


class WidthError(InputError):
    """A row has so many `fields`, where the table has another `width`."""

    fields = width = 0
    is_dated = True


@dataclass(frozen=True)
class RegularLines:
    """Lines that each hold one row of the right width, not yet parsed."""

    content: bytes
    height: int
    is_padded: bool
    layout: Layout
    name: str
    first_line: int


def read_delimited(
    blocks: Iterator[bytes], name: str, stream: Stream, wanted: Sequence[str]
) -> Iterator[RegularLines | pl.DataFrame]:
    """The wanted columns as text. A row of the wrong width is an error, as its cells have slid."""
    first, above = next(blocks, b""), 0
    opening = TEXT_LINE.match(first) if stream.is_laid_out else None
    if opening and not is_as_released(opening[0].decode(), stream, wanted):
        blocks = below_title(chain([first], blocks), name, stream, wanted)
        first, above = next(blocks, b""), stream.title_lines or 0
    if not first or first.isspace():
        return
    stream, head = stream.with_tabs, head_of(first, 1)
    layout = head and headerless_layout(head[0], f"{name}, line {above + 1}", stream, wanted)
    if not layout:
        head = head_of(first)
        if len(head) < HEAD_LINES and (second := next(blocks, None)):
            head, blocks = head_of(first + second), chain([second], blocks)
        layout = text_layout(head, name, stream, wanted, above)
    before_rows = "".join(head[: layout.lines_before_rows]).encode()
    line = len(TEXT_LINE.findall(before_rows)) + above + 1
    if len(before_rows) > len(first):
        first += next(blocks)
    blocks = filter(None, chain([first[len(before_rows) :] if before_rows else first], blocks))
    if not layout.is_declared:
        header = head[layout.lines_before_rows - 1]
        layout, blocks = _past_row_names(blocks, layout, header, name, line, stream)
    if start := next(blocks, None):
        note_a_time_of_day(first_events(start, layout), name, stream)
        blocks = _noting_a_short_time(chain([start], blocks), layout, name, stream)
        yield from rows_in(blocks, layout, name, line)


def first_events(block: bytes, layout: Layout) -> Iterator[dict[str, str]]:
    """For a look at their times of day. As files may be many, most give none after a glance."""
    first = TEXT_LINE.match(block)
    is_event = first and not layout.drops_timeless and first[0][:1] not in b"-=\r\n"
    if first and is_event and not _clock_field(layout.separator).search(first[0]):
        return
    for line in islice(TEXT_LINE.finditer(block), HEAD_LINES):
        if layout.holds_event(cells := cells_of(line[0].decode(), layout.separator)):
            yield dict(zip(layout.header, cells[layout.width - len(layout.header) :], strict=False))


@cache
def _clock_field(separator: str) -> re.Pattern[bytes]:
    edge = re.escape(separator.encode())
    return re.compile(rb'(?m)(?:^|%b)[ "]*(?:1[89]..-..-..[ T])?[0-9]{1,2}(?::..|\...\.)' % edge)


def _past_row_names(
    blocks: Iterator[bytes], layout: Layout, header: str, name: str, line: int, stream: Stream
) -> tuple[Layout, Iterator[bytes]]:
    """The layout that the first row shows, and the blocks from their start."""
    seen: list[bytes] = []
    record: list[str] = []

    def lines() -> Iterator[str]:
        for block in blocks:
            seen.append(block)
            for found in TEXT_LINE.finditer(block):
                record.append(found[0].decode())
                yield record[-1]

    with suppress(csv.Error):
        for cells in csv_rows(lines(), layout):
            if not is_filler(cells) and folded_names(cells) != layout.header:
                found = row_names(layout, header, record[0], cells, stream, f"{name}, line {line}")
                return found.applied(layout), chain(seen, blocks)
            line += len(record)
            record.clear()
    return layout, chain(seen, blocks)


def csv_rows(lines: Iterable[str], layout: Layout) -> "Reader":
    separator = layout.separator
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=True)


def rows_in(
    blocks: Iterator[bytes], layout: Layout, name: str, line: int
) -> Iterator[RegularLines | pl.DataFrame]:
    """The rows of blocks that lie below any header, and start at the given line."""
    for block in blocks:
        if regular := regularity(block, layout):
            yield RegularLines(block, *regular, layout, name, line)
            line += regular.height
        elif b'"' in block:
            # A quoted field may go on in the next block.
            yield from _read_carefully(chain([block], blocks), layout, name, line)
        else:
            yield from _read_carefully([block], layout, name, line)
            line += len(TEXT_LINE.findall(block)) if b"\r" in block else block.count(b"\n")


def _noting_a_short_time(
    blocks: Iterator[bytes], layout: Layout, name: str, stream: Stream
) -> Iterator[bytes]:
    """A line that is cut within its last field has all its fields, and a time may still parse."""
    before, time = b"", layout.positions.get(stream.time_of_day or "", layout.time)
    for block in blocks:
        if isinstance(block, UnfinishedLine) and time == layout.width - 1:
            lines = before[before.rfind(b"\n", 0, -1) + 1 :], block
            earlier, last = (cells_of(line.decode(), layout.separator) for line in lines)
            if len(earlier) == len(last) == layout.width and len(last[-1]) < len(earlier[-1]):
                note(f"{name}: the last line's time, {last[-1][:80]!r}, is short. {CUT_OFF}")
        yield (before := block)


def parsed(parts: Iterable[RegularLines | pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Parse regular lines. Small files are parsed together, since each call to Polars is dear."""
    waiting: list[RegularLines] = []
    size = 0
    for part in parts:
        if waiting and (isinstance(part, pl.DataFrame) or part.layout != waiting[0].layout):
            yield from _parse_together(waiting)
            waiting, size = [], 0
        if isinstance(part, pl.DataFrame):
            yield part
            continue
        waiting.append(part)
        size += len(part.content)
        if size >= BLOCK_BYTES // 2:
            yield from _parse_together(waiting)
            waiting, size = [], 0
    if waiting:
        yield from _parse_together(waiting)


def _parse_together(parts: list[RegularLines]) -> Iterator[pl.DataFrame]:
    layout, content = parts[0].layout, b"".join(part.content for part in parts)
    heights = [part.height for part in parts]
    rows = _read_quickly(content, layout)
    if rows.height == sum(heights):
        rows.columns = list(layout.positions)
        rows = cleaned(rows, rows.columns, any(part.is_padded for part in parts), b"'" in content)
    if rows.height != sum(heights) or not _are_all_events(rows, layout):
        for part in parts:
            yield from _read_carefully([part.content], layout, part.name, part.first_line)
        return
    if len(parts) == 1:
        yield with_origin(rows, parts[0].name, parts[0].first_line)
        return
    names = pl.Series(FILE, [part.name for part in parts], dtype=pl.Categorical)
    lines = [np.arange(part.first_line, part.first_line + part.height) for part in parts]
    yield rows.with_columns(
        names.gather(np.repeat(np.arange(len(parts), dtype=np.uint32), heights)),
        pl.Series(LINE, np.concatenate(lines)),
    )


def _read_quickly(content: bytes, layout: Layout) -> pl.DataFrame:
    """Empty if Polars cannot read it."""
    if not content.startswith(ZLIB_STARTS):
        with suppress(pl.exceptions.PolarsError):
            return pl.read_csv(
                content,
                has_header=False,
                separator=layout.separator,
                infer_schema=False,
                columns=list(layout.positions.values()),
            ).rechunk()  # Once, and not anew in each later step.
    return pl.DataFrame()


def _are_all_events(rows: pl.DataFrame, layout: Layout) -> bool:
    """False if a row may be empty or a header, as its time does not look like one."""
    times = rows.to_series(list(layout.positions.values()).index(layout.time))
    if times.has_nulls():
        return False
    if layout.is_presumed and not times.str.contains(DATED.pattern).all():
        return False
    doubtful = times.filter(~times.is_between(pl.lit("0"), pl.lit(":"), closed="left"))
    return doubtful.is_empty() or doubtful.str.contains(r"\d\d:\d\d|\d{4}|^-\d").all()


def _read_carefully(
    blocks: Iterable[bytes], layout: Layout, name: str, first_line: int
) -> Iterator[pl.DataFrame]:
    pieces = in_pieces(_records(blocks, layout, name, first_line), list(layout.positions), name)
    return (cleaned(rows, layout.positions) for rows in pieces)


def _records(
    blocks: Iterable[bytes], layout: Layout, name: str, first_line: int
) -> Iterator[list[str | int]]:
    is_unfinished = False

    def lines() -> Iterator[str]:
        nonlocal is_unfinished
        for block in blocks:
            is_unfinished = isinstance(block, UnfinishedLine)
            split = TEXT_LINE.findall(block) if b"\r" in block else io.BytesIO(block)
            yield from map(bytes.decode, split)

    reader = csv_rows(lines(), layout)
    positions = list(layout.positions.values())
    line = first_line
    try:
        for cells in reader:
            if not is_filler(cells) and not layout.is_header(cells, name, line):
                if fault := layout.fault(cells):
                    mend = _mend(cells, layout, is_unfinished)
                    misfit = WidthError(f"{name}, line {line}: {fault} {mend}".rstrip())
                    misfit.fields, misfit.width = len(cells), layout.width
                    misfit.is_dated = not layout.is_no_event(cells)
                    raise misfit
                if len(cells) < layout.width:
                    cells = layout.filled(cells)
                yield [*(cells[position] for position in positions), line]
            line = first_line + reader.line_num
    except csv.Error as error:
        cause = f"{error}. Check the line's quotes."
        if "limit" in str(error):
            cause = (
                f"a field is longer than the limit of {csv.field_size_limit():,} characters. "
                "Shorten it, or check for a quote that is never closed."
            )
        elif is_unfinished and line == first_line + reader.line_num - 1:
            cause = f"{error}. {CUT_OFF}"
        raise InputError(f"{name}, line {line}: {cause}") from None


def _mend(cells: Sequence[str], layout: Layout, is_unfinished: bool) -> str:
    if is_unfinished and len(cells) < layout.width:
        return CUT_OFF
    if len(cells) >= layout.width and not "".join(cells[layout.width :]).strip():
        return ""
    mend = f"Mend the line, and quote any value that holds {layout.separator!r}."
    if layout.is_no_event(cells):
        mend += ' If it is no event, set timeless_rows = "drop" under [stream].'
    elif 1 < len(cells) < layout.width:
        mend += f" If rows lack only last cells, set short_rows = [{len(cells)}] under [stream]."
    if layout.is_declared:
        title = "If a title stands above the events, set title_lines."
        return f"{mend} {title} If the file has another separator, {SEPARATOR_ADVICE}"
    is_one_longer = len(cells) == len(layout.header) + 1 > layout.width
    if is_one_longer and not DATED.search(cells[layout.time]):
        return f"{mend} If each row starts with a row name, set row_names = true under [stream]."
    return mend


def cleaned(
    rows: pl.DataFrame, columns: Iterable[str], is_padded: bool = True, has_guards: bool = True
) -> pl.DataFrame:
    """Cells without padding and without formula guards."""
    cells = [pl.col(name) for name in columns]
    if is_padded:
        rows = rows.with_columns(cell.str.strip_chars(PADDING) for cell in cells)
    if has_guards:
        rows = rows.with_columns(unguard(cell).str.strip_chars_start(PADDING) for cell in cells)
    return rows
