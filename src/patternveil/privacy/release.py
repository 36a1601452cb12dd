"""From screened events, in time order, to released ones, through each kind of channel in turn.

The clock follows unhidden events only. A hidden event therefore never changes the moment at which
anything is released.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import Any, Self

import polars as pl

from patternveil.errors import InputError
from patternveil.events.durations import from_micros
from patternveil.events.frames import place, subjects_of
from patternveil.events.ordering import in_whole_instants, with_ties_by
from patternveil.privacy.channels.answer import ANSWERS, Answers
from patternveil.privacy.channels.base import Channel, Detect, Event, Means, Piece, Source
from patternveil.privacy.findings import Findings
from patternveil.privacy.identities import (
    END_OF_TIME,
    Extent,
    Identities,
    ScreenedEvent,
    mark_of,
    marks_of,
)
from patternveil.privacy.keys import Key
from patternveil.privacy.plan import Plan
from patternveil.privacy.pseudonyms import Pseudonyms
from patternveil.privacy.randomness import Randomness
from patternveil.privacy.scopes import HIDDEN_KIND

# A piece, and the draws that each releaser has due with it.
Prepared = tuple[Piece, list[Any]]


def keyed(key: Key) -> Source:
    """Each channel's randomness under a key. Plans that differ in any way share no word."""

    def source(plan: Plan, channel: Channel) -> Randomness:
        if plan.version > 1:
            return Randomness(key, f"{plan.digest} {channel}")
        tables = [table.model_dump(exclude_none=True) for table in channel.tables]
        domain = getattr(channel, "kind", None) or channel.domain(plan).identity
        return Randomness(key, json.dumps([channel.attribute, domain, tables], sort_keys=True))

    return source


class Pieces:
    """Cuts a stream into what releasers take, and keeps its clock."""

    def __init__(self, plan: Plan, has_marks: bool) -> None:
        self._stream, self._hides = plan.stream, plan.presence is not None
        self.keeps_extent = self._hides or bool(plan.window)
        self.marked = plan.exact_columns if has_marks else ()
        self.clock, self.extent = -END_OF_TIME, Extent()

    def next(self, screened: pl.DataFrame, until: int) -> Piece:
        events, hidden, time = screened, screened.clear(), self._stream.time
        if self._hides:
            is_hidden = screened[HIDDEN_KIND].is_not_null()
            events, hidden = screened.filter(~is_hidden), screened.filter(is_hidden)
        times = events[time].to_physical().to_numpy()
        if len(times) and times[0] < self.clock:
            raise self.out_of_order(place(events, 0), int(times[0]))
        self.clock = max(self.clock, until, *times[-1:].tolist())
        if self.keeps_extent:
            self.extent = self.extent.joined(Extent.of(events[time], hidden[time]))
        marks = marks_of(events.select(self.marked)) if self.marked else None
        subjects = events.select(subjects_of(self._stream)).to_series()
        return Piece(events, hidden, Identities.of(subjects, times, marks), self.clock, self.extent)

    def out_of_order(self, where: str, time: int) -> InputError:
        if self.clock == END_OF_TIME:
            return InputError("this stream has finished. Make a new Protector for another.")
        return InputError(
            f"{where}: its time, {from_micros(time).isoformat()}, is before "
            f"{from_micros(self.clock).isoformat()}, up to which the stream is already released. "
            "Push events in time order, or give them all to protect()."
        )


