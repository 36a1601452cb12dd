"""Lines of CSV or JSON as rows, where a bad record costs only itself.

Bad lines are blanked, and the readers for files read the rest. A row thus reads as it does in a
file, whatever stands around it.
"""

import codecs
import csv
import json
from contextlib import suppress
from typing import Any

import polars as pl

from patternveil.errors import InputError
from patternveil.events.delimited import RegularLines, parsed, read_delimited
from patternveil.events.frames import tidy
from patternveil.events.headers import (
    HEAD_LINES,
    SEPARATORS,
    Layout,
    cells_of,
    names_all,
    text_layout,
)
from patternveil.events.jsonlines import objects_of, read_json_lines
from patternveil.events.regularity import regularity
from patternveil.events.schema import LINE, fold
from patternveil.runtime.sources import Reading

NO_OBJECT = "it is not one JSON object."
# A stray quote holds back no more lines than this.
MOST_LINES_IN_A_RECORD = 20
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str)
_OPEN_QUOTE = "a quote in it is never closed."
_SUBJECTLESS = "it has no subject."
_GARBLED = "its subject is not text in the stream's encoding."


def json_object(text: bytes) -> dict[str, Any] | None:
    """Numbers stay as they are written. A byte that is not UTF-8 spoils its own value alone."""
    try:
        found = _DECODER.decode(text.decode(errors="replace"))
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def checked(rows: pl.DataFrame, reading: Reading, is_json: bool) -> pl.DataFrame:
    """Tidy rows, each with a subject that can be trusted."""
    if subject := reading.stream.subject:
        if is_json:
            rows = reading.rejects.without(rows, rows[subject].is_null(), _SUBJECTLESS)
        is_garbled = rows[subject].str.contains("\ufffd", literal=True).fill_null(False)
        rows = reading.rejects.without(rows, is_garbled, _GARBLED)
    return tidy(rows, reading.stream)


