"""Moving rows into records that lie together by partition."""

import numpy as np
from numpy.typing import NDArray

from patternveil.engine.loop import layout as at
from patternveil.engine.loop.compiling import INTEGER, array, entry_point
from patternveil.engine.loop.interpreter import as_bits
from patternveil.engine.loop.layout import Floats, Integers

Codes = NDArray[np.uint32]
_CODES = array("uint32", readonly=True)
_TIMES = array(readonly=True)


@entry_point(_CODES, _TIMES, array(), array(), array())
def survey(
    codes: Codes, times: Integers, counts: Integers, first: Integers, last: Integers
) -> bool:
    """Count each code's rows and note its first and last time. False if a time goes back."""
    in_order = True
    for row in range(len(codes)):
        code, time = codes[row], times[row]
        if counts[code] == 0:
            first[code] = time
        elif time < last[code]:
            in_order = False
        counts[code] += 1
        last[code] = time
    return in_order


@entry_point(
    _CODES, _TIMES, array("uint8", 2), array("float64", 2), array(), array(), *[INTEGER] * 4
)
def scatter(
    codes: Codes,
    times: Integers,
    fit_bytes: NDArray[np.uint8],
    values: Floats,
    cursors: Integers,
    cells: Integers,
    width: int,
    always_fits: int,
    start: int,
    stop: int,
) -> None:
    """Write rows `start` to `stop`, each at the cursor of its code."""
    for row in range(np.uint64(start), np.uint64(stop)):
        record = cursors[codes[row]]
        cursors[codes[row]] = record + width
        fits = always_fits
        for byte in range(len(fit_bytes)):
            fits |= int(fit_bytes[byte, row]) << 8 * byte
        cells[record + at.TIME] = times[row]
        cells[record + at.FITS] = fits
        for value in range(len(values)):
            cells[record + at.FIRST_VALUE + value] = as_bits(values[value, row])


@entry_point(array(dimensions=2), array(), array(), array(), array(), INTEGER, INTEGER)
def relocate(
    partitions: Integers,
    slots: Integers,
    spare: Integers,
    source: Integers,
    target: Integers,
    top: int,
    width: int,
) -> int:
    """Copy the records that these partitions keep to `target[top:]`, each with spare records.

    Gives the new top.
    """
    for index in range(len(slots)):
        partition = partitions[slots[index]]
        kept = (partition[at.COUNT] - partition[at.KEEP]) * width
        first = partition[at.ORIGIN] + partition[at.KEEP] * width
        for offset in range(kept):
            target[top + offset] = source[first + offset]
        partition[at.ORIGIN] = top - partition[at.KEEP] * width
        partition[at.ROOM] = partition[at.COUNT] + spare[index]
        top += kept + spare[index] * width
    return top
