"""Puts screened events in time order for a release.

The watermark follows unhidden events and the machine's clock. Each row is judged by the rows before
it, so where the input was cut changes nothing. A hidden event is only ever carried along.
For answers, the watermark moves by whole windows, so it shows no event's time.
"""

import numpy as np
import polars as pl

from patternveil.arrays import Mask
from patternveil.events.frames import as_rows
from patternveil.events.ordering import by_time
from patternveil.events.packing import bundled, frame_bytes, unbundled
from patternveil.events.schema import LINE
from patternveil.privacy.channels.base import Detect
from patternveil.privacy.findings import Findings
from patternveil.privacy.identities import END_OF_TIME, Extent
from patternveil.privacy.keys import Key
from patternveil.privacy.plan import Plan
from patternveil.privacy.release import Release
from patternveil.privacy.scopes import HIDDEN_KIND
from patternveil.privacy.screening import Screen
from patternveil.privacy.snapshot import pack, unpack

LATE = "it came later than --lateness allows."
REPEATED = "it may be a repeat, as an earlier event has its subject, time and public values."
WITHHELD = "its subject, its kind, or whether it needs noise, cannot be decided."


class Gate:
    def __init__(
        self,
        plan: Plan,
        key: Key,
        findings: Findings,
        saved: bytes | None,
        detect: Detect | None = None,
    ) -> None:
        self._plan, self._key, self._time = plan, key, plan.stream.time
        self._screen = Screen(plan, findings)
        self._release = Release.under(plan, key, findings, detect, keeps_spans=True)
        self.blank = self._release.empty
        self._slot = plan.presence.slot if plan.presence else None
        self._grain = plan.window or 1
        self._is_unhidden = pl.col(HIDDEN_KIND).is_null() if self._slot else pl.lit(True)
        self._micros = pl.col(self._time).to_physical()
        # Telling repeats by protected values would leak them.
        self._public = list(filter(plan.is_public, plan.event_schema.columns))
        self._blanked = plan.parents.blanked
        self.watermark = -END_OF_TIME
        self._waiting = self._screen.rows(
            as_rows(plan.no_events, plan.stream, plan.event_schema.columns)
        )
        # The public cells of events that a repeat could still tie with: all, and before a restart.
        self._recent = self._earlier = self._waiting.select(self._public)
        if saved:
            state, *frames = unbundled(saved)
            self._release.resume(fields := unpack(state, plan, key))
            self.watermark = fields["watermark"]
            self._waiting, self._recent, self._earlier = map(pl.read_ipc, frames)

    def save(self) -> bytes:
        state = pack(self._release.state() | {"watermark": self.watermark}, self._plan, self._key)
        frames = (self._waiting, self._recent, self._earlier)
        return bundled([state, *map(frame_bytes, frames)])

    @property
    def clock(self) -> int:
        """Everything before this time has been taken."""
        return self._release.clock

    @property
    def promised(self) -> int:
        """Everything before this time has been released."""
        return self.clock - self._plan.delay

    @property
    def ready(self) -> int:
        """The number of unhidden events that nothing can overtake any more."""
        is_ready = self._is_unhidden & (self._micros <= self.watermark)
        return int(self._waiting.select(is_ready.sum()).item())

    @property
    def settled(self) -> int:
        """The number of ready events that nothing can tie with either, so their order is final."""
        is_settled = self._is_unhidden & (self._micros < self.watermark)
        return int(self._waiting.select(is_settled.sum()).item())

    def screened(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The screened events, and the rows that are withheld."""
        screened = self._screen.rows(rows)
        if screened.height == rows.height:
            return screened, rows.clear()
        return screened, rows.filter(~rows[LINE].is_in(screened[LINE].implode()))

    def unhidden(self, screened: pl.DataFrame) -> pl.DataFrame:
        return screened.filter(self._is_unhidden)

    def advance(self, time: int) -> None:
        self.watermark = max(
            self.watermark, time if time == END_OF_TIME else time // self._grain * self._grain
        )

    def extend(self, extent: Extent) -> None:
        """The stream has these events too, though they wait or are another bucket's."""
        self._release.pieces.extent = self._release.pieces.extent.joined(extent)

    def expect_overlap(self) -> None:
        """An input starts anew, so it may bring some of the latest events again."""
        self._earlier = self._recent

    def admit(
        self,
        screened: pl.DataFrame,
        lateness: int | None,
        may_repeat: bool = False,
        latest: int = END_OF_TIME,
    ) -> list[tuple[str, pl.DataFrame]]:
        """Take events in, and give back those that are refused, by cause.

        With no `lateness`, only `advance` moves the watermark. An event after `latest` waits for
        the watermark, and does not move it.
        """
        if screened.is_empty():
            return []
        times = screened[self._time].to_physical().to_numpy()
        is_unhidden = screened.with_columns(__is=self._is_unhidden)["__is"].to_numpy()
        marks = np.full(len(times), self.watermark)
        if lateness is not None:
            moves = is_unhidden & (times <= latest)
            marks = np.maximum.accumulate(np.where(moves, times - lateness, -END_OF_TIME))
            marks = np.maximum(marks // self._grain * self._grain, self.watermark)
        is_late = times < marks
        if self._slot:
            # A hidden event is in time for as long as its slot is open.
            is_late &= is_unhidden | (times // self._slot < marks // self._slot)
        self.watermark = int(marks[-1])
        is_repeat = self._repeats(screened, is_unhidden & ~is_late, may_repeat)
        refused = [(LATE, is_late), (REPEATED, is_repeat)]
        is_taken = ~(is_late | is_repeat)
        taken = screened if is_taken.all() else screened.filter(is_taken)
        waiting = by_time(pl.concat([self._waiting, taken], how="diagonal"), self._time)
        self._waiting = self._release.in_order(waiting)
        if self._release.pieces.keeps_extent:
            self.extend(Extent.of(self.unhidden(taken)[self._time], taken[self._time].clear()))
        can_tie = self._micros >= self.watermark
        fresh = taken.filter(can_tie, self._is_unhidden).select(self._public)
        self._recent = pl.concat([self._recent.filter(can_tie), fresh], rechunk=True)
        self._earlier = self._earlier.filter(can_tie)
        return [(cause, screened.filter(chosen)) for cause, chosen in refused if chosen.any()]

    def _repeats(self, screened: pl.DataFrame, is_eligible: Mask, may_repeat: bool) -> Mask:
        """A second copy of an event would get the next rank, and so a second noise."""
        is_repeat = np.zeros(screened.height, dtype=bool)
        known = self._recent if may_repeat else self._earlier
        if may_repeat or known.height:
            cells, known = map(self._blanked, (screened.select(self._public), known))
            cells = cells.with_row_index("__row").filter(is_eligible)
            new = cells.join(
                known, on=self._public, how="anti", nulls_equal=True, maintain_order="left"
            )
            if may_repeat:
                new = new.unique(self._public, keep="first")
            is_repeat[is_eligible] = True
            is_repeat[new["__row"].to_numpy()] = False
        return is_repeat

    def take(self, most: int | None = None) -> pl.DataFrame:
        """Release the ready events, up to `most` unhidden ones."""
        waiting, until = self._waiting, self.watermark
        count = waiting[self._time].to_physical().search_sorted(until, "right")
        if most is not None and not self._plan.window and self.ready > most:
            unhidden = waiting.with_columns(__is=self._is_unhidden)["__is"].arg_true()
            count, until = int(unhidden[most - 1]) + 1, -END_OF_TIME
        taken, self._waiting = waiting.head(count), waiting.slice(count).rechunk()
        return self._release.rows(taken, until)
