"""What a run met in its input. It depends on protected values, so it is the producer's alone."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from patternveil.arrays import Codes
from patternveil.events.frames import place
from patternveil.privacy.identities import END_OF_TIME

SPANS = pl.Schema({"subject": pl.String, "first": pl.Int64, "last": pl.Int64})

_PLACES_KEPT = 5


def spans_of(names: pl.Series, codes: Codes, firsts: Codes, lasts: Codes) -> pl.DataFrame:
    """For each subject, from the least of its `firsts` to the greatest of its `lasts`."""
    first, last = np.full(len(names), END_OF_TIME), np.full(len(names), -END_OF_TIME)
    np.minimum.at(first, codes, firsts)
    np.maximum.at(last, codes, lasts)
    return pl.DataFrame({"subject": names, "first": first, "last": last}, SPANS).filter(
        first <= last
    )


def joined_spans(one: pl.DataFrame, other: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([one, other]).group_by("subject").agg(pl.min("first"), pl.max("last"))


@dataclass(frozen=True)
class Finding:
    """A number of rows with one fault, and where the first few are."""

    cause: str
    count: int
    places: tuple[str, ...]

    def __str__(self) -> str:
        more = ", ..." if self.count > len(self.places) else ""
        rows = "1 row" if self.count == 1 else f"{self.count:,} rows"
        distinct = list(dict.fromkeys(self.places))
        files = [where.rpartition(", ")[0] for where in distinct]
        places = [
            where.rpartition(", ")[2].split(" ", 1)[-1]
            if at and files[at] == files[at - 1]
            else where
            for at, where in enumerate(distinct)
        ]
        return f"{rows}: {self.cause} ({', '.join(places)}{more})"


class Findings:
    def __init__(self) -> None:
        self._by_cause: dict[str, Finding] = {}
        # Names where a row came from. A live run knows more of that than the row does.
        self.place = place
        # Whether any row has come, and the channels whose scope has held one.
        self.has_rows = False
        self.scopes_met: set[int] = set()
        # For each window's first instant, how many subjects it was answered for.
        self.answered: Counter[int] = Counter()
        self._spans = pl.DataFrame(schema=SPANS)

    @contextmanager
    def undone_by(self, error: type[Exception]) -> Iterator[None]:
        before = {name: copy(each) for name, each in vars(self).items()}
        try:
            yield
        except error:
            vars(self).update(before)
            raise

    def add_spans(self, spans: pl.DataFrame) -> None:
        self._spans = joined_spans(self._spans, spans)

    def take_spans(self) -> pl.DataFrame:
        """Those since this was last asked, for the ledger."""
        spans, self._spans = self._spans, self._spans.clear()
        return spans

    def listed(self) -> list[Finding]:
        return list(self._by_cause.values())

    def add(self, cause: str, places: list[str], count: int = 1) -> None:
        known = self._by_cause.get(cause) or Finding(cause, 0, ())
        self._by_cause[cause] = replace(
            known, count=known.count + count, places=(*known.places, *places)[:_PLACES_KEPT]
        )

    def add_rows(self, cause: str, rows: pl.DataFrame, chosen: pl.Series) -> None:
        if chosen.any():
            positions = chosen.arg_true()
            self.add(
                cause, [self.place(rows, at) for at in positions[:_PLACES_KEPT]], len(positions)
            )
