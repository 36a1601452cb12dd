"""The durable state: one SQLite file, private to its owner and held by one process."""

import json
import os
import secrets
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

from patternveil.errors import InputError

FILE_NAME = "state.sqlite"
APPLICATION_ID = int.from_bytes(b"PtVl")
VERSION = 1

_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE identity (id TEXT NOT NULL);
CREATE TABLE jobs (
    id TEXT PRIMARY KEY, output TEXT, producer TEXT, can_go_on INTEGER,
    rows INTEGER, written INTEGER, delivered INTEGER
);
CREATE TABLE parts (job TEXT, name TEXT, crc INTEGER, data BLOB, PRIMARY KEY (job, name));
CREATE TABLE outbox (
    job TEXT, start INTEGER, stop INTEGER, crc INTEGER, data BLOB, PRIMARY KEY (job, stop)
);
CREATE TABLE releases (
    id INTEGER PRIMARY KEY, plan TEXT, key TEXT, input TEXT, certificates TEXT, started TEXT,
    UNIQUE (plan, key, input)
);
CREATE TABLE spans (
    release INTEGER, subject TEXT, first INTEGER, last INTEGER, PRIMARY KEY (subject, release)
) WITHOUT ROWID;
"""

# None removes a part.
Parts = Mapping[str, bytes | None]


@dataclass(frozen=True)
class State:
    """With no folder it lives in memory, and only passes output on."""

    database: sqlite3.Connection
    folder: Path | None

    @property
    def id(self) -> str:
        return str(self.database.execute("SELECT id FROM identity").fetchone()[0])

    def checked(self, crc: int, data: bytes) -> bytes:
        if not isinstance(data, bytes) or zlib.crc32(data) != crc:
            raise damaged(self.folder, "a checksum is wrong")
        return data


@contextmanager
def open_state(folder: Path | None) -> Iterator[State]:
    """Faults of the database inside the block become errors that say what to do."""
    try:
        path = _private_file(folder) if folder else ":memory:"
        with closing(sqlite3.connect(path, timeout=0)) as database:
            if folder:
                _lock_and_check(database, folder)
            else:
                _lay_out(database)
            yield State(database, folder)
    except sqlite3.DatabaseError as error:
        cause = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
        if cause.startswith("SQLITE_BUSY"):
            raise InputError(
                f"{folder}: another process is using this state. Stop it, or give each process a "
                "state of its own."
            ) from None
        if cause.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            raise damaged(folder, str(error)) from None
        raise InputError(
            f"{folder}: the state cannot be written: {error}. Free some space or mend the disk, "
            "and run the same command again. Nothing is lost."
        ) from None


def damaged(folder: Path | None, cause: str) -> InputError:
    return InputError(
        f"{folder}: the state is damaged ({cause}). Start with a new state. Give a protector only "
        "events that it has not released yet, as the record of those is lost."
    )


def _lay_out(database: sqlite3.Connection) -> None:
    database.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
    with database:
        database.execute("INSERT INTO identity VALUES (?)", [secrets.token_hex(8)])


def _private_file(folder: Path) -> Path:
    """It appears whole or not at all, so that an empty file can be known for a damaged one."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. --state needs a folder.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    path = folder / FILE_NAME
    if not path.exists():
        draft = folder / f".{secrets.token_hex(4)}.part"
        try:
            draft.touch(mode=0o600)
            with closing(sqlite3.connect(draft)) as database:
                _lay_out(database)
            os.link(draft, path)
        except FileExistsError:
            pass
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(folder)
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users have access to this state. Run chmod 600 on it.")
    return path


