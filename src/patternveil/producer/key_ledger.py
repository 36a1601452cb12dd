"""The ledger that lies beside a key file. It counts and tells, and never stops a release."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import polars as pl

from patternveil.events.notes import note
from patternveil.files import create_once
from patternveil.privacy.findings import Findings
from patternveil.privacy.keys import Key, file_of
from patternveil.privacy.ledger import SCHEMA, Ledger
from patternveil.privacy.plan import Plan

FILE_NAME = "patternveil-ledger.sqlite"
VERSION = 1
_APPLICATION_ID = int.from_bytes(b"PtVL")
_WAIT_SECONDS = 30


class KeyLedger:
    """One release's entry. Keys of one folder share the file, so a mistyped name is counted too."""

    def __init__(self, plan: Plan, key: Key) -> None:
        file = file_of(key)
        self._path = file.with_name(FILE_NAME) if file else None
        self._ledger, self._digest = Ledger(plan, key), 0

    def add(self, released: pl.DataFrame, spans: pl.DataFrame) -> None:
        if self._path:
            self._ledger.add(spans)
            self._digest += _digest_of(released)

    def passing(
        self,
        pieces: Iterable[pl.DataFrame],
        findings: Findings,
        is_told: bool = True,
        is_atomic: bool = False,
    ) -> Iterator[pl.DataFrame]:
        """The pieces of a batch. What was taken of it is entered, however that ends.

        An atomic output appears only if the pieces end well, so only then is it entered.
        """
        is_seen = not is_atomic
        try:
            for piece in pieces:
                self.add(piece, findings.take_spans())
                yield piece
            is_seen = True
        finally:
            if is_seen:
                self.enter(is_told=is_told)

    def enter(self, source: str | None = None, is_told: bool = True) -> None:
        """By default an input is known by its release, as an equal one tells nothing new."""
        if not self._path or not self._ledger.has_news:
            return
        try:
            create_once(self._path, _lay_out)
            with closing(sqlite3.connect(self._path, timeout=_WAIT_SECONDS)) as database, database:
                database.execute("BEGIN IMMEDIATE")
                if database.execute("PRAGMA user_version").fetchone()[0] != VERSION:
                    raise sqlite3.DatabaseError("it is damaged, or from a newer Patternveil")
                overlap = self._ledger.enter(database, source or f"{self._digest % 2**64:016x}")
        except (OSError, sqlite3.DatabaseError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            note(
                f"{self._path}: the ledger cannot be kept ({cause}), so nothing counts this "
                "release. Releases of the same events add up."
            )
            self._path = None
            return
        if overlap and is_told:
            note(f"{self._path}: {overlap.text}")


def _digest_of(released: pl.DataFrame) -> int:
    """Digests add up, so it does not matter where a release was cut."""
    return int(released.hash_rows().to_numpy().sum())


def _lay_out(draft: Path) -> None:
    with closing(sqlite3.connect(draft)) as database:
        database.executescript(
            f"BEGIN; PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {VERSION}; "
            f"{SCHEMA} COMMIT;"
        )
