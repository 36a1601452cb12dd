"""Records that a live stream sets aside. They are raw, so their file is private to its owner."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import polars as pl

from patternveil.events.frames import place
from patternveil.events.schema import FILE, LINE
from patternveil.files import refuse_if_shared
from patternveil.runtime.addresses import is_broker
from patternveil.runtime.settings import Note

VERSION = 1
MAX_BYTES = 64 << 20
_MOST_CAUSES_NOTED = 10
_ORIGINS_KEPT = 10_000


class Reject(NamedTuple):
    where: str
    cause: str
    record: object


class Rejects(list[Reject]):
    """Those that have not been written down yet."""

    def __init__(self) -> None:
        super().__init__()
        # The topic or offset of the latest messages, by their input and number.
        self.origins: dict[tuple[str, int], str] = {}

    def add(self, where: str, cause: str, record: bytes) -> None:
        self.append(Reject(where, cause, record.decode(errors="backslashreplace").rstrip("\r\n")))

    def add_rows(self, cause: str, rows: pl.DataFrame) -> None:
        for at, record in enumerate(rows.drop(FILE, LINE, strict=False).iter_rows(named=True)):
            self.append(Reject(self.place(rows, at), cause, record))

    def place(self, events: pl.DataFrame, row: int) -> str:
        if LINE not in events:
            return "an event"
        name, number = events[FILE][row], events[LINE][row]
        if name and is_broker(name):
            return f"{name}, {self.origins.get((name, number), f'message {number}')}"
        return place(events, row)

    def forget_old_origins(self) -> None:
        if len(self.origins) > 2 * _ORIGINS_KEPT:
            self.origins = dict(list(self.origins.items())[-_ORIGINS_KEPT:])

    def without(self, rows: pl.DataFrame, is_bad: pl.Series, cause: str) -> pl.DataFrame:
        """The good rows. The others are added."""
        if not is_bad.any():
            return rows
        self.add_rows(cause, rows.filter(is_bad))
        return rows.filter(~is_bad)


class RejectFile:
    def __init__(self, path: Path | None, note: Note) -> None:
        self._path, self._note = path, note
        self._noted: set[str] = set()
        self.pending = Rejects()
        self.count = 0
        # A path that cannot be written is found now, and not at the first bad record.
        self._write("")
        if path and path.is_file():
            refuse_if_shared(path, "these raw records")

    def flush(self) -> None:
        if not self.pending:
            return
        entries = ({"version": VERSION} | each._asdict() for each in self.pending)
        self._write("".join(json.dumps(entry, default=str) + "\n" for entry in entries))
        for where, cause, _ in self.pending:
            if cause not in self._noted and len(self._noted) < _MOST_CAUSES_NOTED:
                self._noted.add(cause)
                self._note(f"{where}: set aside: {cause}")
        self.count += len(self.pending)
        self.pending.clear()

    def summarise(self) -> None:
        if self.count:
            kept = f" in {self._path}." if self._path else ". Add --rejects FILE to keep them."
            self._note(f"{self.count:,} record{'s' * (self.count > 1)} set aside{kept}")

    def _write(self, text: str) -> None:
        if not self._path:
            return
        if self._path.is_file() and self._path.stat().st_size > MAX_BYTES:
            self._path.replace(older := self._path.with_name(f"{self._path.name}.1"))
            self._note(f"{self._path} is full, and replaces {older.name}.")
        descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        try:
            with os.fdopen(descriptor, "w") as file:
                file.write(text)
                file.flush()
                if text and self._path.is_file():
                    os.fsync(descriptor)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._path) from None
