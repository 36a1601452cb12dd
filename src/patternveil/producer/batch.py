"""Releasing files of any size and order.

Most are in time order. So they are first released as they are read, and the release is kept back
until they end. Only if they prove to be in another order, or cannot be read twice, are they sorted.
Both ways give one release, and only the second puts raw events on disk.

No one may see an attempt that fails. It drew for slots and windows before all their events had
come, so it differs from the release just where those are. It also shows which rows came first.
"""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress

import polars as pl

from patternveil.documents import StrPath
from patternveil.events.datasets import rows_of
from patternveil.events.notes import each_note_once
from patternveil.events.ordering import NotInOrderError, in_time_order, nearly_in_time_order
from patternveil.events.recording import Recording
from patternveil.events.rereading import Meter, can_read_again
from patternveil.events.sources import Progress
from patternveil.events.threads import fetched_ahead
from patternveil.privacy.findings import Findings
from patternveil.privacy.plan import Plan
from patternveil.privacy.release import Release
from patternveil.privacy.screening import Screen

Pieces = Iterable[pl.DataFrame]


class Batch:
    def __init__(
        self,
        plan: Plan,
        new_release: Callable[[], Release],
        paths: StrPath | Sequence[StrPath],
        findings: Findings,
        progress: Progress | None,
    ) -> None:
        self._plan, self._new_release, self._findings = plan, new_release, findings
        self._paths, self._meter, self._noted = paths, Meter(progress), set[str]()
        listed = [paths] if isinstance(paths, str | os.PathLike) else paths
        self._are_files = isinstance(listed, list | tuple) and can_read_again(listed)

    def pieces(self) -> Iterator[pl.DataFrame]:
        """At least one. None comes before all the input is read."""
        kept: list[Recording] = []
        is_kept = self._try_unsorted(lambda pieces: kept.append(Recording(pieces)))
        yield from kept.pop() if is_kept else self._sorted()

    def recorded(self) -> Recording:
        kept: list[Recording] = []
        self.write(lambda pieces: kept.append(Recording(pieces)))
        return kept.pop()

    def write(self, write_whole: Callable[[Pieces], object]) -> None:
        """`write_whole` must let no one see pieces before they have ended well."""
        if not self._try_unsorted(write_whole):
            write_whole(self._sorted())

    def _try_unsorted(self, keep: Callable[[Pieces], object]) -> bool:
        if self._are_files:
            with (
                suppress(NotInOrderError),
                self._findings.undone_by(NotInOrderError),
                closing(self._screened()) as screened,
            ):
                ordered = nearly_in_time_order(screened, self._plan.stream.time)
                keep(self._new_release().whole(ordered))
                return True
        return False

    def _sorted(self) -> Iterator[pl.DataFrame]:
        return self._new_release().whole(in_time_order(self._screened(), self._plan.stream.time))

    def _screened(self) -> Generator[pl.DataFrame, None, None]:
        """A pipe is read in this thread, since a blocked read must yield to Ctrl-C."""
        plan, screen = self._plan, Screen(self._plan, self._findings)
        raw = rows_of(self._paths, plan.stream, plan.event_schema.columns, self._meter.count)
        with each_note_once(self._noted), ExitStack() as threads:

            def ahead(pieces: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
                if not self._are_files:
                    return pieces
                return threads.enter_context(closing(fetched_ahead(pieces)))

            yield from self._meter.passing(ahead(map(screen.rows, ahead(raw))))
