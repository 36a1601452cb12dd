"""Reading xlsx workbooks. Every cell becomes text by itself, so no column's type is inferred."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from functools import partial, reduce

import polars as pl

from patternveil.errors import InputError, suggestion
from patternveil.events.frames import in_pieces
from patternveil.events.headers import (
    HEAD_LINES,
    Layout,
    declared_layout,
    header_layout,
    names_all,
    no_header_error,
)
from patternveil.events.schema import PADDING, Stream, fold
from patternveil.extras import needing_extra

MAX_UNPACKED_BYTES = 1 << 30
MAX_CELLS = 50_000_000


def read_workbook(
    chunks: Iterator[bytes], name: str, stream: Stream, wanted: Sequence[str]
) -> Iterator[pl.DataFrame]:
    sheets = sheets_of(chunks, name, stream.sheet)
    if not sheets:
        return
    titled = [title for title, cells in sheets.items() if _header_row(cells, stream.key_columns)]
    if len(choices := titled or list(sheets)) > 1 and (titled or stream.columns):
        raise InputError(
            f"{name}: several sheets could hold the events. Name one under [stream], such as "
            f"sheet = {choices[0]!r}. {suggestion('', choices)}"
        )
    cells = sheets[choices[0]]
    layout = _layout(cells, name, stream, wanted)
    rows = enumerate(
        cells.slice(layout.lines_before_rows).iter_rows(), layout.lines_before_rows + 1
    )
    records = (
        [*(row[at].strip(PADDING) for at in layout.positions.values()), number]
        for number, row in rows
        if "".join(row).strip() and not layout.is_header(row, name, number)
    )
    yield from in_pieces(records, wanted, name)


def _header_row(cells: pl.DataFrame, wanted: Sequence[str]) -> int | None:
    head = enumerate(cells.head(HEAD_LINES).iter_rows(), start=1)
    return next((number for number, row in head if names_all(row, wanted)), None)


def _layout(cells: pl.DataFrame, name: str, stream: Stream, wanted: Sequence[str]) -> Layout:
    number = _header_row(cells, wanted)
    if not number and stream.columns is not None:
        if cells.width != len(stream.columns):
            raise InputError(
                f"{name}: {cells.width} columns, where [stream] columns has {len(stream.columns)}."
            )
        return declared_layout(stream, wanted)
    if number := number or _header_row(cells, [stream.time]):
        return header_layout(cells.row(number - 1), number, f"{name}, row {number}", stream, wanted)
    raise no_header_error(cells.head(HEAD_LINES).rows(), f"{name}, row", stream)


def sheets_of(chunks: Iterator[bytes], name: str, only: str | None) -> dict[str, pl.DataFrame]:
    """The cells of the sheet `only`, or else of each visible sheet, if it has any."""
    with needing_extra("excel"):
        import fastexcel

    content = io.BytesIO()
    for chunk in chunks:
        if content.write(chunk) and content.tell() > MAX_UNPACKED_BYTES:
            raise _too_large(name)
    try:
        _check_size(zipfile.ZipFile(content), name)
        book = fastexcel.read_excel(content.getvalue())
        titles = [each for each in book.sheet_names if only is None or fold(each) == fold(only)]
        if only is not None and not titles:
            hint = suggestion(only, book.sheet_names)
            raise InputError(f"{name}: there is no sheet {only!r}. {hint}")
        load = partial(book.load_sheet, header_row=None, skip_rows=0)
        sheets = (load(title, dtypes="string") for title in titles)
        return {
            sheet.name: _unrounded(sheet.to_polars(), load(sheet.name, dtypes="float").to_polars())
            for sheet in sheets
            if sheet.height and (only or sheet.visible == "visible")
        }
    except (
        fastexcel.FastExcelError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
    ) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{name}: cannot be read as an xlsx workbook: {cause}.") from None


def _unrounded(texts: pl.DataFrame, numbers: pl.DataFrame) -> pl.DataFrame:
    """As text, fastexcel gives a number only nine decimals."""
    return pl.DataFrame(
        number.cast(pl.String)
        .zip_with((text.cast(pl.Float64, strict=False) != number).fill_null(False), text)
        .fill_null("")
        for text, number in zip(texts, numbers, strict=True)
    )


def _check_size(archive: zipfile.ZipFile, name: str) -> None:
    """A sheet is loaded as a full rectangle, so one far cell of a tiny file could fill memory."""
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise _too_large(name)
    for part in archive.infolist():
        columns, height, rest = {b"A"}, 0, b""
        with archive.open(part) as file:
            for chunk in iter(partial(file.read, 1 << 20), b""):
                cells = re.findall(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d{1,18})""", rest + chunk)
                columns.update(letters.upper() for letters, _ in cells)
                height, rest = max([height, *(int(row) for _, row in cells)]), chunk[-40:]
        last = max(columns, key=lambda letters: (len(letters), letters))[:9]
        if height * reduce(lambda width, letter: 26 * width + letter - 64, last, 0) > MAX_CELLS:
            raise _too_large(name)


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name}: beyond the limits of a workbook, which are 1 GiB unpacked and {MAX_CELLS:,} "
        "cells up to a sheet's last row and column. Save the sheet as CSV."
    )
