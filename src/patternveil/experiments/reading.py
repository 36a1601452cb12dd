"""Reading the tables of published data sets, where a faulty cell stops the study."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from patternveil.errors import InputError
from patternveil.events.datasets import rows_of
from patternveil.events.frames import place
from patternveil.events.schema import Stream
from patternveil.events.values import as_numbers


def read_table(path: Path, columns: Sequence[str], has_header: bool = True) -> pl.DataFrame:
    """These columns as text. A table with no header is a sample, which may end in mid-line."""
    # The readers want a time column, and leave it unread.
    names = None if has_header else tuple(columns)
    stream = Stream(time=columns[0], time_format="epoch_s", columns=names)
    try:
        return pl.concat(rows_of(path, stream, columns[1:]))
    except InputError:
        if has_header:
            raise
    lenient = stream.model_copy(update={"unfinished_line": "drop"})
    return pl.concat(rows_of(path, lenient, columns[1:]))


def numbers_in(rows: pl.DataFrame, column: str) -> pl.Series:
    numbers = as_numbers(rows[column], Stream(time=column))
    refuse(rows, column, ~(numbers.abs() < 1e11))
    return numbers


def refuse(rows: pl.DataFrame, column: str, is_faulty: pl.Series) -> None:
    for row in is_faulty.fill_null(True).arg_true().head(1):
        raise InputError(
            f"{place(rows, row)}: {rows[column][row] or ''!r} cannot be read as {column}. Mend or "
            "remove the line."
        )
