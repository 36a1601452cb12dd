"""Reading CSV. Polars reads regular blocks; the csv module reads the rest and finds the faults."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice

import numpy as np
import polars as pl

from patternveil.errors import InputError
from patternveil.events.formulas import unguard
from patternveil.events.frames import find_columns, with_origin
from patternveil.events.schema import FILE, LINE, PADDING, Stream, fold
from patternveil.events.sources import BLOCK_BYTES

_SEPARATORS = ",;\t|"
_HEAD_LINES = 20
_CAREFUL_ROWS = 100_000


@dataclass(frozen=True)
class _Layout:
    separator: str
    width: int
    positions: dict[str, int]
    lines_before_rows: int
    is_padded: bool


@dataclass(frozen=True)
class RegularLines:
    """Lines that each hold one row of the right width, not yet parsed."""

    content: bytes
    height: int
    layout: _Layout
    name: str
    first_line: int


def read_delimited(
    blocks: Iterator[bytes], name: str, stream: Stream, wanted: Sequence[str]
) -> Iterator[RegularLines | pl.DataFrame]:
    """The wanted columns as text. A row of the wrong width is an error, as its cells have slid."""
    first = next(blocks, b"")
    if not first or first.isspace():
        return
    head = [line.decode() for line in islice(io.BytesIO(first), 2 * _HEAD_LINES)]
    layout = _find_layout(head, name, stream, wanted)
    line = layout.lines_before_rows + 1
    blocks = chain([first[len("".join(head[: line - 1]).encode()) :]], blocks)
    for block in filter(None, blocks):
        height = _regular_height(block, layout)
        if height is None:
            yield from _read_carefully(chain([block], blocks), layout, name, line)
            return
        yield RegularLines(block, height, layout, name, line)
        line += height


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


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip("\r\n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _find_layout(head: list[str], name: str, stream: Stream, wanted: Sequence[str]) -> _Layout:
    """The header is the first line that names the time column. A title may stand above it."""
    for number, line in enumerate(head[:_HEAD_LINES], start=1):
        if fold(stream.time) not in fold(line):
            continue
        by_width = sorted(_SEPARATORS, key=lambda separator: -len(_cells(line, separator)))
        for separator in by_width:
            header = _cells(line, separator)
            if fold(stream.time) in map(fold, header):
                positions = find_columns(wanted, header, f"{name}, line {number}")
                widths = [len(_cells(row, separator)) for row in head[number:] if row.strip()]
                # R writes row names as a first field that has no name.
                has_row_names = 2 * widths.count(len(header) + 1) > len(widths) and not all(
                    row.rstrip("\r\n").endswith(separator) for row in head[number:] if row.strip()
                )
                return _Layout(
                    separator,
                    len(header) + has_row_names,
                    {n: at + has_row_names for n, at in zip(wanted, positions, strict=True)},
                    number,
                    is_padded=f"{separator} " in line or f" {separator}" in line,
                )
    first_row = next((line for line in head if line.strip()), "")
    separator = max(_SEPARATORS, key=first_row.count)
    if stream.columns is None:
        try:
            find_columns([stream.time], _cells(first_row, separator), f"{name}, line 1")
        except InputError as error:
            hint = "If the file has no header, list its columns under [stream]: columns = [...]."
            raise InputError(f"{error} {hint}") from None
    columns = stream.columns or ()
    fitting = (each for each in _SEPARATORS if len(_cells(first_row, each)) == len(columns))
    positions = find_columns(wanted, columns, "[stream] columns")
    return _Layout(
        next(fitting, separator), len(columns), dict(zip(wanted, positions, strict=True)), 0, False
    )


@cache
def _all_but_punctuation(separator: str) -> bytes:
    return bytes(set(range(256)) - set(f'{separator}"\n'.encode()))


def _regular_height(block: bytes, layout: _Layout) -> int | None:
    """The number of lines, if each is one row of the right width."""
    skeleton = block.translate(None, _all_but_punctuation(layout.separator))
    if b'"' in skeleton:
        if layout.is_padded:
            return None
        skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
    height = len(skeleton) // layout.width
    row = layout.separator.encode() * (layout.width - 1) + b"\n"
    return height if skeleton == row * height else None


def _parse_together(parts: list[RegularLines]) -> Iterator[pl.DataFrame]:
    layout, content = parts[0].layout, b"".join(part.content for part in parts)
    heights = [part.height for part in parts]
    rows = pl.DataFrame()
    with suppress(pl.exceptions.PolarsError):
        rows = pl.read_csv(
            content,
            has_header=False,
            separator=layout.separator,
            infer_schema=False,
            columns=list(layout.positions.values()),
        )
    # Spreadsheets write empty rows as separators alone, which the careful reader passes over.
    if rows.height != sum(heights) or all(column.has_nulls() for column in rows):
        for part in parts:
            yield from _read_carefully([part.content], layout, part.name, part.first_line)
        return
    rows.columns = list(layout.positions)
    names = pl.Series(FILE, [part.name for part in parts], dtype=pl.Categorical)
    lines = [np.arange(part.first_line, part.first_line + part.height) for part in parts]
    rows = rows.with_columns(
        names.gather(np.repeat(np.arange(len(parts), dtype=np.uint32), heights)),
        pl.Series(LINE, np.concatenate(lines)),
    )
    yield _cleaned(rows, layout, has_guards=b"'" in content)


def _read_carefully(
    blocks: Iterable[bytes], layout: _Layout, name: str, first_line: int
) -> Iterator[pl.DataFrame]:
    schema = dict.fromkeys(layout.positions, pl.String) | {LINE: pl.Int64}
    records = _records(blocks, layout, name, first_line)
    while batch := list(islice(records, _CAREFUL_ROWS)):
        rows = pl.DataFrame(batch, schema=schema, orient="row")
        located = with_origin(rows.drop(LINE), name, 0).with_columns(rows[LINE])
        yield _cleaned(located, layout, has_guards=True)


def _records(
    blocks: Iterable[bytes], layout: _Layout, name: str, first_line: int
) -> Iterator[list[str | int]]:
    lines = (line.decode() for block in blocks for line in io.BytesIO(block))
    reader = csv.reader(
        lines, delimiter=layout.separator, skipinitialspace=layout.is_padded, strict=True
    )
    positions = list(layout.positions.values())
    line = first_line
    try:
        for cells in reader:
            if "".join(cells).strip():
                if len(cells) < layout.width or any(cells[layout.width :]):
                    raise InputError(
                        f"{name}, line {line}: {len(cells)} fields where {layout.width} are "
                        f"expected. Mend the line, and quote any value that holds "
                        f"{layout.separator!r}."
                    )
                yield [*(cells[position] for position in positions), line]
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}. Check the line's quotes.") from None


def _cleaned(rows: pl.DataFrame, layout: _Layout, has_guards: bool) -> pl.DataFrame:
    cells = [pl.col(name) for name in layout.positions]
    if layout.is_padded:
        rows = rows.with_columns(cell.str.strip_chars(PADDING) for cell in cells)
    return rows.with_columns(map(unguard, cells)) if has_guards else rows