class LineParser:
    """`heading` shows the format: a CSV header, or a JSON object that spells the keys."""

    def __init__(self, name: str, reading: Reading, heading: str | None = None) -> None:
        self._name, self._reading, self._stream = name, reading, reading.stream
        self._encoding = reading.stream.encoding or "utf-8"
        if "a\n".encode(self._encoding).removeprefix(codecs.BOM_UTF8) != b"a\n":
            raise self._wide_encoding()
        self.heading = ""
        self._layout: Layout | None = None
        if heading:
            self._adopt(heading)

    def parse(self, block: bytes, line: int, is_last: bool) -> tuple[pl.DataFrame | None, int]:
        """The rows in whole lines, and how many lines at the end must wait for what follows."""
        if line == 1 and block.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise self._wide_encoding()
        if not block.isascii():
            # Setting a row aside for a bad byte in a protected cell would tell of that cell.
            block = block.removeprefix(codecs.BOM_UTF8).decode(self._encoding, "replace").encode()
        if line == 1 or not self.heading:
            block, line = self._after_heading(block, line)
        pieces: list[pl.DataFrame] = []
        waiting = 0
        if block and self._layout:
            pieces, waiting = self._csv_pieces(block, line, is_last)
        elif block:
            pieces = self._json_pieces(block, line)
        if not pieces:
            return None, waiting
        return checked(pl.concat(pieces), self._reading, is_json=not self._layout), waiting

    def _wide_encoding(self) -> InputError:
        return InputError(f"{self._name}: a live input must be in UTF-8 or a one-byte encoding.")

    def _reject(self, line: int, cause: str, record: bytes) -> None:
        self._reading.rejects.add(f"{self._name}, line {line}", cause, record)

    def _after_heading(self, block: bytes, line: int) -> tuple[bytes, int]:
        """An input that starts anew may bring a new heading, or go on under the old one."""
        declared = self._stream.columns or ()
        while block:
            first, _, rest = block.partition(b"\n")
            splits = {separator: cells_of(first.decode(), separator) for separator in SEPARATORS}
            if event := json_object(first):
                spellings = {fold(key): key for key in event}
                keys = (
                    n if n in event else spellings.get(fold(n), n) for n in self._reading.columns
                )
                self._adopt(json.dumps(dict.fromkeys(keys, "")))
            elif any(names_all(cells, [self._stream.time]) for cells in splits.values()):
                self._adopt(first.decode())
                return rest, line + 1
            elif not self.heading and declared:
                for separator in (s for s, cells in splits.items() if len(cells) == len(declared)):
                    self._adopt(
                        separator.join('"{}"'.format(n.replace('"', '""')) for n in declared)
                    )
            if self.heading:
                break
            if line > HEAD_LINES:
                raise InputError(
                    f"{self._name}: no line so far is JSON or a header with {self._stream.time!r}. "
                    "If there is no header, list the columns under [stream]: columns = [...]."
                )
            if first.strip():
                self._reject(line, f"it stands before a header with {self._stream.time!r}.", first)
            block, line = rest, line + 1
        return block, line

    def _adopt(self, heading: str) -> None:
        self.heading, self._layout = heading, None
        if not json_object(heading.encode()):
            self._layout = text_layout([heading], self._name, self._stream, self._reading.columns)

    def _under_heading(self, block: bytes, line: int) -> list[pl.DataFrame]:
        blocks = iter([self.heading.encode() + b"\n" + block])
        arguments = blocks, self._name, self._stream, self._reading.columns
        pieces = parsed(read_delimited(*arguments)) if self._layout else read_json_lines(*arguments)
        own_line = pl.col(LINE) + (line - 2)
        return [rows.filter(pl.col(LINE) > 1).with_columns(own_line) for rows in pieces]

    def _json_pieces(self, block: bytes, line: int) -> list[pl.DataFrame]:
        with suppress(InputError):
            return self._under_heading(block, line)
        lines = block.split(b"\n")
        for at, text in enumerate(lines):
            try:
                list(objects_of(text + b"\n", self._name, line))
            except InputError:
                self._reject(line + at, NO_OBJECT, text)
                lines[at] = b""
        return self._under_heading(b"\n".join(lines), line)

    def _csv_pieces(self, block: bytes, line: int, is_last: bool) -> tuple[list[pl.DataFrame], int]:
        assert self._layout
        if regular := regularity(block, self._layout):
            with suppress(InputError):
                return list(
                    parsed([RegularLines(block, *regular, self._layout, self._name, line)])
                ), 0
        lines = [each + "\n" for each in block.decode().split("\n")[:-1]]
        at = 0
        while at < len(lines):
            try:
                count, fault = self._record_at(lines, at, is_last)
            except InputError:
                # Reading on under the old header could take a protected column for a public one.
                before = self._under_heading("".join(lines[:at]).encode(), line)
                self._adopt(lines[at][:-1])
                rest = "".join(lines[at + 1 :]).encode()
                after, waiting = self._csv_pieces(rest, line + at + 1, is_last) if rest else ([], 0)
                return before + after, waiting
            if not count:
                break
            if fault:
                self._reject(line + at, fault, lines[at].encode())
                lines[at] = "\n"
            at += count
        return self._under_heading("".join(lines[:at]).encode(), line), len(lines) - at

    def _record_at(self, lines: list[str], at: int, is_last: bool) -> tuple[int, str | None]:
        """How many lines the record has, or 0 if it is unfinished; and what is wrong with it.

        Raises at a header with other columns.
        """
        layout, ahead = self._layout, lines[at : at + MOST_LINES_IN_A_RECORD]
        assert layout
        reader = csv.reader(ahead, delimiter=layout.separator, skipinitialspace=True, strict=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            is_open = "unexpected end of data" in str(error)
            if is_open and len(ahead) < MOST_LINES_IN_A_RECORD and not is_last:
                return 0, None
            return 1, _OPEN_QUOTE if is_open or reader.line_num > 1 else f"{error}."
        if not "".join(cells).strip() or layout.is_header(cells, self._name, at):
            return reader.line_num, None
        if len(cells) < layout.width or "".join(cells[layout.width :]).strip():
            return 1, f"it has {len(cells)} fields where {layout.width} are expected."
        return reader.line_num, None
