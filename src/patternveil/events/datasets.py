"""Events given either as a frame or as files."""

import os
from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from patternveil.documents import StrPath
from patternveil.events.frames import FrameLike, as_rows, wanted_columns
from patternveil.events.reading import read_rows
from patternveil.events.schema import Stream
from patternveil.events.sources import Progress

Events = FrameLike | StrPath | Sequence[StrPath]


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
