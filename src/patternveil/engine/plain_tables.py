"""A short cut for large CSV files without quotes, whose times are in ISO 8601.

One compiled pass splits and types them. A header and each distinct text still go through the
general reader's code, and at any doubt that reader starts over, so it alone finds faults. Since
cells decide the way taken, this is for the matcher only, which hides nothing.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from patternveil.engine import plain_lines
from patternveil.engine.compiled import Compiled
from patternveil.engine.head_start import HeadStart
from patternveil.engine.loop.compiling import switch
from patternveil.engine.loop.splitting import NUMBER, TEXT, TIME, UNUSED
from patternveil.engine.plain_lines import SEPARATORS, Kinds, NotPlainError, Span, Split
from patternveil.errors import InputError
from patternveil.events.delimited import RegularLines, cleaned, read_delimited
from patternveil.events.formats import format_of, input_format
from patternveil.events.frames import wanted_columns, with_blanks
from patternveil.events.headers import HEAD_LINES
from patternveil.events.layouts import Layout
from patternveil.events.schema import Stream
from patternveil.events.sources import Progress
from patternveil.events.threads import mapped_ahead
from patternveil.events.times import as_instants
from patternveil.query.targets import Targets

# Among texts between line feeds: one that is empty or padded, or may have a guard.
_UNTIDY = re.compile(r"\n[\s']|\s\n")


class Table(NamedTuple):
    rows: Span
    layout: Layout


def plain_tables(names: Sequence[str], targets: Targets) -> list[Table]:
    """The rows of each file, if all look plain at their start. Otherwise none."""
    stream, columns = targets.stream, targets.columns
    is_special = stream.derives or stream.is_laid_out or stream.time_format or stream.nanoseconds
    is_utf8 = codecs.lookup(stream.encoding or "utf-8").name in ("utf-8", "utf-8-sig")
    if is_special or not is_utf8:
        return []
    try:
        return [_rows_of(name, stream, wanted_columns(stream, columns)) for name in names]
    except (NotPlainError, InputError, OSError, UnicodeError):
        return []


def _rows_of(name: str, stream: Stream, wanted: Sequence[str]) -> Table:
    path = Path(name)
    size = path.stat().st_size
    if size < max(plain_lines.LEAST_FILE_BYTES, 1) or format_of(name) != "csv":
        raise NotPlainError
    with path.open("rb") as file:
        head = file.read(plain_lines.HEAD_BYTES)
        file.seek(size - 1)
        is_finished = file.read(1) == b"\n"
    head = head[: head.rfind(b"\n") + 1]
    if b"\0" in head or input_format(name, head, stream.may_start_with_value) != "csv":
        raise NotPlainError
    head.decode()
    match list(read_delimited(iter([head.removeprefix(codecs.BOM_UTF8)]), name, stream, wanted)):
        case [RegularLines(content, height, _, layout)] if height > HEAD_LINES:
            may_be_cut = stream.unfinished_line == "drop" or layout.time == layout.width - 1
            if layout.separator in SEPARATORS and (is_finished or not may_be_cut):
                rows = Span(path, layout.separator, len(head) - len(content), size)
                return Table(rows, layout)
    raise NotPlainError


def read_plain(
    tables: Sequence[Table], compiled: Compiled, progress: Progress, head: HeadStart
) -> Iterator[pl.DataFrame]:
    """Typed frames, in which the subject and the columns that are only tested are Enums."""
    switch.turn_on()

    def read(piece: Table) -> tuple[pl.DataFrame, int]:
        rows, layout = piece
        cells = head.split(rows, _kinds(layout, compiled))
        return _typed(cells, layout, compiled), rows.stop - rows.start

    progress(sum(rows.start for rows, _ in tables))
    pieces = (Table(piece, layout) for rows, layout in tables for piece in rows.pieces())
    try:
        for rows, size in mapped_ahead(read, pieces):
            progress(size)
            yield rows
    except (InputError, OSError, UnicodeError):
        raise NotPlainError from None


def _kinds(layout: Layout, compiled: Compiled) -> Kinds:
    stream, kinds = compiled.stream, [UNUSED] * layout.width
    has_plain_numbers = not (stream.missing or stream.thousands)
    for name, position in layout.positions.items():
        kinds[position] = NUMBER if has_plain_numbers and compiled.columns.is_number(name) else TEXT
    kinds[layout.time] = TIME
    if len(kinds) - kinds.count(UNUSED) < len(layout.positions):
        raise NotPlainError
    return tuple(kinds)


def _typed(cells: Split, layout: Layout, compiled: Compiled) -> pl.DataFrame:
    stream = compiled.stream
    is_read = any(stream.subject in each.query.columns for each in compiled.programs.values())
    enums = compiled.only_tested if is_read else {*compiled.only_tested, stream.subject}

    def column(name: str, position: int) -> pl.Series:
        if position in cells.numbers:
            return pl.Series(name, cells.numbers[position], nan_to_null=True)
        if position in cells.texts:
            codes, found = cells.texts[position]
            distinct = pl.Series(name, found, pl.String)
            if stream.missing or _UNTIDY.search("\n".join(["", *found, ""])):
                distinct = _tidy(distinct, stream)
            return compiled.columns.of_distinct(distinct, name in enums)[codes]
        stored = pl.Datetime("us", "UTC" if cells.is_zoned else None)
        times = as_instants(pl.Series(name, cells.times).cast(stored), stream)
        if times.has_nulls():
            raise NotPlainError
        return times

    return pl.DataFrame([column(*each) for each in layout.positions.items()])


def _tidy(texts: pl.Series, stream: Stream) -> pl.Series:
    own = stream if texts.name == stream.subject else stream.model_copy(update={"subject": None})
    return with_blanks(cleaned(texts.to_frame(), [texts.name]), own).to_series()
