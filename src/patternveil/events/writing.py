"""Writing frames as CSV, JSON Lines, Parquet or XES."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

import polars as pl

from patternveil.documents import StrPath
from patternveil.errors import InputError
from patternveil.events.formats import Format, format_of
from patternveil.events.formulas import guard, may_need_guards
from patternveil.events.sources import STANDARD_STREAM
from patternveil.events.spelling import ISO_8601, spelt_if_repeated, spelt_times
from patternveil.events.threads import mapped_ahead
from patternveil.events.xes import write_xes
from patternveil.files import atomic_file, standard_output, start_storing, unseen_file

BATCH_ROWS = 250_000

CsvWriter = Callable[[pl.DataFrame, BinaryIO, str, bool], None]


def output_format(path: StrPath) -> Format:
    name = os.fspath(path)
    if (found := format_of(name)) in ("csv", "jsonl", "parquet", "xes"):
        return found
    if not Path(name).suffix:
        return "csv"
    raise InputError(f"{name}: the name of an output must end in .csv, .jsonl, .parquet or .xes.")


def write_frames(frames: Iterable[pl.DataFrame], path: StrPath) -> int:
    """Write frames as one file, which appears whole or not at all. Returns the number of rows.

    Args:
        frames: At least one, all with the same columns.
        path: Its ending names the format, and - is standard output.

    Example::

        write_frames([released], "released.parquet")
    """
    return write_frames_by(write_csv, BATCH_ROWS, frames, path)


def write_frames_by(
    as_csv: CsvWriter, text_rows: int, frames: Iterable[pl.DataFrame], path: StrPath
) -> int:
    """CSV and JSON Lines are written so many rows at a time."""
    is_standard = os.fspath(path) == STANDARD_STREAM
    output = standard_output() if is_standard else atomic_file(path)
    return _write(as_csv, text_rows, frames, path, output)


def write_unseen(frames: Iterable[pl.DataFrame], path: StrPath) -> None:
    """To a plain file, of which no one can read a part before the frames have ended well."""
    _write(write_csv, BATCH_ROWS, frames, path, unseen_file(path))


def _write(
    as_csv: CsvWriter,
    text_rows: int,
    frames: Iterable[pl.DataFrame],
    path: StrPath,
    output: AbstractContextManager[BinaryIO],
) -> int:
    file_format = output_format(path)
    with output as file:
        if file_format == "parquet":
            return _write_parquet(_even_batches(frames, BATCH_ROWS), file)
        if file_format == "xes":
            return write_xes(map(_with_lists_as_json, _even_batches(frames, BATCH_ROWS)), file)
        separator = "\t" if Path(path).suffix.lower() == ".tsv" else ","
        is_pipe = not file.seekable()

        def write(numbered: tuple[int, pl.DataFrame]) -> int:
            (number, batch), start = numbered, 0 if is_pipe else file.tell()
            if file_format == "jsonl":
                file.write(json_lines(batch))
            else:
                as_csv(batch, file, separator, number == 0)
            if not is_pipe:
                start_storing(file, start)
            return batch.height

        batches = enumerate(_even_batches(frames, text_rows))
        # A write to a pipe can block, and must then yield to Ctrl-C.
        rows = sum(map(write, batches) if is_pipe else mapped_ahead(write, batches, in_turn=True))
        file.flush()
        return rows


def recut(frames: Iterable[pl.DataFrame], size: int) -> Iterator[tuple[pl.DataFrame, bool]]:
    """Pieces of one size, each with whether it is the last, which may be shorter.

    The input was cut by raw bytes, which neither a file's layout nor its sending may show.
    """
    rest: pl.DataFrame | None = None
    for frame in frames:
        rest = frame if rest is None else pl.concat([rest, frame], how="vertical_relaxed")
        while rest.height > size:
            yield rest.head(size), False
            rest = rest.slice(size)
    if rest is not None:
        yield rest, True


def _even_batches(frames: Iterable[pl.DataFrame], size: int) -> Iterator[pl.DataFrame]:
    return (batch.rechunk() for batch, _ in recut(frames, size))


def json_lines(rows: pl.DataFrame) -> bytes:
    return _with_spelt_times(rows).write_ndjson().encode()


def _with_spelt_times(rows: pl.DataFrame) -> pl.DataFrame:
    lists = (each for each in rows if getattr(each.dtype, "inner", None) == pl.Datetime)
    in_utc = pl.element().dt.convert_time_zone("UTC")
    return rows.with_columns(
        *map(spelt_times, rows.select(pl.col(pl.Datetime))),
        *(each.list.eval(in_utc.dt.strftime(ISO_8601)) for each in lists),
    )


def _with_lists_as_json(rows: pl.DataFrame) -> pl.DataFrame:
    """For formats whose cells are text. A bracket begins no formula."""
    lists = _with_spelt_times(pl.DataFrame([each for each in rows if each.dtype == pl.List]))
    texts = (
        each.to_frame("_").to_struct(each.name).struct.json_encode().str.slice(len('{"_":'))
        for each in lists
    )
    return rows.with_columns(each.str.head(-1).replace("null", None) for each in texts)


def write_csv(batch: pl.DataFrame, file: BinaryIO, separator: str, with_header: bool) -> None:
    texts = (
        cells.cast(pl.String)
        for cells in batch
        if cells.dtype in (pl.String, pl.Categorical, pl.Enum)
    )
    guarded = _with_spelt_times(_with_lists_as_json(batch)).with_columns(
        *(guard(pl.lit(each)).alias(each.name) for each in texts if may_need_guards(each)),
        *(spelt_if_repeated(each) for each in batch if each.dtype == pl.Float64),
    )
    guarded.columns = pl.select(guard(pl.lit(pl.Series(batch.columns)))).to_series().to_list()
    guarded.write_csv(file, include_header=with_header, separator=separator)


def _write_parquet(batches: Iterable[pl.DataFrame], file: BinaryIO) -> int:
    """Polars cannot append to a Parquet file, so the batches wait on disk."""
    with tempfile.TemporaryDirectory(prefix="patternveil-") as folder:
        parts, rows = [], 0
        for number, batch in enumerate(batches):
            parts.append(Path(folder, f"{number}.parquet"))
            batch.write_parquet(parts[-1], compression="lz4", row_group_size=BATCH_ROWS)
            rows += batch.height
        pl.scan_parquet(parts, glob=False).sink_parquet(file, row_group_size=BATCH_ROWS)
    return rows
