"""Reading JSON Lines: one object to a line, where a key that is left out is a missing value."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from patternveil.errors import InputError
from patternveil.events.frames import cells_named, find_columns, with_origin
from patternveil.events.schema import LINE, Stream, fold
from patternveil.events.sources import CUT_OFF, UnfinishedLine

_LONGEST_INTEGER = 18


def read_json_lines(
    blocks: Iterator[bytes], name: str, stream: Stream, wanted: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """The wanted keys as text, however each object spells them."""
    keys: list[str] = []
    line = 1
    for block in blocks:
        if not keys and (first := next(objects_of(block, name, line), None)):
            find_columns(stream.key_columns, list(first[1]), f"{name}, line {first[0]}")
            spellings = {fold(key): key for key in first[1]}
            keys = [n if n in first[1] else spellings.get(fold(n), n) for n in wanted]
        lines = block.count(b"\n")
        if keys:
            rows = _read_quickly(block, lines, keys)
            if rows is None:
                yield _read_carefully(block, name, line, wanted)
            else:
                yield with_origin(rows.rename(dict(zip(keys, wanted, strict=True))), name, line)
        line += lines


def _read_quickly(block: bytes, lines: int, keys: list[str]) -> pl.DataFrame | None:
    """None unless each line is an object, and none has a key in another spelling."""
    with suppress(pl.exceptions.PolarsError):
        rows = pl.read_ndjson(block, schema=dict.fromkeys(keys, pl.String))
        absent = [key for key in keys if rows[key].has_nulls()]
        if rows.height == lines and not (absent and _respells(block, absent)):
            return rows
    return None


def _respells(block: bytes, keys: list[str]) -> bool:
    text = pl.Series([block]).cast(pl.String)
    exact = "|".join(map(pl.escape_regex, keys))
    counts = (text.str.count_matches(each) for each in (rf'"({exact})"', rf'"\s*(?i:{exact})\s*"'))
    return len({count.item() for count in counts}) > 1


def _read_carefully(block: bytes, name: str, line: int, wanted: Sequence[str]) -> pl.DataFrame:
    """Polars still makes the text of each value, so that a line reads alike on both ways."""
    numbers, lines = [], []
    for number, event in objects_of(block, name, line):
        chosen = cells_named(wanted, event)
        numbers.append(number)
        lines.append(json.dumps(chosen, ensure_ascii=False).encode(errors="replace"))
    rows = pl.read_ndjson(b"\n".join([*lines, b"{}"]), schema=dict.fromkeys(wanted, pl.String))
    located = with_origin(rows.head(len(numbers)), name, 0)
    return located.with_columns(pl.Series(LINE, numbers, pl.Int64))


_DECODER = json.JSONDecoder(
    object_pairs_hook=lambda pairs: {**dict(pairs), **dict(reversed(pairs))},
    parse_constant=lambda text: None if text == "NaN" else text,
    parse_float=lambda text: number if math.isfinite(number := float(text)) else text,
    parse_int=lambda text: int(text) if len(text) <= _LONGEST_INTEGER else text,
)


def objects_of(block: bytes, name: str, first_line: int) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object with its line. Of a repeated key the first counts, as it does for Polars."""
    for number, found in enumerate(re.finditer(rb".*\n", block), start=first_line):
        if not (line := found[0].decode().strip()):
            continue
        if re.match(r"\[\s*($|\{)|\{$", line):
            raise InputError(
                f"{name}, line {number}: this is one JSON document, and JSON Lines has one object "
                "to a line. Convert it, for an array with: jq -c '.[]'"
            )
        try:
            event = _DECODER.decode(line)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "too deeply nested")
            mend = f" {CUT_OFF}" if isinstance(block, UnfinishedLine) else ""
            raise InputError(f"{name}, line {number}: not valid JSON: {cause}.{mend}") from None
        if not isinstance(event, dict):
            raise InputError(f"{name}, line {number}: each line must hold one JSON object.")
        yield number, event
