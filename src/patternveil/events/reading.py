"""Reading event files in pieces of bounded size."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import polars as pl

from patternveil.documents import StrPath
from patternveil.errors import InputError
from patternveil.events.delimited import RegularLines, parsed, read_delimited
from patternveil.events.frames import find_columns, tidy, wanted_columns, with_instants, with_origin
from patternveil.events.jsonlines import read_json_lines
from patternveil.events.schema import Stream
from patternveil.events.sources import Progress, display_name, format_of, line_blocks

PIECE_ROWS = 250_000


def read_events(
    paths: Iterable[StrPath],
    stream: Stream,
    columns: Iterable[str],
    progress: Progress | None = None,
) -> Iterator[pl.DataFrame]:
    """The files' events in input order. `progress` is told of each number of bytes read."""
    return (with_instants(rows, stream) for rows in read_rows(paths, stream, columns, progress))


def read_rows(
    paths: Iterable[StrPath],
    stream: Stream,
    columns: Iterable[str],
    progress: Progress | None = None,
) -> Iterator[pl.DataFrame]:
    """As `read_events`, with the times still unread."""
    wanted = wanted_columns(stream, columns)
    files = (_read_file(os.fspath(p), stream, wanted, progress or (lambda _: None)) for p in paths)
    return (tidy(rows, stream) for rows in parsed(chain.from_iterable(files)))


def _read_file(
    path: str, stream: Stream, wanted: Sequence[str], progress: Progress
) -> Iterator[RegularLines | pl.DataFrame]:
    file_format = format_of(path.lower().removesuffix(".gz"))
    if file_format == "parquet":
        return _read_parquet(path, wanted, progress)
    blocks = line_blocks(path, stream.encoding, progress)
    first = next(blocks, b"")
    is_json = file_format == "jsonl" or (not file_format and first[:99].lstrip().startswith(b"{"))
    arguments = chain([first], blocks), display_name(path), stream, wanted
    return read_json_lines(*arguments) if is_json else read_delimited(*arguments)


def _read_parquet(path: str, wanted: Sequence[str], progress: Progress) -> Iterator[pl.DataFrame]:
    try:
        size = Path(path).stat().st_size
        # Made absolute, so that Polars never takes the name for a URL.
        table = pl.scan_parquet(Path(path).absolute(), glob=False)
        positions = find_columns(wanted, table.collect_schema().names(), path)
        chosen = table.select(pl.nth(at).alias(n) for n, at in zip(wanted, positions, strict=True))
        height = table.select(pl.len()).collect().item()
        for start in range(0, height, PIECE_ROWS):
            rows = chosen.slice(start, PIECE_ROWS).collect()
            yield with_origin(rows, path, start + 1)
            progress(size * rows.height // height)
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"{path}: cannot be read as Parquet: {cause}.") from None
