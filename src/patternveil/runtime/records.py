"""Lines of CSV or JSON as rows, where a bad record costs only itself.

Bad lines are blanked, and the readers for files read the rest. A row thus reads as it does in a
file, whatever stands around it.
"""

import codecs
import csv
import io
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import polars as pl

from patternveil.errors import InputError
from patternveil.events.alignment import below_title, is_as_released
from patternveil.events.delimited import RegularLines, csv_rows, first_events, parsed, rows_in
from patternveil.events.derived import derived
from patternveil.events.doubts import note_a_time_of_day
from patternveil.events.frames import tidy
from patternveil.events.headers import (
    HEAD_LINES,
    head_of,
    headerless_layout,
    names_all,
    naming_the_time,
    text_layout,
)
from patternveil.events.jsonlines import numbered_lines, objects_of, read_json_lines
from patternveil.events.jsonvalues import shallow
from patternveil.events.layouts import DATED, Layout, folded_names, is_filler
from patternveil.events.listing import columns_of_event, columns_of_header
from patternveil.events.names import has_column
from patternveil.events.regularity import regularity
from patternveil.events.rownames import RowNames, row_names
from patternveil.events.schema import LINE, fold
from patternveil.events.separators import cells_of, separators_of
from patternveil.events.sources import shown_encoding
from patternveil.runtime.sources import Reading

NO_OBJECT = "it is not one JSON object."
# An open quote is taken to be a stray one once so many whole rows wait behind it.
MOST_ROWS_HELD = 20
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str)
_OPEN_QUOTE = "a quote in it is never closed."
_SUBJECTLESS = "it has no subject."
_GARBLED = "its subject is not text in the stream's encoding."


def json_object(text: bytes) -> dict[str, Any] | None:
    """Numbers stay as they are written. A byte that is not UTF-8 spoils its own value alone."""
    try:
        found = _DECODER.decode(shallow(text.decode(errors="replace").removeprefix("\ufeff")))
    except ValueError:
        return None
    return found if isinstance(found, dict) else None


def checked(pieces: list[pl.DataFrame], reading: Reading, is_json: bool) -> pl.DataFrame:
    """Tidy rows from the stored columns, each with a subject that can be trusted."""
    rows = pl.concat(derived(each, reading.stream, reading.columns) for each in pieces)
    if subject := reading.stream.subject:
        if is_json:
            rows = reading.rejects.without(rows, rows[subject].is_null(), _SUBJECTLESS)
        is_garbled = rows[subject].str.contains("\ufffd", literal=True).fill_null(False)
        rows = reading.rejects.without(rows, is_garbled, _GARBLED)
    return tidy(rows, reading.stream)


def _with_all(rows: pl.DataFrame, optional: list[str]) -> pl.DataFrame:
    """These come last, so that pieces under different headers have one order."""
    if not optional:
        return rows
    cells = (rows[n] if n in rows else pl.lit(None, pl.String).alias(n) for n in optional)
    return rows.drop(optional, strict=False).with_columns(cells)


