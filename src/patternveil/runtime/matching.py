"""Running a matcher on live inputs.

Producers have clocks of their own, so each gets a lane: a matcher that no other can hold up or make
late. With `merge` they share one lane.
"""

import json
from collections.abc import Iterable

import polars as pl

from patternveil.engine.matcher import MatchError
from patternveil.errors import InputError
from patternveil.events.durations import from_micros
from patternveil.events.sources import Progress
from patternveil.privacy.admission import LATE
from patternveil.privacy.identities import END_OF_TIME
from patternveil.privacy.snapshot import plan_fingerprint
from patternveil.runtime.addresses import is_broker
from patternveil.runtime.context import Context
from patternveil.runtime.driving import LEFT_OPEN, digest_of, drive, running, send_finite
from patternveil.runtime.endpoints import Inputs, full_name, open_sink
from patternveil.runtime.matchers import AnyMatcher, MatcherFactory
from patternveil.runtime.settings import Settings, now
from patternveil.runtime.sinks import Step
from patternveil.runtime.sources import Batch, Reading, with_times
from patternveil.runtime.state.database import open_state
from patternveil.runtime.state.jobs import Job, Parts

TAG = "producer"
_OTHER_PLAN = "it was released under another plan than --decode undoes. Run a consumer per plan."
_AFTER_THE_END = "its stream has ended."


def run_matcher(
    factory: MatcherFactory, settings: Settings, progress: Progress | None = None
) -> None:
    if not settings.is_live:
        send_matches(factory.matches_in(settings.inputs, progress), factory, settings)
        return
    with running(settings, _purpose(factory, settings)) as context:
        drive(MatchFlow(factory, context), context, open_sink(context, None))


def send_matches(
    matches: Iterable[pl.DataFrame], factory: MatcherFactory, settings: Settings
) -> None:
    """Send the matches of finite files."""
    with running(settings, _purpose(factory, settings)) as context:
        send_finite(matches, context, None)


def is_begun(factory: MatcherFactory, settings: Settings) -> bool:
    """Whether the state holds a run of this factory to go on from."""
    with open_state(settings.state) as state:
        return Job(state, _purpose(factory, settings), full_name(settings.output), None).is_stored


def _purpose(factory: MatcherFactory, settings: Settings) -> object:
    if not settings.is_live:
        return settings.state and ["match", factory.fingerprint, digest_of(settings.inputs)]
    shape = [settings.lateness, settings.merge and [settings.producers], settings.tag]
    return ["match", factory.fingerprint, shape]


