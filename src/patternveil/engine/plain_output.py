"""A short cut for writing matches as CSV, if each column holds times or texts that repeat.

Texts that need quotes or a guard are left to the general writer. A test holds the two equal.
"""

from collections.abc import Iterable
from typing import BinaryIO, NamedTuple

import numpy as np
import polars as pl

from patternveil.documents import StrPath
from patternveil.engine.factorizing import factorize
from patternveil.engine.loop.compiling import switch
from patternveil.engine.loop.joining import BLANK, LONGEST_CLOCK, SPARE_BYTES, join
from patternveil.engine.loop.layout import Integers
from patternveil.events.formulas import may_need_guards
from patternveil.events.spelling import clocks_of_a_day, from_first_date
from patternveil.events.writing import write_csv, write_frames_by

# Few, so that the last are soon written.
_BATCH_ROWS = 100_000
_LEAST_REPEATS = 8
# Room is set aside for a column's longest text in every row.
_LONGEST_TEXT = 200


class _Column(NamedTuple):
    cells: Integers
    texts: list[bytes]
    is_time: bool


def write_plainly(frames: Iterable[pl.DataFrame], path: StrPath) -> int:
    """As `write_frames`."""
    return write_frames_by(_write_csv, _BATCH_ROWS, frames, path)


def _write_csv(batch: pl.DataFrame, file: BinaryIO, separator: str, with_header: bool) -> None:
    may_be_plain = switch.is_on and all(each in (pl.String, pl.Datetime) for each in batch.dtypes)
    columns = [_coded(each, separator) for each in batch] if may_be_plain else []
    if len(plain := [each for each in columns if each]) < batch.width:
        write_csv(batch, file, separator, with_header)
        return
    if with_header:
        write_csv(batch.clear(), file, separator, with_header)
    texts = [text for column in plain for text in column.texts]
    firsts = np.cumsum([0, *(len(column.texts) for column in plain[:-1])])
    width = sum(max(map(len, each.texts)) + each.is_time * LONGEST_CLOCK + 1 for each in plain)
    lines = np.empty(batch.height * width + SPARE_BYTES, np.uint8)
    size = join(
        np.array([column.cells for column in plain], np.int64),
        np.column_stack([[column.is_time for column in plain], firsts]),
        np.frombuffer(b"".join(texts) + bytes(SPARE_BYTES), np.uint8),
        np.cumsum([0, *map(len, texts)]),
        clocks_of_a_day().view(np.int64),
        lines,
        ord(separator),
    )
    file.write(lines[:size].data)
    file.flush()  # Polars writes past the buffer.


def _coded(cells: pl.Series, separator: str) -> _Column | None:
    if cells.dtype == pl.Datetime:
        if not (dated := from_first_date(cells)):
            return None
        codes, texts = dated[0], dated[1].tolist()
    else:
        numbers, distinct = factorize(cells.fill_null("") if cells.has_nulls() else cells)
        if not 0 < len(distinct) <= len(cells) // _LEAST_REPEATS:
            return None
        needs_quotes = not set("".join(distinct)).isdisjoint('"\r\n' + separator)
        if needs_quotes or max(map(len, distinct)) > _LONGEST_TEXT:
            return None
        if may_need_guards(pl.Series([*filter(None, distinct)], dtype=pl.String)):
            return None
        codes, texts = numbers.astype(np.int64), [each.encode() or b'""' for each in distinct]
    if cells.has_nulls():
        codes[cells.is_null().to_numpy()] = BLANK
    return _Column(codes, texts, cells.dtype == pl.Datetime)
