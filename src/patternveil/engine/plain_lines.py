"""Splitting stretches of a CSV file that holds no quote. This needs neither Polars nor targets."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from patternveil.engine.loop.instants import IRREGULAR, SHORTEST, Bytes
from patternveil.engine.loop.layout import Floats, Integers
from patternveil.engine.loop.records import Codes
from patternveil.engine.loop.splitting import (
    LENGTH,
    NUMBER,
    SPARE_BYTES,
    START,
    TEXT,
    Fields,
    split,
)

SEPARATORS = ",;|\t"
LEAST_FILE_BYTES = 4 << 20
PIECE_BYTES = 24 << 20
HEAD_BYTES = 1 << 16
MOST_DISTINCT = 1 << 16

# What each field of a line is read as.
Kinds = tuple[int, ...]


class NotPlainError(Exception):
    """The general reader must read the files."""


class Span(NamedTuple):
    """Whole lines of a file."""

    path: Path
    separator: str
    start: int
    stop: int

    def pieces(self) -> Iterator["Span"]:
        start = self.start
        with self.path.open("rb") as file:
            while start < self.stop:
                file.seek(start + PIECE_BYTES)
                rest = file.readline(HEAD_BYTES)
                stop = min(start + PIECE_BYTES + len(rest), self.stop)
                if stop < self.stop and not rest.endswith(b"\n"):
                    raise NotPlainError
                yield self._replace(start=start, stop=stop)
                start = stop


class Split(NamedTuple):
    """A span's cells, by the positions of their fields. Texts are codes and the distinct ones."""

    kinds: Kinds
    times: Integers
    is_zoned: bool
    numbers: dict[int, Floats]
    texts: dict[int, tuple[Codes, list[str]]]


class Splitter:
    """Any number of threads can call it. The machine code must be loaded."""

    def __init__(self) -> None:
        # Fresh memory is dear, so each buffer serves many pieces.
        self._buffers: list[Bytes] = []

    def __call__(self, piece: Span, kinds: Kinds) -> Split:
        try:
            buffer = self._buffers.pop()
        except IndexError:
            buffer = np.empty(PIECE_BYTES + HEAD_BYTES + 1 + SPARE_BYTES, np.uint8)
        try:
            return _split(_lines(piece, buffer), kinds, piece.separator)
        finally:
            self._buffers.append(buffer)


def _lines(piece: Span, buffer: Bytes) -> Bytes:
    """The piece's bytes, then a line feed that the last line may lack, and then spare ones."""
    size = piece.stop - piece.start
    content = buffer[:size]
    with piece.path.open("rb") as file:
        file.seek(piece.start)
        if file.readinto(content.data) != size:
            raise NotPlainError
    if content.max() > 127 and "\ufeff" in str(content.data, "utf-8"):
        raise NotPlainError
    buffer[size] = ord("\n")
    return buffer[: size + 1 + SPARE_BYTES]


def _split(text: Bytes, kinds: Kinds, separator: str) -> Split:
    numbers, texts = ([at for at, kind in enumerate(kinds) if kind == k] for k in (NUMBER, TEXT))
    room = len(text) // (SHORTEST + len(kinds)) + 1
    fields = Fields(
        times=np.empty(room, np.int64),
        numbers=np.empty((len(numbers), room)),
        codes=np.empty((len(texts), room), np.uint32),
        slots=np.zeros((len(texts), 2 * MOST_DISTINCT), np.uint32),
        distinct=np.empty((len(texts), MOST_DISTINCT, 3), np.int64),
        counts=np.zeros(len(texts) + 1, np.int64),
    )
    rows = split(text, np.array(kinds), fields, ord(separator), csv.field_size_limit())
    if rows == IRREGULAR or fields.counts[-1] not in (0, rows):
        raise NotPlainError

    def coded(own: int) -> tuple[Codes, list[str]]:
        content, places = text.data, fields.distinct[own, : fields.counts[own], [START, LENGTH]]
        distinct = [str(content[at : at + length], "utf-8") for at, length in places.T.tolist()]
        return fields.codes[own, :rows], distinct

    return Split(
        kinds,
        fields.times[:rows],
        bool(fields.counts[-1]),
        dict(zip(numbers, fields.numbers[:, :rows], strict=True)),
        {position: coded(own) for own, position in enumerate(texts)},
    )
