"""What to match, and how: on events as they are, or through a decoder."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import polars as pl

from patternveil.engine.columns import Columns
from patternveil.engine.compiled import MAX_HELD_EVENTS, MAX_PARTIAL_MATCHES, compile_targets
from patternveil.engine.files import match_files
from patternveil.engine.matcher import Matcher
from patternveil.errors import InputError
from patternveil.events.schema import Stream
from patternveil.events.sources import Progress
from patternveil.query.targets import Targets
from patternveil.runtime.rejects import Rejects

# Decoding loads Numba, which a plain matcher does without.
if TYPE_CHECKING:
    from patternveil.consumer.decoding.decoder import Decoder
    from patternveil.consumer.decoding.matcher import DecodingMatcher

AnyMatcher: TypeAlias = "Matcher | DecodingMatcher"
OnLate = Callable[[pl.DataFrame], object]


@dataclass(frozen=True)
class MatcherFactory:
    targets: Targets
    decoder: "Decoder | None" = None
    look_ahead: timedelta | None = None

    @property
    def stream(self) -> Stream:
        return self.decoder.stream if self.decoder else self.targets.stream

    @property
    def columns(self) -> tuple[str, ...]:
        return self.decoder.columns if self.decoder else self.targets.columns

    @property
    def is_open(self) -> bool:
        """Whether a `SELECT *` has yet to be told the input's columns."""
        return not self.decoder and any(each.query.is_open for each in self.targets.values())

    def over(self, names: Sequence[str] | None) -> "MatcherFactory":
        return replace(self, targets=self.targets.over(names))

    @cached_property
    def _settled(self) -> Targets:
        """All lanes and tasks must give the same columns, so an open * has the known ones."""
        return self.targets.over(None) if self.is_open else self.targets

    @property
    def fingerprint(self) -> list[object]:
        compiled = compile_targets(self.targets, MAX_PARTIAL_MATCHES, MAX_HELD_EVENTS)
        ahead = [self.look_ahead.total_seconds()] if self.look_ahead else []
        return [compiled.fingerprint, self.decoder and self.decoder.to_json(), *ahead]

    def matches_in(self, paths: Sequence[str], progress: Progress | None) -> Iterator[pl.DataFrame]:
        if self.decoder:
            from patternveil.consumer.decoding.matcher import decode_files

            return decode_files(
                self.decoder, list(paths), look_ahead=self.look_ahead, progress=progress
            )
        return match_files(self.targets, paths, progress=progress)

    def matcher(
        self, lateness: int | None, on_late: OnLate | None = None, saved: bytes | None = None
    ) -> AnyMatcher:
        allowed = None if lateness is None else timedelta(microseconds=lateness)
        if self.decoder:
            from patternveil.consumer.decoding.matcher import DecodingMatcher

            if saved:
                return DecodingMatcher.restore(self.decoder, saved, on_late=on_late)
            ahead = self.look_ahead or timedelta(0)
            return DecodingMatcher(
                self.decoder, lateness=allowed, on_late=on_late, look_ahead=ahead
            )
        if saved:
            return Matcher.restore(self._settled, saved, on_late=on_late)
        return Matcher(self._settled, lateness=allowed, on_late=on_late)

    def readable(self, rows: pl.DataFrame, rejects: Rejects) -> pl.DataFrame:
        """The rows that a matcher can take. Halving finds the others, so few cost little."""
        try:
            if self.decoder:
                self.decoder.check(rows)
            else:
                Columns(self.targets).of_rows(rows)
            return rows
        except InputError as error:
            if rows.height == 1:
                rejects.add_rows(str(error).rpartition(", column ")[2], rows)
                return rows.clear()
        halves = rows.head(rows.height // 2), rows.slice(rows.height // 2)
        return pl.concat([self.readable(half, rejects) for half in halves])
