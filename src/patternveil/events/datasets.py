"""Events given either as a frame or as files, and pieces that can be gone through many times."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import polars as pl

from patternveil.documents import StrPath
from patternveil.events.frames import FrameLike, as_rows, wanted_columns
from patternveil.events.reading import read_rows
from patternveil.events.schema import Stream
from patternveil.events.sources import Progress

Events = FrameLike | StrPath | Sequence[StrPath]

_BYTES_IN_MEMORY = 128 << 20


def rows_of(
    events: Events, stream: Stream, columns: Iterable[str], progress: Progress | None = None
) -> Iterator[pl.DataFrame]:
    """At least one piece of tidy rows, their times still unread."""
    if isinstance(events, str | os.PathLike):
        events = [events]
    if isinstance(events, list | tuple) and all(isinstance(e, str | os.PathLike) for e in events):
        pieces = read_rows(events, stream, columns, progress)
        if (first := next(pieces, None)) is not None:
            yield first
            yield from pieces
            return
        events = pl.DataFrame(schema=dict.fromkeys(wanted_columns(stream, columns), pl.String))
    yield as_rows(events, stream, columns)


class Recording:
    """Keeps pieces in memory while they are few, and then in a private temporary folder."""

    def __init__(self, pieces: Iterable[pl.DataFrame]) -> None:
        self._pieces: list[pl.DataFrame | Path] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self.height = 0
        size = 0.0
        for piece in pieces:
            self.height += piece.height
            size += piece.estimated_size()
            self._pieces.append(piece if size <= _BYTES_IN_MEMORY else self._spilled(piece))

    def _spilled(self, piece: pl.DataFrame) -> Path:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="patternveil-")
        path = Path(self._folder.name, f"{len(self._pieces)}.arrow")
        piece.write_ipc(path)
        return path

    def __iter__(self) -> Iterator[pl.DataFrame]:
        for piece in self._pieces:
            yield pl.read_ipc(piece.read_bytes()) if isinstance(piece, Path) else piece
