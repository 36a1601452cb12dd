"""Times and numbers as Polars would write them, looked up in tables, which is several times faster.

A column's cells decide whether tables are used, and never what is written. A test holds that.
"""

from functools import cache
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from patternveil.arrays import Codes, Words

ISO_8601 = "%Y-%m-%dT%H:%M:%S%.fZ"

_FEW_ROWS = 1000
_ROWS_IN_CACHE = 1 << 15
_DAY_SECONDS = 86_400
# The days of the years that have four digits.
_FIRST_DAY, _LAST_DAY = np.array(["1000-01-01", "9999-12-31"], "M8[D]").astype(int).tolist()
_DECIMAL_SCALES = (1, 10, 100)
# Beyond this, Polars may choose an exponent.
_LARGEST_TABLED = 1e9


def spelt_times(times: pl.Series) -> pl.Series:
    """In ISO 8601."""
    if not (dated := from_first_date(times)):
        return times.dt.convert_time_zone("UTC").dt.replace_time_zone(None).dt.strftime(ISO_8601)
    micros, letters = dated[0], dated[1].view(np.uint8).reshape(len(dated[1]), -1)
    dates = np.array([letters[:, :8], letters[:, 3:]]).view(np.uint64)[..., 0]
    parts = np.array_split(micros, len(micros) // _ROWS_IN_CACHE + 1)
    texts = pl.concat(_with_fewest_digits(each, dates, 2) for each in parts)
    return _blank_like(times, texts)


def from_first_date(times: pl.Series) -> tuple[Codes, NDArray[np.bytes_]] | None:
    """If many times lie in few days: their microseconds from the first, and each YYYY-MM-DDT."""
    if getattr(times.dtype, "time_unit", None) != "us" or times.count() <= _FEW_ROWS:
        return None
    micros = times.to_physical().fill_null(strategy="min").to_numpy()
    first, last = (int(each) // (_DAY_SECONDS * 10**6) for each in (micros.min(), micros.max()))
    if first < _FIRST_DAY or last > min(_LAST_DAY, first + len(times) // 8):
        return None
    dates = np.arange(first, last + 1).astype("M8[D]").astype("S10") + b"T"
    return micros - first * _DAY_SECONDS * 10**6, dates


def _blank_like(cells: pl.Series, texts: pl.Series) -> pl.Series:
    if cells.has_nulls():
        texts = pl.select(pl.when(cells.is_not_null()).then(texts)).to_series()
    return texts.alias(cells.name)


def _with_fewest_digits(ticks: Codes, dates: Words, triples: int) -> pl.Series:
    """Ticks from the first date on. A second has so many triples of digits, less those of 0."""
    if not triples:
        return _spelt(ticks, dates, 0)
    coarser = ticks // 1000
    is_round = coarser * 1000 == ticks
    if is_round.all():
        return _with_fewest_digits(coarser, dates, triples - 1)
    texts = _spelt(ticks, dates, triples)
    if not len(rows := np.flatnonzero(is_round)):
        return texts
    places = np.arange(len(ticks), dtype=np.uint32)
    places[rows] = np.arange(len(ticks), len(ticks) + len(rows))
    return texts.append(_with_fewest_digits(coarser[rows], dates, triples - 1)).rechunk()[places]


def _spelt(ticks: Codes, dates: Words, triples: int) -> pl.Series:
    """`dates` has the first eight bytes of each, and then the last eight."""
    width = len("2024-05-17T08:00:00Z") + 3 * triples + (triples > 0)
    texts = np.empty((len(ticks), width), np.uint8)

    def put(start: int, table: NDArray[Any], codes: Codes) -> None:
        texts[:, start : start + table.itemsize].view(table.dtype)[:, 0] = table.take(codes)

    def split(ticks: Codes, unit: int) -> tuple[Codes, Codes]:
        """Several times faster than `divmod`."""
        whole = ticks // unit
        return whole, ticks - whole * unit

    # From the right, so that a word may spill to its left. Whole words are the fastest to copy.
    texts[:, -1] = ord("Z")
    for triple in reversed(range(triples)):
        ticks, digits = split(ticks, 1000)
        put(19 + 3 * triple, _fractions(), digits)
    day, second = split(ticks, _DAY_SECONDS)
    put(11, clocks_of_a_day(), second)
    put(3, dates[1], day)
    put(0, dates[0], day)
    arrays = pl.Series(texts.reshape(-1)).reshape(texts.shape)
    return arrays.cast(pl.List(pl.UInt8)).cast(pl.Binary).cast(pl.String)


@cache
def _fractions() -> NDArray[np.uint32]:
    return np.array([b".%03d" % number for number in range(1000)]).view(np.uint32)


@cache
def clocks_of_a_day() -> Words:
    """HH:MM:SS for each second."""
    pairs = np.array([b"%02d" % number for number in range(60)]).view(np.uint8).reshape(60, 2)
    clocks = np.full((24, 60, 60, 8), ord(":"), np.uint8)
    clocks[..., :2], clocks[..., 3:5] = pairs[:24, None, None], pairs[:, None]
    clocks[..., 6:] = pairs
    return clocks.reshape(-1).view(np.uint64)


def spelt_if_repeated(numbers: pl.Series) -> pl.Series:
    """Floats as text, if they lie on a grid that has far fewer points than they are."""
    if numbers.count() <= _FEW_ROWS:
        return numbers
    values = numbers.fill_null(strategy="min").to_numpy()
    low, high = float(values.min()), float(values.max())
    if not -_LARGEST_TABLED < low <= high < _LARGEST_TABLED:
        return numbers
    for scale in (each for each in _DECIMAL_SCALES if (high - low) * each < len(values) // 8):
        first = round(low * scale)
        grid = np.arange(first, round(high * scale) + 1) / scale
        for some in (values[:_FEW_ROWS], values):
            places = (np.rint(some * scale) - first).astype(np.int32)
            # By their bits, as −0 is written with its sign.
            if not np.array_equal(grid.take(places).view(np.int64), some.view(np.int64)):
                break
        else:
            return _blank_like(numbers, pl.Series(grid).cast(pl.String)[places.view(np.uint32)])
    return numbers