def sync_folder(folder: Path) -> None:
    """Make the names of new files survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _lock_and_check(database: sqlite3.Connection, folder: Path) -> None:
    # A damaged write-ahead log would silently undo commits whose output has been sent.
    database.executescript(
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = TRUNCATE; "
        "PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST; BEGIN EXCLUSIVE; COMMIT;"
    )
    application, version, verdict = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("application_id", "user_version", "quick_check(1)")
    )
    if application != APPLICATION_ID or verdict != "ok":
        raise damaged(folder, f"{FILE_NAME} is cut short, overwritten or not Patternveil's")
    if version != VERSION:
        raise InputError(
            f"{folder}: the state has format {version}, and this release reads format {VERSION}. "
            "Use the release that wrote it."
        )


class Job:
    """One command's progress. A state can hold several, which share its ledger.

    Its output is a run of chunks, measured in bytes for a file and in messages for a broker.
    `written` is where the stored output ends, and `delivered` how much of it has been passed on.
    """

    def __init__(self, state: State, purpose: object, output: str, name: str | None) -> None:
        self.state, self.output = state, output
        self.id = sha256(json.dumps([purpose, output]).encode()).hexdigest()[:16]
        self.is_durable = state.folder is not None
        self._run = state.database.execute
        found = self._run(
            "SELECT producer, rows, written, delivered FROM jobs WHERE id = ?", [self.id]
        ).fetchone()
        self.is_stored = found is not None
        fresh = ".".join(filter(None, [name, secrets.token_hex(6)])), 0, 0, 0
        self.producer: str
        self.rows: int
        self.written: int
        self.delivered: int
        self.producer, self.rows, self.written, self.delivered = found or fresh

    def part(self, name: str) -> bytes | None:
        query = "SELECT crc, data FROM parts WHERE job = ? AND name = ?"
        found = self._run(query, [self.id, name]).fetchone()
        return self.state.checked(*found) if found else None

    def json_part(self, name: str) -> dict[str, Any]:
        return dict(json.loads(self.part(name) or b"{}"))

    def part_names(self, prefix: str) -> list[str]:
        names = self._run("SELECT name FROM parts WHERE job = ? ORDER BY name", [self.id])
        return [name.removeprefix(prefix) for (name,) in names if name.startswith(prefix)]

    def put(self, parts: Parts) -> None:
        for name, data in parts.items():
            self._run("DELETE FROM parts WHERE job = ? AND name = ?", [self.id, name])
            if data is not None:
                row = [self.id, name, zlib.crc32(data), data]
                self._run("INSERT INTO parts VALUES (?, ?, ?, ?)", row)

    def commit(self, parts: Parts, can_go_on: bool) -> None:
        """Store the parts with all that was put, appended or recorded since the last commit."""
        self.put(parts)
        self._run(
            "REPLACE INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?)",
            [
                self.id,
                self.output,
                self.producer,
                can_go_on,
                self.rows,
                self.written,
                self.delivered,
            ],
        )
        self.state.database.commit()

    def note_delivery(self) -> None:
        self._run("UPDATE jobs SET delivered = ? WHERE id = ?", [self.delivered, self.id])
        self.state.database.commit()

    def append(self, data: bytes, length: int) -> None:
        row = [self.id, self.written, self.written + length, zlib.crc32(data), data]
        self._run("INSERT INTO outbox VALUES (?, ?, ?, ?, ?)", row)
        self.written += length

    def chunk_at(self, position: int) -> tuple[int, bytes]:
        """The chunk that holds a position, and where it starts."""
        found = self._run(
            "SELECT start, crc, data FROM outbox WHERE job = ? AND stop > ? ORDER BY stop LIMIT 1",
            [self.id, position],
        ).fetchone()
        if not found or found[0] > position:
            raise damaged(self.state.folder, "some output is missing")
        return found[0], self.state.checked(*found[1:])

    @property
    def oldest(self) -> int:
        """Where the output that is still stored starts."""
        query = "SELECT start FROM outbox WHERE job = ? ORDER BY stop LIMIT 1"
        return int((self._run(query, [self.id]).fetchone() or [self.written])[0])

    def discard_before(self, position: int) -> None:
        self._run("DELETE FROM outbox WHERE job = ? AND stop <= ?", [self.id, position])

    def start_over(self) -> None:
        self._forget(self.id)
        self.rows = self.written = self.delivered = 0

    def claim_output(self) -> None:
        """Take a file over from other jobs, unless one of them is a live stream that can go on."""
        query = "SELECT id, can_go_on FROM jobs WHERE output = ? AND id != ?"
        for other, can_go_on in self._run(query, [self.output, self.id]).fetchall():
            if can_go_on:
                raise InputError(
                    f"{self.output}: this is the output of a live stream that another command "
                    "began with this state. Run that command to go on, or name another output."
                )
            self._forget(other)

    def _forget(self, job: str) -> None:
        for table, column in (("jobs", "id"), ("parts", "job"), ("outbox", "job")):
            self._run(f"DELETE FROM {table} WHERE {column} = ?", [job])
