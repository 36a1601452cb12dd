"""From raw rows to typed events, each marked with the channels whose scope it lies in.

Whether a row is kept, and which channels it is in, is decided from public cells alone. A protected
cell only ever becomes a code.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import polars as pl

from patternveil.errors import InputError
from patternveil.events.derived import are_timeless, derived_event
from patternveil.events.durations import from_micros
from patternveil.events.frames import no_time_error, with_origin
from patternveil.events.names import cells_named
from patternveil.events.schema import FILE, LINE, PADDING, Category, Text, columns_of, fold
from patternveil.events.times import as_instants, parse_instant
from patternveil.events.values import (
    advice_on_marks,
    as_number,
    as_numbers,
    as_text,
    category_codes,
    cell_text,
    codes_by_fold,
    plain,
)
from patternveil.privacy.channels.value import ValueChannel
from patternveil.privacy.domains import domain_of
from patternveil.privacy.findings import Findings
from patternveil.privacy.identities import ScreenedEvent
from patternveil.privacy.plan import Plan
from patternveil.privacy.scopes import HIDDEN_KIND, Scope, code_column, scope_column

_NO_KIND = "withheld, as {} is blank or not among its declared values"
_NO_TIME = "withheld, as it is of a hidden kind and its time cannot be read"
_NO_SCOPE = "withheld, as a blank or unreadable {} leaves open whether it needs noise"
_FIXED = "{} is blank, unreadable or unknown, and was protected as a fixed value"
_CLAMPED = "{} is out of range, and was clamped"
_BLANKED = "{} is not a finite number, and was {} blank"
_UNDECLARED = "{} is not among its declared values, and was {} as written"
_NESTED = (
    "{}, as {} is nested and would show a protected key. Plan again, with the keys to release "
    "under their dotted names"
)


class Screen:
    """Depends on a plan's attributes and scopes, and not on its tables."""

    def __init__(self, plan: Plan, findings: Findings) -> None:
        self._stream = plan.stream
        self._findings = findings
        self._plan, self._kind_column = plan, plan.kind_column
        self._fate = "matched" if plan.window else "released"
        self._hidden = {
            k: n for n, k in enumerate(plan.presence.hidden_kinds if plan.presence else ())
        }
        self._declared = {
            column: declared
            for name, declared in plan.attributes.items()
            for column in columns_of(name, declared)
        }
        self._codes = {
            name: codes_by_fold(declared)
            for name, declared in self._declared.items()
            if isinstance(declared, Category)
        }
        self._scopes = {
            number: (channel.attribute, Scope.of(channel.scope, plan))
            for number, channel in plan.channels_of(ValueChannel).items()
        }
        self._protected = {
            name: (domain_of(plan, name), columns_of(name, plan.attributes[name]))
            for name in dict.fromkeys(name for name, _ in self._scopes.values())
        }
        self._parents = plan.parents
        # The columns that decide whose a row is, or which noise it gets.
        self._deciding = {plan.stream.subject}.union(*(s.columns for _, s in self._scopes.values()))
        self._columns = frozenset(plan.event_schema.columns)
        self._derives = plan.stream.derives or "." in (plan.stream.subject or "")
        self._missing = frozenset(("", *plan.stream.missing))

    def typed(self, raw: pl.DataFrame) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
        """The rows in their declared types, and for each column the cells that were unreadable."""
        typed = {column: self._typed(raw[column]) for column in self._declared}
        events = raw.select(*self._stream.key_columns, FILE, LINE).with_columns(
            as_instants(raw[self._stream.time], self._stream),
            *(cells.alias(column) for column, (cells, _) in typed.items()),
        )
        return events, {column: is_faulty for column, (_, is_faulty) in typed.items()}

    def rows(self, raw: pl.DataFrame) -> pl.DataFrame:
        events, faults = self.typed(raw)
        self._advise_on_marks(raw, faults)
        events, is_unhidden, is_hidden = self._split_by_kind(events, faults)
        is_timeless = events[self._stream.time].is_null()
        if (is_timeless & is_unhidden).any():
            raise no_time_error(raw, is_timeless & is_unhidden, self._stream)
        self._findings.add_rows(_NO_TIME, raw, is_timeless & is_hidden)
        is_hidden &= ~is_timeless

        for name in self._parents:
            is_nested = events.select(self._parents.are_nested(name)).to_series()
            if name == self._stream.subject:
                self._findings.add_rows(self._nested(name), raw, is_nested & is_hidden)
                is_hidden &= ~is_nested
            else:
                faults[name] &= ~is_nested
            self._findings.add_rows(self._nested(name), raw, is_nested & is_unhidden)
            if name in self._deciding:
                is_unhidden &= ~is_nested

        for number, (_, scope) in self._scopes.items():
            inside = scope.holds(events)
            is_open = inside.is_null()
            for column in faults.keys() & scope.columns:
                is_open |= faults[column]
            self._findings.add_rows(_NO_SCOPE.format(scope.reading), raw, is_open & is_unhidden)
            is_unhidden &= ~is_open
            events = events.with_columns(inside.fill_null(False).alias(scope_column(number)))
        for number in self._scopes.keys() - self._findings.scopes_met:
            if (events[scope_column(number)] & is_unhidden).any():
                self._findings.scopes_met.add(number)
        self._findings.has_rows |= raw.height > 0

        for name in self._protected:
            scopes = (scope_column(n) for n, (each, _) in self._scopes.items() if each == name)
            inside = events.select(pl.any_horizontal(scopes)).to_series() & is_unhidden
            events = self._encoded(events, name, inside)
            faults |= {column: faults[column] & ~inside for column in self._protected[name][1]}
        for column, is_faulty in faults.items():
            self._findings.add_rows(self._fault(column), raw, is_faulty & is_unhidden)
        is_kept = is_unhidden | is_hidden
        return events if is_kept.all() else events.filter(is_kept)

    def _advise_on_marks(self, raw: pl.DataFrame, faults: Mapping[str, pl.Series]) -> None:
        """A decimal comma is only ever reported, as the cells that show it may be protected."""
        for column in (each for each in faults if each not in self._codes and faults[each].any()):
            if advice := advice_on_marks(raw[column].filter(faults[column]), self._stream):
                self._findings.add_rows(f"{column} is unreadable. {advice}", raw, faults[column])

    def _fault(self, column: str) -> str:
        return (_UNDECLARED if column in self._codes else _BLANKED).format(column, self._fate)

    def _nested(self, parent: str) -> str:
        return _NESTED.format("withheld" if parent in self._deciding else "left blank", parent)

    def _typed(self, cells: pl.Series) -> tuple[pl.Series, pl.Series]:
        """The cells in their declared type, and which of them are neither readable nor blank."""
        declared = self._declared[cells.name]
        if isinstance(declared, Text):
            return as_text(cells), pl.repeat(False, len(cells), eager=True)
        if isinstance(declared, Category):
            text, codes = as_text(cells), category_codes(cells, declared)
            spelt = pl.Series(declared.values).gather(codes)
            is_faulty = codes.is_null() & text.is_not_null()
            return (text.zip_with(is_faulty, spelt) if is_faulty.any() else spelt), is_faulty
        numbers = as_numbers(cells, self._stream)
        if numbers.null_count() == cells.null_count() and numbers.is_finite().all():
            return numbers, pl.repeat(False, len(cells), eager=True)
        is_faulty = numbers.is_infinite().fill_null(cells.is_not_null())
        return pl.select(pl.when(numbers.is_finite()).then(numbers)).to_series(), is_faulty

    def _split_by_kind(
        self, events: pl.DataFrame, faults: Mapping[str, pl.Series]
    ) -> tuple[pl.DataFrame, pl.Series, pl.Series]:
        """The events with their hidden kind, and which are unhidden and which hidden."""
        if self._kind_column is None:
            every = pl.repeat(True, events.height, eager=True)
            return events, every, ~every
        kinds = events[self._kind_column]
        is_unknown = kinds.is_null() | faults[self._kind_column]
        self._findings.add_rows(_NO_KIND.format(self._kind_column), events, is_unknown)
        hidden = kinds.replace_strict(self._hidden, default=None, return_dtype=pl.Int64)
        is_hidden = hidden.is_not_null()
        return events.with_columns(hidden.alias(HIDDEN_KIND)), ~is_hidden & ~is_unknown, is_hidden

    def _encoded(self, events: pl.DataFrame, name: str, inside: pl.Series) -> pl.DataFrame:
        domain, columns = self._protected[name]
        encoded = domain.encode([events[column] for column in columns])
        self._findings.add_rows(_FIXED.format(name), events, inside & pl.Series(encoded.is_missing))
        self._findings.add_rows(
            _CLAMPED.format(name), events, inside & pl.Series(encoded.is_outside)
        )
        return events.with_columns(
            pl.Series(code_column(name), encoded.codes, pl.Int32),
            *(
                clamped.zip_with(inside, events[column]).alias(column)
                for column, clamped in zip(columns, encoded.clamped, strict=True)
            ),
        )

    def event(self, raw: Mapping[str, Any], place: str) -> ScreenedEvent | None:
        """The same decisions for one event, without Polars. None if it is withheld."""
        if self._derives:
            raw = derived_event(raw, self._stream, self._columns)
        if not raw.keys() >= self._columns:
            raw = self._respelt(raw, place)
        faulty: list[str] = []
        cells = {column: self._typed_one(raw[column], column, faulty) for column in self._declared}
        hidden_kind = None
        if self._kind_column:
            if cells[self._kind_column] is None or self._kind_column in faulty:
                return self._withhold(_NO_KIND.format(self._kind_column), place)
            hidden_kind = self._hidden.get(cells[self._kind_column])
        try:
            time = parse_instant(raw[self._stream.time], self._stream)
        except InputError as error:
            text = pl.Series([cell_text(raw[self._stream.time])], dtype=pl.String)
            if self._stream.timeless_rows == "drop" and are_timeless(text).item():
                return self._withhold("left out for want of a time", place)
            if hidden_kind is None:
                raise InputError(f"{place}: {error}") from None
            return self._withhold(_NO_TIME, place)
        subject = cell_text(raw[self._stream.subject]) if self._stream.subject else None
        event = ScreenedEvent((subject or "").strip(PADDING), time, hidden_kind, cells, [], {})
        for name in self._parents:
            is_read = hidden_kind is None or name == self._stream.subject
            if is_read and self._parents.is_nested(name, cells.get(name, event.subject)):
                self._findings.add(self._nested(name), [place])
                if name in self._deciding:
                    return None
                faulty = [column for column in faulty if column != name]
        if hidden_kind is not None:
            return event

        for number, (_, scope) in self._scopes.items():
            inside = scope.holds_one(event.subject, time, cells)
            if inside is None or not scope.columns.isdisjoint(faulty):
                return self._withhold(_NO_SCOPE.format(scope.reading), place)
            if inside:
                event.channels.append(number)
        self._findings.has_rows = True
        for number in event.channels:
            self._findings.scopes_met.add(number)
            if (name := self._scopes[number][0]) not in event.codes:
                event.codes[name] = self._encoded_one(cells, name, place)
                faulty = [column for column in faulty if column not in self._protected[name][1]]
        for column in faulty:
            self._findings.add(self._fault(column), [place])
        return event

    def as_frame(self, event: ScreenedEvent) -> pl.DataFrame:
        """One screened event, as `rows` would give it."""
        keys = {self._stream.time: from_micros(event.time), self._stream.subject: event.subject}
        marks = {scope_column(number): number in event.channels for number in self._scopes}
        codes = {code_column(name): event.codes.get(name, 0) for name in self._protected}
        own = {HIDDEN_KIND: event.hidden_kind, LINE: event.number, FILE: None}
        cells = keys | event.cells | marks | codes | own
        return pl.DataFrame([[cells[name] for name in self._schema]], self._schema, orient="row")

    @cached_property
    def _schema(self) -> pl.Schema:
        return self.rows(with_origin(self._plan.no_events, None, 1)).schema

    def _withhold(self, cause: str, place: str) -> ScreenedEvent | None:
        self._findings.add(cause, [place])
        return None

    def _respelt(self, raw: Mapping[str, Any], place: str) -> dict[str, Any]:
        if self._stream.subject and fold(self._stream.subject) not in map(fold, map(str, raw)):
            raise InputError(f"{place}: there is no {self._stream.subject!r}, the subject.")
        return cells_named(self._columns, raw)

    def _typed_one(self, cell: Any, column: str, faulty: list[str]) -> Any:
        cell = cell if type(cell) in (str, float) else plain(cell)
        if cell is None or (isinstance(cell, str) and cell in self._missing):
            return None
        declared = self._declared[column]
        if isinstance(declared, Text):
            return cell_text(cell)
        if isinstance(declared, Category):
            text = cell_text(cell)
            if text is not None and (code := self._codes[column].get(fold(text))) is not None:
                return declared.values[code]
            faulty += [] if text is None else [column]
            return text
        number = as_number(cell, self._stream)
        if number is None or math.isinf(number):
            faulty.append(column)
        return number if number is not None and math.isfinite(number) else None

    def _encoded_one(self, cells: dict[str, Any], name: str, place: str) -> int:
        domain, columns = self._protected[name]
        given = tuple([cells[column] for column in columns])
        code, clamped = domain.encode_one(given)
        if code is None:
            self._findings.add(_FIXED.format(name), [place])
            return domain.fallback
        if clamped != given:
            self._findings.add(_CLAMPED.format(name), [place])
            cells.update(zip(columns, clamped, strict=True))
        return code
