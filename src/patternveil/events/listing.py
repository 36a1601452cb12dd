"""The names of all the columns that an input has."""

from collections.abc import Iterator, Mapping
from itertools import chain, islice

import polars as pl

from patternveil.errors import InputError
from patternveil.events.alignment import below_title
from patternveil.events.formats import format_of, input_format
from patternveil.events.formulas import unguard_one
from patternveil.events.frames import FrameLike
from patternveil.events.headers import head_of, text_layout
from patternveil.events.jsonarrays import object_lines
from patternveil.events.jsonlines import numbered_lines, objects_of
from patternveil.events.names import leaves, numbered
from patternveil.events.parquet import parquet_columns
from patternveil.events.schema import Stream, fold
from patternveil.events.sources import chunks_of, display_name, line_blocks, utf8_chunks

OBJECTS_LISTED = 1000


def columns_of_frame(frame: FrameLike) -> list[str]:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.collect_schema().names()
    if hasattr(frame, "column_names"):
        return list(frame.column_names)
    return numbered([str(name) for name in getattr(frame, "columns", ())])


def columns_of_event(event: object) -> list[str]:
    return [key for key, _ in leaves(event)] if isinstance(event, Mapping) else []


def columns_of_file(path: str, stream: Stream) -> list[str]:
    """From its header, or from its first objects."""
    if format_of(path) == "parquet":
        return parquet_columns(path)
    name, chunks = display_name(path), chunks_of(path, lambda _: None, stream)
    first = next(chunks, b"")
    chunks = chain([first], chunks)
    match input_format(name, first, stream.may_start_with_value):
        case "csv":
            return _header(line_blocks(chunks, name, stream), name, stream)
        case "xlsx" | "xes" | "gpx":
            raise InputError(
                f"{name}: SELECT * takes the columns of CSV, JSON and Parquet files only. Name "
                "those that you want."
            )
        case "jsonl" if not stream.records:
            blocks = numbered_lines(line_blocks(chunks, name, stream))
        case _:
            blocks = object_lines(utf8_chunks(chunks, name, stream), name, stream.records)
    events = (event for block, lines in blocks for _, event in objects_of(block, name, lines))
    keys = (key for event in islice(events, OBJECTS_LISTED) for key in columns_of_event(event))
    return list({fold(key): key for key in keys}.values())


def _header(blocks: Iterator[bytes], name: str, stream: Stream) -> list[str]:
    if stream.is_laid_out:
        blocks = below_title(blocks, name, stream, stream.key_columns)
    head = head_of(b"".join(islice(blocks, 2)))
    if not "".join(head).strip():
        return []
    return columns_of_header(head, name, stream)


def columns_of_header(head: list[str], name: str, stream: Stream) -> list[str]:
    layout = text_layout(head, name, stream.with_tabs, stream.key_columns)
    return numbered([unguard_one(cell).strip() for cell in layout.header])
