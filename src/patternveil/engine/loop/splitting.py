"""Splitting lines of CSV that hold no quote, straight into times, numbers and codes of texts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from patternveil.engine.loop.compiling import (
    INTEGER,
    array,
    entry_point,
    inlined,
    named_tuple,
    places_of,
    trailing_zeros,
)
from patternveil.engine.loop.instants import IRREGULAR, Bytes, byte_at, instant_at, minute_at
from patternveil.engine.loop.layout import SPREAD, Floats, Integers

# What a field is read as.
UNUSED, TIME, NUMBER, TEXT = range(4)
# A distinct text's row.
KEY, START, LENGTH = range(3)
# So many bytes must follow the last line, since 64 are looked at in one step.
SPARE_BYTES = 64

_FEED, _RETURN, _QUOTE, _MINUS, _POINT, _ZERO = b'\n\r"-.0'
# With up to so many digits, a whole number and a power of ten are exact, and so their quotient is
# the nearest float.
_EXACT_DIGITS = 15
_POWERS = np.array([float(10**power) for power in range(_EXACT_DIGITS + 1)])
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64).view(np.int64)


class Fields(NamedTuple):
    """What `split` fills. All but `times` have a row for each field of their kind."""

    times: Integers
    numbers: Floats
    codes: NDArray[np.uint32]
    slots: NDArray[np.uint32]  # A hash table of codes plus one, whose size is a power of two.
    distinct: Integers  # By code.
    counts: Integers  # How many texts are distinct; and last, how many times name their zone.


@inlined
def word_at(text: Bytes, at: int) -> int:
    """The compiler makes one load of this."""
    word = 0
    for offset in range(8):
        word |= byte_at(text, at + offset) << 8 * offset
    return word


@inlined
def _ends_from(text: Bytes, at: int, separator: int) -> int:
    """A bit for each of 64 bytes that ends a field. A quote does, and so ends the reading."""
    ends = places_of(text, at, separator) | places_of(text, at, _QUOTE)
    return int(ends | places_of(text, at, _FEED) | places_of(text, at, _RETURN))


@inlined
def _key_of(text: Bytes, at: int, length: int) -> int:
    """A hash of a text, which for up to 8 bytes is those bytes."""
    key = 0
    while length > 8:
        key = (key ^ word_at(text, at)) * SPREAD
        key, at, length = key ^ key >> 32, at + 8, length - 8
    return int(key ^ word_at(text, at) & _FIRST_BYTES[np.uint64(length)])


@inlined
def _are_equal(text: Bytes, one: int, other: int, length: int) -> bool:
    """Of texts of 8 bytes or more."""
    differences = word_at(text, one + length - 8) ^ word_at(text, other + length - 8)
    while length > 8:
        differences |= word_at(text, one) ^ word_at(text, other)
        one, other, length = one + 8, other + 8, length - 8
    return differences == 0


@inlined
def _number_at(text: Bytes, at: int) -> tuple[float, int]:
    """A decimal, or NaN for none; and where it stops, or IRREGULAR."""
    is_negative = byte_at(text, at) == _MINUS
    first = at = at + is_negative
    whole, point = 0, -1
    while True:
        byte = byte_at(text, at)
        if 0 <= byte - _ZERO <= 9:
            whole = 10 * whole + byte - _ZERO
        elif byte == _POINT and point < 0 and at > first:
            point = at
        else:
            break
        at += 1
    if at == first:
        return np.nan, IRREGULAR if is_negative else at
    if at - first - (point >= 0) > _EXACT_DIGITS:
        return np.nan, IRREGULAR
    number = whole / _POWERS[at - point - 1] if point >= 0 else float(whole)
    return -number if is_negative else number, at


@inlined
def _code_of(text: Bytes, at: int, length: int, fields: Fields, own: int) -> int:
    """A text's code, or IRREGULAR if too many are distinct."""
    key = _key_of(text, at, length)
    column, slot = np.uint64(own), np.uint64((key ^ key >> 32) * SPREAD) >> np.uint64(40)
    while True:
        slot &= np.uint64(fields.slots.shape[1] - 1)
        if not fields.slots[column, slot]:
            break
        code = np.uint64(fields.slots[column, slot] - 1)
        if (
            fields.distinct[column, code, KEY] == key
            and fields.distinct[column, code, LENGTH] == length
            and (length <= 8 or _are_equal(text, fields.distinct[column, code, START], at, length))
        ):
            return np.int64(code)  # type: ignore[return-value]
        slot += np.uint64(1)
    new = fields.counts[own]
    if new == fields.distinct.shape[1]:
        return IRREGULAR
    fields.distinct[own, new, KEY], fields.distinct[own, new, START] = key, at
    fields.distinct[own, new, LENGTH] = length
    fields.counts[own] = fields.slots[column, slot] = new + 1
    return int(new)


@entry_point(
    array("uint8"),
    array(),
    named_tuple(
        Fields,
        array(),
        array("float64", 2),
        array("uint32", 2),
        array("uint32", 2),
        array(dimensions=3),
        array(),
    ),
    INTEGER,
    INTEGER,
)
def split(text: Bytes, kinds: Integers, fields: Fields, separator: int, longest_line: int) -> int:
    """Read whole lines, with a field for each of `kinds`. Gives the rows, or IRREGULAR."""
    at = rows = zoned = date = clock = 0
    window, ends = -64, 0
    minute, end = IRREGULAR, len(text) - SPARE_BYTES
    while at < end:
        if byte_at(text, at) in (_FEED, _RETURN):
            at += 1
            continue
        line, row, numbers, texts = at, np.uint64(rows), 0, 0
        # With the ends known at once, the CPU can work on all of a line's fields side by side.
        if at - window >= 64:
            window, ends = at, _ends_from(text, at, separator)
        ends &= -1 << at - window
        for field in range(np.uint64(len(kinds))):
            while not ends:
                window += 64
                ends = _ends_from(text, window, separator)
            stop, ends = window + trailing_zeros(ends), ends & ends - 1
            is_regular = True
            if kinds[field] == TEXT:
                code = _code_of(text, at, stop - at, fields, texts)
                is_regular = code != IRREGULAR
                fields.codes[np.uint64(texts), row], texts = max(code, 0), texts + 1
            elif kinds[field] == TIME:
                if word_at(text, at) != date or word_at(text, at + 8) != clock:
                    date, clock = word_at(text, at), word_at(text, at + 8)
                    minute = minute_at(text, at)
                fields.times[row], read, has_zone = instant_at(text, at, stop, minute)
                is_regular, zoned = read == stop, zoned + has_zone
            elif kinds[field] == NUMBER:
                fields.numbers[np.uint64(numbers), row], read = _number_at(text, at)
                is_regular, numbers = read == stop, numbers + 1
            is_last = np.int64(field) == len(kinds) - 1
            if not (is_regular and (is_last or byte_at(text, stop) == separator)):
                return IRREGULAR
            at = stop + 1
        at -= 1
        if byte_at(text, at) != _FEED:
            if byte_at(text, at) != _RETURN or byte_at(text, at + 1) != _FEED:
                return IRREGULAR
            at += 1
        if at - line >= longest_line:
            return IRREGULAR
        at, rows = at + 1, rows + 1
    fields.counts[-1] = zoned
    return rows
