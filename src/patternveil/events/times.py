"""Reading times. Each value is read by itself, so that no row changes the meaning of another."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache, partial
from itertools import pairwise
from typing import cast

import polars as pl

from patternveil.errors import InputError
from patternveil.events.durations import to_micros
from patternveil.events.schema import DAY_NUMBERS, EPOCH_UNITS, PADDING, Stream
from patternveil.events.spelling import ISO_8601
from patternveil.events.timeformats import fitting_formats
from patternveil.events.values import as_numbers, as_text, cell_text

INSTANT = pl.Datetime("us", "UTC")

# Years outside this range come from two-digit years and from numbers that are no times.
_EARLIEST = to_micros(datetime(1000, 1, 1, tzinfo=UTC))
_LATEST = to_micros(datetime(9000, 1, 1, tzinfo=UTC))
# Formats without %.f come first: Polars reads them several times faster.
_ISO_FORMATS = (
    *(
        f"%Y-%m-%d{gap}{clock}{zone}"
        for clock in ("%H:%M:%S", "%H:%M:%S.%3f", "%H:%M:%S.%6f", "%H:%M:%S%.f", "%H:%M")
        for gap in "T "
        for zone in ("", "Z", "%#z", " UTC")
    ),
    "%Y-%m-%d",
    "%Y/%m/%d %H:%M:%S%.f",
    "%Y/%m/%d %H:%M",
    "%Y/%m/%d",
)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?(Z|[+-]\d\d:[0-5]\d)?")
_UNIX_TIME = re.compile(r"[0-9]+(\.[0-9]+)?")
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+\d\d")
_LARGEST_SECONDS = 10**11
_UNIT_ENDS = (_LARGEST_SECONDS, _LARGEST_SECONDS * 10**3, _LARGEST_SECONDS * 10**6)
# Just below a unit's end lies the year 5000, and just above it 1973. Such numbers are no times.
_NEAR_END = 0.9
# 20240301, 202403011030 and so on would pass for Unix times of the 1970s or of far centuries.
_FIRST_COMPACT, _LAST_COMPACT = 19_000_101, 20_991_231
_COMPACT_SCALES = (1, 10**4, 10**6, 10**9)
_DAY_NUMBER_OF_1970 = 25_569
_LIKELY_DAY_NUMBERS = (_DAY_NUMBER_OF_1970, 62_000)

_TIMELESS_ADVICE = (
    'To leave out such rows, which hold settings, units or totals, set timeless_rows = "drop" '
    "under [stream]."
)

_Reader = Callable[[pl.Series], pl.Series]


def as_instants(cells: pl.Series, stream: Stream) -> pl.Series:
    """UTC instants; null where a cell is no time."""
    if cells.dtype in (pl.Datetime, pl.Date):
        micros = _in_zone(
            cells.cast(pl.Datetime("us")) if cells.dtype == pl.Date else cells, stream
        )
    elif cells.dtype.is_numeric() and "%" not in (stream.time_format or ""):
        micros = _from_number(cells, stream)
    else:
        micros = _from_text(as_text(cells), stream)
    if not _EARLIEST <= cast(int, micros.min() or 0) <= cast(int, micros.max() or 0) <= _LATEST:
        micros = pl.select(pl.when(micros.is_between(_EARLIEST, _LATEST)).then(micros)).to_series()
    return micros.cast(INSTANT).alias(cells.name)


def parse_instant(cell: object, stream: Stream) -> int:
    """One time, in microseconds from the epoch. Common spellings are read without Polars."""
    instant = cell
    if isinstance(cell, str) and not stream.time_format and _PLAIN_ISO.fullmatch(cell):
        with suppress(ValueError):
            instant = datetime.fromisoformat(cell)
    if isinstance(instant, datetime) and 1000 < instant.year < 8999:
        if instant.tzinfo is not None:
            return to_micros(instant)
        if stream.timezone == "UTC":
            return to_micros(instant.replace(tzinfo=UTC))
    if (
        type(cell) is int
        and not stream.time_format
        and (abs(cell) < _FIRST_COMPACT or _LAST_COMPACT < cell < _LARGEST_SECONDS // 10)
    ):
        return cell * 1_000_000
    is_native = isinstance(cell, datetime) and cell == cell  # pandas' NaT is not equal to itself
    micros = as_instants(pl.Series([cell if is_native else cell_text(cell)]), stream).to_physical()
    if micros[0] is None:
        raise InputError(why_no_time(cell, stream))
    return int(micros[0])


def why_no_time(cell: object, stream: Stream) -> str:
    text = (cell_text(cell) or "").strip(PADDING)
    if not text:
        columns = " and ".join(filter(None, (stream.time, stream.time_of_day)))
        return f"the time ({columns}) is blank. Every event needs one. {_TIMELESS_ADVICE}"
    if not re.search("[0-9]", text):
        return f"{text[:80]!r} is no time. {_TIMELESS_ADVICE}"

    def is_read(**settings: str) -> bool:
        cells = pl.Series([cell if isinstance(cell, datetime) else text])
        return not as_instants(cells, stream.model_copy(update=settings)).has_nulls()

    if is_read(repeated_hour="earliest"):
        return (
            f"{text!r} comes twice in {stream.timezone}, as the clocks go back. Write the time "
            'with its offset, or set repeated_hour = "earliest" or "latest" under [stream].'
        )
    if is_read(timezone="UTC"):
        return (
            f"{text!r} does not exist in {stream.timezone}, as the clocks go forward. If the "
            "recording clock keeps no daylight-saving time, set timezone under [stream] to a fixed "
            'zone, such as "Etc/GMT-1" for UTC+1.'
        )
    formats = " or ".join(f'"{each}"' for each in fitting_formats(pl.Series([text[:80]])))
    if stream.time_format:
        misfit = f"{text[:80]!r} does not fit time_format = {stream.time_format!r} under [stream]."
        return f"{misfit} It would fit {formats}." if formats else misfit
    if _is_near_a_units_end(as_numbers(pl.Series([text]), stream)).any():
        return (
            f"{text[:80]!r} would be in the year 5000, and a number just above it in 1973. Say its "
            'unit under [stream]: time_format = "epoch_ms", or "epoch_us" for a mere order.'
        )
    if formats and text.isdigit():
        unit = {8: "epoch_s", 17: "epoch_ns"}.get(len(text), "epoch_ms")
        return (
            f"{text!r} could be a date or a Unix time. Say which under [stream]: time_format = "
            f'{formats} or "{unit}".'
        )
    mend = (
        f": time_format = {formats}" if formats else ', for example time_format = "%d/%m/%Y %H:%M"'
    )
    return (
        f"{text[:80]!r} is not an ISO 8601 time or a Unix time. Say how {stream.time} is written "
        f"under [stream]{mend}."
    )


def look_like_day_numbers(cells: pl.Series, stream: Stream) -> bool:
    """Whether times that are read as seconds would all be dates of our time in a spreadsheet."""
    if stream.time_format or cells.is_empty() or cells.dtype.is_temporal():
        return False
    return all(
        as_numbers(some, stream).is_between(*_LIKELY_DAY_NUMBERS).fill_null(False).all()
        for some in (cells.head(1), cells)
    )


def may_change_unit(cells: pl.Series, stream: Stream) -> pl.Series | None:
    """If times are numbers whose size tells their unit, the least and greatest of each unit."""
    if stream.time_format or cells.is_empty() or cells.dtype.is_temporal():
        return None
    if cells.dtype == pl.String:
        if not _UNIX_TIME.fullmatch(cells[0] or ""):
            return None
        lengths = cells.str.len_bytes()
        if lengths.min() == lengths.max() and "." not in cells[0]:
            cells = cells.head(1)
    numbers = as_numbers(cells, stream).drop_nulls().drop_nans()
    edges = (-math.inf, *_UNIT_ENDS, math.inf)
    parts = (numbers.filter(numbers.is_between(*ends, closed="left")) for ends in pairwise(edges))
    return pl.Series(
        [end for own in parts if len(own) for end in (own.min(), own.max())], dtype=pl.Float64
    )


def looks_rounded(cell: object) -> bool:
    """Whether a time is a long Unix time as a spreadsheet saves it, cut to six digits."""
    return isinstance(cell, str) and bool(_ROUNDED.fullmatch(cell))


def _from_text(text: pl.Series, stream: Stream) -> pl.Series:
    """Read with whichever spelling fits the first unread cell, until none is left or none fits."""
    micros = pl.Series(dtype=pl.Int64).extend_constant(None, len(text))
    readers = list(_readers(stream))
    if stream.time_format and "%" in stream.time_format:
        micros = readers.pop(0)(text.str.strip_chars(PADDING))
    elif len(text) and (first := text[0]):
        micros = readers[_likely_reader(re.sub("[0-9]", "1", first[:40]))](text)
    if micros.null_count() == text.null_count():
        return micros
    text = text.str.strip_chars(PADDING)
    is_any_fit = True
    while readers and len(unread := (micros.is_null() & text.is_not_null()).arg_true()):
        rest = text.gather(unread)
        # A cell that fits nothing stays the first, so it is tried only once.
        fit = _first_fit(readers, rest) if is_any_fit else None
        is_any_fit, reader = fit is not None, fit or readers[0]
        readers.remove(reader)
        micros = micros.scatter(unread, reader(rest))
    return micros


@lru_cache(64)
def _likely_reader(shape: str) -> int:
    """Its place among the readers of undeclared formats. Trying them on each piece is slow."""
    readers = list(_readers(Stream(time="time")))
    return readers.index(_first_fit(readers, pl.Series([shape])) or readers[-1])


def _first_fit(readers: list[_Reader], text: pl.Series) -> _Reader | None:
    return next((read for read in readers if read(text.head(1)).null_count() == 0), None)


def _readers(stream: Stream) -> Iterator[_Reader]:
    declared = stream.time_format or ""
    if "%" in declared:
        yield partial(_from_format, time_format=declared, stream=stream)
        # Released events are in ISO 8601 whatever the raw files hold.
        yield partial(_from_format, time_format=ISO_8601, stream=stream)
        return
    for time_format in _ISO_FORMATS:
        yield partial(_from_format, time_format=time_format, stream=stream)
    yield partial(_from_number, stream=stream)


def _from_format(text: pl.Series, time_format: str, stream: Stream) -> pl.Series:
    try:
        parsed = text.str.to_datetime(time_format, time_unit="us", strict=False, cache=False)
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"time_format = {time_format!r} under [stream]: {cause}") from None
    if time_format.endswith(("Z", " UTC")):
        return parsed.to_physical()
    return _in_zone(parsed, stream)


def _in_zone(times: pl.Series, stream: Stream) -> pl.Series:
    stored = times.dtype
    assert isinstance(stored, pl.Datetime)
    if stored.time_zone is None and stream.timezone != "UTC":
        times = times.dt.replace_time_zone(
            stream.timezone, ambiguous=stream.repeated_hour or "null", non_existent="null"
        )
    return (times if stored.time_unit == "us" else times.dt.cast_time_unit("us")).to_physical()


def _from_number(cells: pl.Series, stream: Stream) -> pl.Series:
    """A spreadsheet's day numbers, or Unix times, whose size tells their unit if need be."""
    numbers = as_numbers(cells, stream)
    if stream.time_format == DAY_NUMBERS:
        millis = ((numbers - _DAY_NUMBER_OF_1970) * 86_400_000).round()
        millis = millis.clip(2 * _EARLIEST // 1000, 2 * _LATEST // 1000).cast(
            pl.Int64, strict=False
        )
        return _in_zone(millis.cast(pl.Datetime("ms")), stream)
    real = pl.lit(numbers if stream.time_format else _without_doubtful(numbers))
    size = real.abs()
    nanos_each = (
        pl.lit(EPOCH_UNITS[stream.time_format])
        if stream.time_format in EPOCH_UNITS
        else pl.when(size < _LARGEST_SECONDS)
        .then(10**9)
        .when(size < _LARGEST_SECONDS * 10**3)
        .then(10**6)
        .when(size < _LARGEST_SECONDS * 10**6)
        .then(10**3)
        .otherwise(1)
    )
    micros = (real * (nanos_each / 1000)).round().cast(pl.Int64, strict=False)
    if not cells.dtype.is_float():
        # A float cannot hold nanoseconds since 1970 exactly.
        micros = (
            pl.when((nanos_each == 1) & real.is_not_null())
            .then(cells.cast(pl.Int64, strict=False) // 1000)
            .otherwise(micros)
        )
    return pl.select(micros).to_series()


def _is_near_a_units_end(numbers: pl.Series) -> pl.Series:
    near = (numbers.is_between(end * _NEAR_END, end, closed="left") for end in _UNIT_ENDS)
    return pl.select(pl.any_horizontal(near).fill_null(False)).to_series()


def _without_doubtful(numbers: pl.Series) -> pl.Series:
    """Null for compact dates, and for numbers whose neighbours would have another unit."""
    if (numbers >= _LARGEST_SECONDS * _NEAR_END).any():
        numbers = numbers.set(_is_near_a_units_end(numbers), None)
    for scale in _COMPACT_SCALES:
        is_near = numbers.is_between(_FIRST_COMPACT * scale, (_LAST_COMPACT + 1) * scale)
        if is_near.any():
            date = numbers // scale
            is_date = (date // 100 % 100).is_between(1, 12) & (date % 100).is_between(1, 31)
            numbers = numbers.set((is_near & is_date & (numbers % 1 == 0)).fill_null(False), None)
    return numbers
