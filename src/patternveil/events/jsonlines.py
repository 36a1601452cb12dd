"""Reading JSON Lines: one object to a line, where a key that is left out is a missing value."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from patternveil.errors import InputError
from patternveil.events.frames import find_columns, with_origin
from patternveil.events.schema import LINE, Stream, fold
from patternveil.events.values import cell_text


def read_json_lines(
    blocks: Iterator[bytes], name: str, stream: Stream, wanted: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """The wanted keys as text. The first object tells how the keys are spelt."""
    keys: list[str] = []
    line = 1
    for block in blocks:
        if not keys and (first := next(_objects(block, name, line), None)):
            find_columns(stream.key_columns, list(first[1]), f"{name}, line {first[0]}")
            spellings = {fold(key): key for key in first[1]}
            keys = [n if n in first[1] else spellings.get(fold(n), n) for n in wanted]
        lines = block.count(b"\n")
        if keys:
            yield _read_block(block, lines, name, line, keys).rename(
                dict(zip(keys, wanted, strict=True))
            )
        line += lines


def _read_block(block: bytes, lines: int, name: str, line: int, keys: list[str]) -> pl.DataFrame:
    schema = dict.fromkeys(keys, pl.String)
    try:
        rows = pl.read_ndjson(block, schema=schema)
        if rows.height == lines:
            return with_origin(rows, name, line)
    except pl.exceptions.PolarsError:
        pass
    records = [
        [*(cell_text(event.get(key)) for key in keys), number]
        for number, event in _objects(block, name, line)
    ]
    rows = pl.DataFrame(records, schema=schema | {LINE: pl.Int64}, orient="row")
    return with_origin(rows.drop(LINE), name, 0).with_columns(rows[LINE])


def _objects(block: bytes, name: str, first_line: int) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(block.split(b"\n"), start=first_line):
        if not line.strip():
            continue
        try:
            event = json.loads(line)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "too large or too deeply nested")
            raise InputError(f"{name}, line {number}: not valid JSON: {cause}.") from None
        if not isinstance(event, dict):
            raise InputError(f"{name}, line {number}: each line must hold one JSON object.")
        yield number, event