class MatchFlow:
    is_paced = False

    def __init__(self, factory: MatcherFactory, context: Context) -> None:
        self._recipe, self._context, self._settings = factory, context, context.settings
        plans = [factory.decoder.plan, factory.decoder.plan.as_version_1] if factory.decoder else []
        self._plans = set(map(plan_fingerprint, plans))
        # With their number known, merged producers are awaited. Otherwise lateness must do.
        self._awaits_all = self._settings.merge and self._settings.producers is not None
        self._late: list[pl.DataFrame] = []
        job = context.job
        self._clocks: dict[str, int] = job.json_part("clocks")
        if stored := job.part("columns"):
            self._recipe = factory.over(json.loads(stored))
        self._lanes = {n: self._matcher(job.part(f"lane:{n}")) for n in job.part_names("lane:")}
        self._chosen: dict[str, bytes] = {}
        self._changed: set[str] = set()
        self._found: list[pl.DataFrame] = []
        self.blank = self._no_matches()
        self._reading = Reading(
            factory.stream, self._recipe.columns, context.rejects.pending, needed=factory.columns
        )
        # A topic has no heading. A job that has begun with no stored columns has the known ones.
        has_begun = job.written or self._clocks
        if self._recipe.is_open and not (has_begun or any(map(is_broker, self._settings.inputs))):
            self.blank, self._reading.choose = pl.DataFrame(), self._choose
        self._inputs = Inputs(self._reading, context, keeps_order=False)
        self.is_behind = self.is_done = False

    def step(self, most_rows: int) -> Step | None:
        inputs, settings = self._inputs, self._settings
        has_many = settings.follow and len(settings.inputs) > 1
        # What arrives after the read must not be late.
        moment = now()
        for name, batch in inputs.read():
            self._take(batch.producer or (name if has_many else ""), batch)
        if self._awaits_all and len(self._clocks) >= (settings.producers or 0):
            self._advance("", min(self._clocks.values()))
        if settings.wall_clock and inputs.is_current:
            for lane in list(self._lanes):
                self._advance(lane, moment - settings.lateness)
        ended = sum(clock == END_OF_TIME for clock in self._clocks.values())
        have_all_ended = settings.producers is not None and ended >= settings.producers
        self.is_behind, self.is_done = inputs.is_behind, inputs.is_exhausted or have_all_ended
        ends = (inputs.is_exhausted and settings.finishes) or (have_all_ended and settings.merge)
        for producer in list(self._clocks) if ends else ():
            self._end(producer)
        if ends:
            self._finish("")
        elif inputs.is_exhausted:
            settings.note(LEFT_OPEN)
        if ends and not self.blank.width:
            return Step(self._no_matches(), ends=True)
        found, self._found = [each for each in self._found if each.height], []
        if not found and not (self._chosen or (self.is_done and self._changed)):
            return None
        return Step(pl.concat([self.blank, *found], how="vertical_relaxed"), ends=ends)

    def changes(self) -> Parts:
        lanes = {
            f"lane:{n}": self._lanes[n].save() if n in self._lanes else None for n in self._changed
        }
        clocks = {"clocks": json.dumps(self._clocks).encode()} if lanes else {}
        return {**self._inputs.changes(), **lanes, **clocks, **self._chosen}

    def acknowledge(self) -> None:
        self._changed.clear()
        self._chosen.clear()
        self._inputs.acknowledge()

    def publish_metrics(self) -> None:
        if self._settings.metrics:
            self._context.metrics.update(
                records_rejected_total=self._context.rejects.count,
                producers=sum(clock < END_OF_TIME for clock in self._clocks.values()),
                events_held=sum(getattr(each, "held_events", 0) for each in self._lanes.values()),
            )

    def _no_matches(self) -> pl.DataFrame:
        blank = self._matcher(None).finish()
        if self._settings.tag and TAG in blank:
            raise InputError(f"--tag adds the column {TAG!r}. Rename the measure of that name.")
        return self._tagged(blank, "")

    def _choose(self, names: list[str]) -> tuple[str, ...]:
        factory, chosen = self._recipe, json.dumps(names)
        try:
            self._recipe = factory.over(names)
            self.blank = self._no_matches()
        except InputError as error:
            self._settings.note(f"SELECT * has only the declared and named columns: {error}")
            self._recipe, chosen = factory.over(None), json.dumps(None)
            self.blank = self._no_matches()
        self._chosen = {"columns": chosen.encode()}
        return self._recipe.columns

    def _matcher(self, saved: bytes | None) -> AnyMatcher:
        lateness = None if self._awaits_all else self._settings.lateness
        return self._recipe.matcher(lateness, self._late.append, saved)

    def _take(self, producer: str, batch: Batch) -> None:
        rejects, lane = self._reading.rejects, "" if self._settings.merge else producer
        self._context.metrics["events_read_total"] += batch.rows.height
        clock = self._clocks.get(producer, -END_OF_TIME)
        if clock == END_OF_TIME:
            return rejects.add_rows(_AFTER_THE_END, batch.rows)
        self._changed.add(lane)
        if self._plans and batch.plan not in (None, *self._plans):
            rejects.add_rows(_OTHER_PLAN, batch.rows)
            self._clocks[producer] = END_OF_TIME if batch.ends else clock
            return None
        if lane not in self._lanes:
            self._lanes[lane] = self._matcher(None)
        # A protector has checked its times, and the last slots of its stream may end far ahead.
        ahead = END_OF_TIME if batch.plan else self._settings.ahead
        rows = with_times(batch.rows, self._reading, ahead)
        if rows.height:
            self._push(lane, rows)
            newest = rows[self._recipe.stream.time].to_physical().to_numpy().max()
            clock = max(clock, int(newest) - self._settings.lateness)
        if batch.clock is not None:
            clock = max(clock, min(batch.clock, now() + self._settings.ahead))
            if not self._settings.merge:
                self._advance(lane, clock)
        self._clocks[producer] = clock
        return self._end(producer) if batch.ends else None

    def _push(self, lane: str, rows: pl.DataFrame) -> None:
        matcher, rejects = self._lanes[lane], self._reading.rejects
        try:
            matches = matcher.push(rows)
        except MatchError:
            raise
        except InputError:
            matches = matcher.push(self._recipe.readable(rows, rejects))
        self._found.append(self._tagged(matches, lane))
        while self._late:
            rejects.add_rows(LATE, self._late.pop())

    def _advance(self, lane: str, clock: int) -> None:
        if lane in self._lanes and abs(clock) < END_OF_TIME:
            matches = self._lanes[lane].advance(from_micros(clock))
            if matches.height:
                self._found.append(self._tagged(matches, lane))
                self._changed.add(lane)

    def _end(self, producer: str) -> None:
        self._clocks[producer] = END_OF_TIME
        if not self._settings.merge:
            self._finish(producer)

    def _finish(self, lane: str) -> None:
        if matcher := self._lanes.pop(lane, None):
            self._found.append(self._tagged(matcher.finish(), lane))
            self._changed.add(lane)

    def _tagged(self, matches: pl.DataFrame, lane: str) -> pl.DataFrame:
        return matches.with_columns(pl.lit(lane).alias(TAG)) if self._settings.tag else matches
