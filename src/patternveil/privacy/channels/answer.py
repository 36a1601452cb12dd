"""The answer channel: whether a target has a match that ends in a subject's window.

No event is released. Neighbours differ in every way within one episode of one subject, and agree
on which windows are answered and on the exact targets' answers. Each answered window gets one draw
for each other target, whatever its truth, and the release is a function of those outputs. A truth
depends on nothing but what its window may see (asking.py), so the neighbours' truths differ in no
more windows than counting/episodes.py allows. The sum in certificate.py then bounds the loss.

A draw's mark is made of the times that its window saw, and of where the input began or ended. So
two inputs that cut a window differently give it independent draws. Any marks leave the words of one
release independent, so that changes no chance. But here those times are no public things: two
releases show in which windows their inputs began, ended or differed. The ledger says so.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from patternveil.arrays import Mask
from patternveil.documents import KeyFaultError
from patternveil.events.durations import Duration, describe_duration, from_micros
from patternveil.events.times import INSTANT
from patternveil.privacy.channels.asking import Question
from patternveil.privacy.channels.base import Event, Maker, Means, Piece
from patternveil.privacy.channels.presence import BitChannel
from patternveil.privacy.channels.windows import ClosedWindows, Windows
from patternveil.privacy.counting.episodes import look_back
from patternveil.privacy.declarations import Declarations
from patternveil.privacy.findings import spans_of
from patternveil.privacy.form import ANSWERED
from patternveil.privacy.identities import END_OF_TIME, Extent, Identities, ScreenedEvent

if TYPE_CHECKING:
    from patternveil.privacy.plan import Plan

ANSWERS = pl.Schema(
    {"target": pl.String(), "subject": pl.String(), "start": INSTANT, "end": INSTANT}
)

# For each target, the windows that have closed and their truths.
Due = dict[str, tuple[Identities, Mask]]


class AnswerChannel(BitChannel):
    """The answers to one target. A window sees its own events, and those of `look_back` before."""

    attribute: str = "target"
    target: str
    look_back: Duration

    def __str__(self) -> str:
        return f"answers to {self.target}"

    @property
    def track(self) -> Hashable:
        return self.attribute, self.target

    def check(self, plan: Declarations) -> None:
        if not plan.window or self.scope:
            raise KeyFaultError((), 'needs form = "answers", and has no scope.')

    def describe(self, plan: Declarations) -> str:
        invented, kept = self.chances
        if invented == kept:
            way = {0.0: "never answered yes", 1.0: "always answered yes"}.get(kept, "at random")
            return f"given up, and {way}."
        seen = f" and the {describe_duration(self.look_back)} before it" if self.look_back else ""
        return (
            f"each window is matched on its own events{seen}. A true yes is released with chance "
            f"{kept:.1%}, and one is invented with chance {invented:.1%}."
        )

    def releasers(self) -> dict[int, Maker]:
        return {1: Answers}


@dataclass(frozen=True)
class _Single:
    """Single events wait as plain rows, until one of them closes a window."""

    rows: list[tuple[Any, ...]]
    schema: pl.Schema

    def taken(self) -> pl.DataFrame:
        frame = pl.DataFrame(self.rows, schema=self.schema, orient="row")
        self.rows.clear()
        return frame


class Answers:
    def __init__(self, plan: "Plan", means: Means) -> None:
        assert plan.answered_targets and plan.release and plan.window and means.detect
        channels = {each.target: each for each in plan.channels_of(AnswerChannel).values()}
        self._draws = {n: (c.tables[0], means.source(plan, c)) for n, c in channels.items()}
        self._questions = [
            Question(
                plan,
                target,
                channels[name].look_back if name in channels else look_back(target, plan.release),
                means.detect,
            )
            for name, target in plan.answered_targets.items()
        ]
        self._form, self._length, self._findings = plan.release, plan.window, means.findings
        self._lists_windows = ANSWERED in set(self._form.exact or ()) - set(plan.answered_targets)
        self._windows = Windows(
            plan, max(each.look_back for each in self._questions), means.findings
        )
        self._singles, self._has_subject = _Single([], plan.no_events.schema), plan.stream.subject

    def push(self, piece: Piece) -> Due:
        return self._due(piece.events, piece.clock, piece.extent)

    def _due(self, events: pl.DataFrame | None, clock: int, extent: Extent) -> Due:
        self._take_singles()
        closed = self._windows.push(self._singles.taken() if events is None else events, clock)
        if closed is None or not len(starts := closed.windows.times):
            return {}
        if not self._form.always_open:
            firsts, counts = np.unique(starts, return_counts=True)
            self._findings.answered.update(dict(zip(firsts.tolist(), counts.tolist(), strict=True)))
        due = {each.name: self._asked(each, closed, clock, extent) for each in self._questions}
        every = {ANSWERED: (closed.windows, np.ones(len(starts), dtype=bool))}
        return due | every if self._lists_windows else due

    def _asked(
        self, question: Question, closed: ClosedWindows, clock: int, extent: Extent
    ) -> tuple[Identities, Mask]:
        windows, seen = closed.windows, (-question.look_back, self._length)
        starts, stops = map(closed.first_at, seen)
        if question.name in self._draws:
            first, last = windows.times + seen[0], windows.times + seen[1] - 1
            marks = extent.marked(closed.marks(starts, stops), first, last, clock)
            windows = replace(windows, marks=marks)
        return windows, question.truths(closed, starts, stops, self._findings)

    def draw(self, due: Due, rows: pl.DataFrame) -> pl.DataFrame:
        answers = [pl.DataFrame(schema=ANSWERS)]
        for name, (windows, is_yes) in due.items():
            if name in self._draws:
                (table, randomness), bits = self._draws[name], is_yes.astype(np.int64)
                is_yes = table.sample(bits, randomness.words(windows, 0, bits)) == 1
            starts = pl.Series("start", windows.times[is_yes])
            columns = {
                "target": pl.repeat(name, len(starts), dtype=pl.String, eager=True),
                "subject": windows.names.gather(windows.subject_codes[is_yes]),
                "start": starts.cast(INSTANT),
                "end": (starts + (self._length - 1)).cast(INSTANT),
            }
            answers.append(pl.DataFrame(columns))
        return pl.concat(answers).sort("start", "target", "subject")

    def spans(self, due: Due) -> pl.DataFrame | None:
        if not due:
            return None
        windows, _ = next(iter(due.values()))
        # Another run would begin a subject's horizon anew, at any later time.
        lasts = np.full_like(windows.times, END_OF_TIME) if self._form.horizon else windows.times
        return spans_of(
            windows.names, windows.subject_codes, windows.times, lasts + self._length - 1
        )

    def push_one(self, event: ScreenedEvent, extent: Extent) -> Sequence[Event]:
        keys = (event.subject,) * bool(self._has_subject) + (from_micros(event.time),)
        self._singles.rows.append((*keys, *event.cells.values()))
        if event.time // self._length <= self._windows.first_unclosed:
            return ()
        return self.draw(self._due(None, event.time, extent), pl.DataFrame()).to_dicts()

    def _take_singles(self) -> None:
        if self._singles.rows:
            self._windows.push(self._singles.taken(), -END_OF_TIME)

    def state(self, clock: int) -> dict[str, Any]:
        self._take_singles()
        return {"windows": self._windows.state()}

    def resume(self, state: dict[str, Any]) -> None:
        self._windows.resume(state["windows"])