class LineParser:
    """The heading shows the format: a CSV header, or a JSON object that spells the keys."""

    def __init__(self, name: str, reading: Reading, saved: Mapping[str, Any]) -> None:
        self._name, self._reading, self._stream = name, reading, reading.stream.with_tabs
        self._is_laid_out: bool = saved.get("is_laid_out", reading.stream.is_laid_out)
        self._encoding = reading.stream.encoding or "utf-8"
        if "a\n".encode(self._encoding).removeprefix(codecs.BOM_UTF8) != b"a\n":
            raise self._wide_encoding()
        self._heading = ""
        self._layout: Layout | None = None
        # Open until the first row under a header has come.
        self._row_names: RowNames | None = None
        self._is_last = self._is_behind = False
        self._is_new = True
        if heading := saved.get("heading"):
            self._adopt(heading)
        if known := saved.get("row_names"):
            self._settle(RowNames(*known))

    def position(self) -> dict[str, Any]:
        laid_out = {"is_laid_out": self._is_laid_out} if self._reading.stream.is_laid_out else {}
        return {"heading": self._heading, "row_names": self._row_names} | laid_out

    def parse(
        self, block: bytes, line: int, is_last: bool, is_behind: bool
    ) -> tuple[pl.DataFrame | None, int]:
        """The rows in whole lines, and how many lines at the end must wait for what follows."""
        self._is_last, self._is_behind = is_last, is_behind
        if line == 1 and shown_encoding(block[:4], self._stream) in ("utf-16", "utf-32"):
            raise self._wide_encoding()
        if not block.isascii():
            # Setting a row aside for a bad byte in a protected cell would tell of that cell.
            block = block.removeprefix(codecs.BOM_UTF8).decode(self._encoding, "replace").encode()
        is_at_start = line == 1
        if self._reading.stream.is_laid_out:
            block, line, is_at_start = self._as_plain_table(block, line)
        if is_at_start or not self._heading:
            block, line, is_ready = self._after_heading(block, line)
            if not is_ready:
                return None, block.count(b"\n")
        pieces: list[pl.DataFrame] = []
        waiting = 0
        if block and self._layout:
            pieces, waiting = self._csv_pieces(block, line)
            pieces = [_with_all(each, self._reading.optional) for each in pieces]
        elif block:
            pieces = self._json_pieces(block, line)
        if not pieces:
            return None, waiting
        if self._is_new:
            self._is_new, objects = False, filter(None, map(json_object, io.BytesIO(block)))
            events = first_events(block, self._layout) if self._layout else objects
            note_a_time_of_day(events, self._name, self._stream)
        return checked(pieces, self._reading, is_json=not self._layout), waiting

    def _as_plain_table(self, block: bytes, line: int) -> tuple[bytes, int, bool]:
        """The lines below any title, the number of the first, and whether it starts the table."""
        stream, columns = self._reading.stream, self._reading.columns
        if line == 1:
            first = block[: block.index(b"\n") + 1].decode()
            self._is_laid_out = not is_as_released(first, stream, columns)
        if not self._is_laid_out:
            return block, line, line == 1
        rest = b"".join(below_title(iter([block]), self._name, stream, columns, line))
        start = (stream.title_lines or 0) + 1
        return rest, max(line, start), line <= start

    def _wide_encoding(self) -> InputError:
        return InputError(f"{self._name}: a live input must be in UTF-8 or a one-byte encoding.")

    def _reject(self, line: int, cause: str, record: bytes) -> None:
        self._reading.rejects.add(f"{self._name}, line {line}", cause, record)

    def _after_heading(self, block: bytes, line: int) -> tuple[bytes, int, bool]:
        """An input that starts anew may bring a new heading, or go on under the old one.

        Returns the rest, its line, and whether it can be read yet.
        """
        while block:
            first = block[: block.index(b"\n") + 1]
            if event := json_object(first):
                if self._reading.choose:
                    # A later object may have what this one leaves out.
                    self._reading.offer([*columns_of_event(event), *self._reading.columns])
                spellings = {fold(key): key for key in event}
                keys = (n if n in event else spellings.get(fold(n), n) for n in self._reading.keys)
                self._adopt(json.dumps(dict.fromkeys(keys, "")))
                break
            text = self._first_record(block)
            if self._is_cut_in_quotes(text, block):
                return block, line, False
            rest, after = block[len(text.encode()) :], line + text.count("\n")
            if self._is_event(text, line):
                break
            if self._is_header(text):
                self._adopt(text.rstrip("\n"))
                return rest, after, True
            if self._heading:
                break
            if line > HEAD_LINES + (self._stream.title_lines or 0):
                raise InputError(
                    f"{self._name}: no line so far is JSON or a header with {self._stream.time!r}. "
                    "If there is no header, list the columns under [stream]: columns = [...], "
                    'and name any separator but a comma: separator = ";".'
                )
            if text.strip():
                self._reject(line, self._before_header, text.encode())
            block, line = rest, after
        return block, line, True

    def _first_record(self, block: bytes) -> str:
        """The first line, with those that its quotes join to it if it may be an event of CSV."""
        first = block[: block.index(b"\n") + 1].decode()
        record = "".join(head_of(block, 1))
        # The first line of JSON Lines may be cut, so that its quotes do not pair.
        is_json = any(json_object(line.encode()) for line in record.split("\n")[1:2])
        may_be_event = (self._layout or self._stream.columns) and not is_json
        return record if may_be_event and record.endswith("\n") else first

    @property
    def _before_header(self) -> str:
        if self._stream.columns:
            return "it fits neither a header nor columns and separator under [stream]."
        return f"it stands before a header with {self._stream.time!r}."

    def _is_cut_in_quotes(self, record: str, block: bytes) -> bool:
        """Whether the first event of a file with no header may go on in lines still to come."""
        may_be_event = self._layout or (self._stream.columns and not self._heading)
        is_open = record.count('"') % 2 and re.search(r'(^|[,;\t|]) *"([^"]|"")*+$', record)
        if self._is_last or not (may_be_event and is_open):
            return False
        lines = block.decode().split("\n")[1:-1]
        return len(block) <= csv.field_size_limit() and self._may_close(lines)

    def _may_close(self, lines: list[str]) -> bool:
        """Whether to wait for the end of a quote that is still open after these lines."""
        if self._is_behind or not (layout := self._layout):
            return True
        held = (cells_of(line, layout.separator) for line in lines[-2 * MOST_ROWS_HELD :])
        return sum(map(layout.holds_event, held)) < MOST_ROWS_HELD

    def _is_event(self, record: str, line: int) -> bool:
        """Adopts the declared columns, if they fit and there is no heading yet."""
        if self._layout:
            cells = cells_of(record, self._layout.separator)
            is_header = names_all(cells, self._reading.columns, self._stream)
            return self._layout.holds_event(cells) and not is_header
        place = f"{self._name}, line {line}"
        layout = headerless_layout(record, place, self._stream, self._reading.columns)
        if not layout or self._heading:
            return False
        names = ('"{}"'.format(name.replace('"', '""')) for name in self._stream.columns or ())
        self._adopt(layout.separator.join(names))
        self._settle(RowNames(False))
        return True

    def _is_header(self, record: str) -> bool:
        """One that lacks a column counts, to be refused. A dated title or cut JSON does not."""
        if re.match(r'\s*\{\s*"', record):
            return False
        separators, _ = separators_of([record], self._stream.separator)
        return any(
            names_all(cells, self._reading.columns, self._stream)
            or not any(map(DATED.search, cells))
            for _, cells in naming_the_time(record, separators, self._stream)
        )

    def _adopt(self, heading: str) -> None:
        self._heading, self._layout, self._row_names = heading, None, None
        if not json_object(heading.encode()):
            if self._reading.choose:
                self._reading.offer(columns_of_header([heading], self._name, self._stream))
            wanted = self._reading.columns
            if optional := self._reading.optional:
                names = columns_of_header([heading], self._name, self._stream)
                wanted = [n for n in wanted if n not in optional or has_column(n, names)]
            self._layout = text_layout([heading], self._name, self._stream, wanted)

    def _settle(self, found: RowNames) -> None:
        assert self._layout
        self._row_names, self._layout = found, found.applied(self._layout)

    def _under_heading(self, block: bytes, line: int) -> list[pl.DataFrame]:
        if self._layout:
            return list(parsed(rows_in(filter(None, [block]), self._layout, self._name, line)))
        blocks = numbered_lines([self._heading.encode() + b"\n" + block])
        pieces = read_json_lines(blocks, self._name, self._stream, self._reading.columns)
        own_line = pl.col(LINE) + (line - 2)
        return [rows.filter(pl.col(LINE) > 1).with_columns(own_line) for rows in pieces]

    def _json_pieces(self, block: bytes, line: int) -> list[pl.DataFrame]:
        with suppress(InputError):
            return self._under_heading(block, line)
        lines = block.split(b"\n")
        for at, text in enumerate(lines):
            try:
                list(objects_of(text + b"\n", self._name, [line]))
            except InputError:
                self._reject(line + at, NO_OBJECT, text)
                lines[at] = b""
        return self._under_heading(b"\n".join(lines), line)

    def _csv_pieces(self, block: bytes, line: int) -> tuple[list[pl.DataFrame], int]:
        assert self._layout
        is_known = self._row_names or not self._stream.row_names
        if is_known and (regular := regularity(block, self._layout)):
            with suppress(InputError):
                whole = RegularLines(block, *regular, self._layout, self._name, line)
                if pieces := list(parsed([whole])):
                    self._row_names = self._row_names or RowNames(False)
                return pieces, 0
        lines = [each + "\n" for each in block.decode().split("\n")[:-1]]
        pieces, start, at = [], 0, 0
        while at < len(lines):
            count, cells, fault = self._record_at(lines, at)
            if not count:
                break
            if self._is_other_header(cells):
                # Reading on under the old header could take a protected column for a public one.
                pieces += self._under_heading("".join(lines[start:at]).encode(), line + start)
                self._adopt("".join(lines[at : at + count])[:-1])
                start = at + count
            elif not is_filler(cells) and folded_names(cells) != self._layout.header:
                fault = self._fault_in(cells, lines[at], line + at)
            if fault:
                self._reject(line + at, fault, lines[at].encode())
                lines[at], count = "\n", 1
            at += count
        rest = self._under_heading("".join(lines[start:at]).encode(), line + start)
        return pieces + rest, len(lines) - at

    def _record_at(self, lines: list[str], at: int) -> tuple[int, list[str], str | None]:
        """How many lines the record has, or 0 if it is unfinished; and its cells or its fault."""
        assert self._layout
        reader = csv_rows(map(lines.__getitem__, range(at, len(lines))), self._layout)
        try:
            cells = next(reader)
        except csv.Error as error:
            is_open = "unexpected end of data" in str(error)
            if is_open and not self._is_last and self._may_close(lines[at + 1 :]):
                return 0, [], None
            return 1, [], _OPEN_QUOTE if is_open or reader.line_num > 1 else f"{error}."
        return reader.line_num, cells, None

    def _is_other_header(self, cells: list[str]) -> bool:
        assert self._layout
        # Until it is known whether rows have names, a longer row's time is not found.
        if not self._row_names and len(cells) > self._layout.width:
            return False
        try:
            self._layout.is_header(cells, self._name, 0)
        except InputError:
            return True
        return False

    def _fault_in(self, cells: list[str], text: str, line: int) -> str | None:
        assert self._layout
        if not self._row_names and len(cells) >= self._layout.width:
            place = f"{self._name}, line {line}"
            self._settle(row_names(self._layout, self._heading, text, cells, self._stream, place))
        fault = self._layout.fault(cells)
        return fault and f"it has {fault}"
