"""Joining times and coded texts into lines of CSV."""

import numpy as np

from patternveil.engine.loop.compiling import INTEGER, array, entry_point, inlined
from patternveil.engine.loop.instants import Bytes
from patternveil.engine.loop.layout import Integers
from patternveil.engine.loop.splitting import word_at

LONGEST_CLOCK = len("08:00:00.123456Z")
# A column's row in the table of columns.
IS_TIME, FIRST_TEXT = range(2)
BLANK = -1
# So many must follow the texts and the lines, since both are taken by whole words.
SPARE_BYTES = 8

_DAY_MICROS = np.uint64(86_400_000_000)
_THOUSAND = np.uint64(1000)
_FEED, _Z = b"\nZ"
_TRIPLES = np.array([b".%03d" % number for number in range(1000)], "S8").view("<i8")


@inlined
def _put(lines: Bytes, at: int, byte: int) -> int:
    lines[np.uint64(at)] = byte & 0xFF
    return at + 1


@inlined
def _put_word(lines: Bytes, at: int, word: int, length: int) -> int:
    """All eight bytes are written, as the compiler makes one store of that."""
    for offset in range(8):
        _put(lines, at + offset, word >> 8 * offset)
    return at + length


@inlined
def _put_text(lines: Bytes, at: int, texts: Bytes, starts: Integers, code: int) -> int:
    start, stop = starts[code], starts[code + 1]
    while stop - start > 8:
        at, start = _put_word(lines, at, word_at(texts, start), 8), start + 8
    return _put_word(lines, at, word_at(texts, start), stop - start)


@inlined
def _put_clock(lines: Bytes, at: int, clocks: Integers, micros: np.uint64) -> int:
    millis, micros = micros // _THOUSAND, micros % _THOUSAND
    second, millis = millis // _THOUSAND, millis % _THOUSAND
    at = _put_word(lines, at, clocks[second], 8)
    at = _put_word(lines, at, _TRIPLES[millis], 4 if millis or micros else 0)
    at = _put_word(lines, at, _TRIPLES[micros] >> 8, 3 if micros else 0)
    return _put(lines, at, _Z)


@entry_point(*[array(dimensions=2)] * 2, array("uint8"), array(), array(), array("uint8"), INTEGER)
def join(
    cells: Integers,
    columns: Integers,
    texts: Bytes,
    starts: Integers,
    clocks: Integers,
    lines: Bytes,
    separator: int,
) -> int:
    """Gives the bytes written. A cell counts its column's texts, or microseconds from its dates."""
    at = 0
    for row in range(cells.shape[1]):
        for column in range(len(columns)):
            cell, first = cells[column, row], columns[column, FIRST_TEXT]
            if cell != BLANK and columns[column, IS_TIME]:
                day, micros = np.uint64(cell) // _DAY_MICROS, np.uint64(cell) % _DAY_MICROS
                at = _put_text(lines, at, texts, starts, first + np.int64(day))
                at = _put_clock(lines, at, clocks, micros)
            elif cell != BLANK:
                at = _put_text(lines, at, texts, starts, first + cell)
            at = _put(lines, at, separator)
        _put(lines, at - 1, _FEED)
    return at