class Release:
    """One released stream. `under` makes one that may leave the producer."""

    def __init__(
        self, plan: Plan, source: Source, findings: Findings, detect: Detect | None = None
    ) -> None:
        self._time, self._subject = plan.stream.time, plan.stream.subject
        self._plan, self._findings, self._is_of_events = plan, findings, not plan.window
        self._pseudonyms: Pseudonyms | None = None
        self._keeps_spans = False
        self.empty = plan.no_events if self._is_of_events else pl.DataFrame(schema=ANSWERS)
        self.pieces = Pieces(plan, has_marks=plan.version > 1 and self._is_of_events)
        stages = {stage: make for each in plan.channels for stage, make in each.releasers().items()}
        makers = [stages[stage] for stage in sorted(stages)] or [Answers]
        self._releasers = [make(plan, Means(source, findings, detect)) for make in makers]
        texts = self.empty.select(pl.col(pl.String)).columns
        keeps_rows = self._is_of_events and not plan.presence and not plan.delay
        untouched = (*plan.stream.key_columns, *plan.exact_columns) if keeps_rows else ()
        self._parents = plan.parents
        self._stale_texts = [n for n in texts if n not in untouched or n in self._parents]

    @classmethod
    def under(
        cls, plan: Plan, key: Key, findings: Findings, detect: Detect | None, keeps_spans: bool
    ) -> Self:
        """With `keeps_spans`, the findings get what the ledger needs."""
        release = cls(plan, keyed(key), findings, detect)
        release._pseudonyms = Pseudonyms(key) if plan.has_pseudonyms else None
        release._keeps_spans = keeps_spans
        return release

    @property
    def clock(self) -> int:
        return self.pieces.clock

    def state(self) -> dict[str, Any]:
        """All that changes, fit for JSON."""
        state: dict[str, Any] = {"clock": self.clock}
        if self._plan.version > 1:
            state["extent"] = self.pieces.extent
        return state | dict(chain(*(each.state(self.clock).items() for each in self._releasers)))

    def resume(self, state: dict[str, Any]) -> None:
        self.pieces.clock, self.pieces.extent = state["clock"], Extent(*state.get("extent", ()))
        for releaser in self._releasers:
            releaser.resume(state)

    def rows(self, screened: pl.DataFrame, until: int = -END_OF_TIME) -> pl.DataFrame:
        """Release the events, then move the clock on to `until` if that is later."""
        piece, dues = self.prepared(self.in_order(screened), until)
        for releaser, due in zip(self._releasers, dues, strict=True) if self._keeps_spans else ():
            if (spans := releaser.spans(due)) is not None:
                self._findings.add_spans(spans)
        released = self._shown(self.drawn((piece, dues)))
        # Polars keeps the text of filtered and replaced cells in a column's buffers, where a
        # pickle or an Arrow file would show it. Joining with nothing copies what is in use.
        return released.rechunk().with_columns(pl.col(name) + "" for name in self._stale_texts)

    def in_order(self, screened: pl.DataFrame) -> pl.DataFrame:
        """An export may be sorted by the secret, so subjects that tie go in order of name."""
        if not self._subject or not self._is_of_events:
            return screened
        if not self._pseudonyms:
            return with_ties_by(screened, self._time, self._subject)
        named = screened.with_columns(__name=self._pseudonyms.of(screened[self._subject]))
        return with_ties_by(named, self._time, "__name").drop("__name")

    def _shown(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Under pseudonyms, and in their order, as that of the real names would tell of those."""
        if self._parents:
            rows = self._parents.released(rows, self._subject if self._is_of_events else "subject")
        if not self._pseudonyms or not self._subject:
            return rows
        events = self._time, self._plan.is_hidden, self._subject
        *first, subject = events if self._is_of_events else ("start", "target", "subject")
        assert isinstance(subject, str)
        rows = rows.with_columns(self._pseudonyms.of(rows[subject]))
        return rows.sort(*first, subject, maintain_order=True) if rows.height else rows

    def prepared(self, screened: pl.DataFrame, until: int) -> Prepared:
        """The part of `rows` that no table and no key has a say in."""
        piece = self.pieces.next(screened, until)
        return piece, [releaser.push(piece) for releaser in self._releasers]

    def drawn(self, prepared: Prepared) -> pl.DataFrame:
        piece, dues = prepared
        has_rows = self._is_of_events and piece.events.height
        rows = piece.events.select(self.empty.columns) if has_rows else self.empty
        # A simulation prepares once for many plans. Those with blocks have a last stage more.
        for releaser, due in zip(self._releasers, [*dues, piece], strict=False):
            rows = releaser.draw(due, rows)
        return rows

    def whole(self, pieces: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Release a batch to its end, in at least one piece."""
        for piece, following in pairwise(chain(in_whole_instants(pieces, self._time), [None])):
            assert piece is not None
            yield self.rows(piece, END_OF_TIME if following is None else -END_OF_TIME)

    def event(self, event: ScreenedEvent) -> list[Event]:
        """As `rows`, for one event."""
        pieces, time = self.pieces, event.time
        released: list[Event] = []
        if event.hidden_kind is not None:
            pieces.extent = pieces.extent.joined(Extent(first_hidden=time, last_hidden=time))
            for releaser in self._releasers:
                releaser.push_one(event, pieces.extent)
            return released
        if time < pieces.clock:
            raise pieces.out_of_order(f"row {event.number}", time)
        if pieces.keeps_extent:
            first, _, first_hidden, last_hidden = pieces.extent
            ends = first if first < time else time, time, first_hidden, last_hidden
            pieces.extent = tuple.__new__(Extent, ends)
        if pieces.marked:
            event.mark = mark_of(tuple(map(event.cells.get, pieces.marked)))
        pieces.clock = time
        for releaser in self._releasers:
            released += releaser.push_one(event, pieces.extent)
        if released and (self._pseudonyms or self._parents):
            released = self._shown(pl.DataFrame(released, schema=self.empty.schema)).to_dicts()
        for parent in self._parents:
            if self._parents.is_nested(parent, event.cells.get(parent)):
                event.cells[parent] = None
        if self._is_of_events and self._subject:
            name = self._pseudonyms.of_one(event.subject) if self._pseudonyms else event.subject
            released.append({self._subject: name, self._time: from_micros(time), **event.cells})
        elif self._is_of_events:
            released.append({self._time: from_micros(time), **event.cells})
        return released
