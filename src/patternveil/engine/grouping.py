"""Finding the partition of each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from patternveil.engine.codebook import factorize
from patternveil.engine.loop.layout import Integers
from patternveil.engine.loop.records import Codes, survey
from patternveil.events.schema import PADDING, Stream
from patternveil.events.values import as_text


@dataclass(frozen=True)
class Grouping:
    """A code for each row of a typed frame; and by code, the partition's name, rows and times."""

    codes: Codes
    names: pl.Series
    counts: Integers
    first_times: Integers
    last_times: Integers
    is_in_order: bool

    @classmethod
    def of(cls, rows: pl.DataFrame, keys: Sequence[str], stream: Stream) -> Self:
        if not keys:
            codes, names = np.zeros(rows.height, np.uint32), pl.Series([""])
        elif len(keys) == 1:
            codes, names = _coded(rows[keys[0]], keys[0] == stream.subject)
        else:
            codes, names = _coded(_joined(rows, keys, stream), is_subject=False)
        counts, first, last = np.zeros((3, len(names)), np.int64)
        is_in_order = survey(codes, times_of(rows, stream), counts, first, last)
        return cls(codes, names, counts, first, last, is_in_order)


def times_of(rows: pl.DataFrame, stream: Stream) -> Integers:
    return rows[stream.time].to_physical().to_numpy()


def as_subjects(cells: pl.Series) -> pl.Series:
    return as_text(cells).str.strip_chars(PADDING).fill_null("")


def _name(cells: pl.Series, is_subject: bool) -> pl.Series:
    return as_subjects(cells) if is_subject else as_text(cells).fill_null("")


def _joined(rows: pl.DataFrame, keys: Sequence[str], stream: Stream) -> pl.Series:
    """The keys with | between them, and a backslash before any | or backslash of their own."""
    parts = pl.DataFrame([_name(rows[key], key == stream.subject) for key in keys])
    escaped = pl.all().str.replace_all(r"[|\\]", r"\$0")
    return parts.select(pl.concat_str(escaped, separator="|")).to_series()


def _coded(cells: pl.Series, is_subject: bool) -> tuple[Codes, pl.Series]:
    codes, distinct = _by_offset(cells) or factorize(as_text(cells).fill_null(""))
    names = _name(distinct, is_subject)
    if distinct.dtype == pl.String and not names.equals(distinct):
        merged, names = factorize(names)
        codes = merged.gather(codes)
    return codes.to_numpy(), names


def _by_offset(cells: pl.Series) -> tuple[pl.Series, pl.Series] | None:
    """Codes without hashing, for keys that are already small numbers. Some codes may be unused."""
    if cells.has_nulls() or not (cells.dtype.is_integer() or cells.dtype == pl.Enum):
        return None
    numbers = cells.to_physical()
    low, high = numbers.min(), numbers.max()
    assert isinstance(low, int) and isinstance(high, int)
    if low < 0 or high >= 1 << 62 or high - low > len(cells) // 16:
        return None
    codes = (numbers - low if low else numbers).cast(pl.UInt32, wrap_numerical=True)
    if isinstance(cells.dtype, pl.Enum):
        return codes, cells.dtype.categories[low : high + 1]
    return codes, pl.int_range(low, high + 1, eager=True)
