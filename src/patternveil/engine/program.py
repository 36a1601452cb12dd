"""Compiling a checked query to the tables that the loop runs and the expressions that feed it."""

from collections.abc import Iterator

import numpy as np

from patternveil.engine.bytecode import ALL_LABELS, Assembler, Code, RowValues, labels_of
from patternveil.engine.loop import layout as at
from patternveil.engine.loop.layout import Integers, Op, Scan, Settings
from patternveil.engine.measures import Measures
from patternveil.engine.orders import Order
from patternveil.engine.tables import build_tables, label_of
from patternveil.query import syntax as s
from patternveil.query.automaton import (
    AT_LATER_ROW,
    AT_PARTITION_START,
    Accepts,
    build_automaton,
    earliest_offsets,
    variables_at,
)
from patternveil.query.checks import CheckedQuery, columns_read
from patternveil.query.lowering import for_the_loop
from patternveil.query.pointers import CURRENT_ROW, Read, single_row, without_reads
from patternveil.query.rows import to_polars
from patternveil.query.syntax import Type
from patternveil.query.terms import conjuncts

_SKIPS = {
    s.SkipTo.PAST_LAST_ROW: at.SKIP_PAST_LAST_ROW,
    s.SkipTo.NEXT_ROW: at.SKIP_TO_NEXT_ROW,
    s.SkipTo.FIRST: at.SKIP_TO_FIRST,
    s.SkipTo.LAST: at.SKIP_TO_LAST,
}


class Program:
    """A compiled query. It never changes, so any number of searches can share it."""

    def __init__(self, query: CheckedQuery, max_partial_matches: int, max_held_events: int) -> None:
        self.query = query
        self.max_held_events = max_held_events
        self.measures = Measures(query)
        self.order = Order.of(query)
        # Windows then hold as ever, since the loop is given negative times.
        self.runs_backward = not query.follows_time and query.syntax.within_micros is not None
        self._states = build_automaton(query.syntax.pattern)
        values = RowValues(query, reserved=bool(self.measures.columns))
        own_terms, tests, defining = self._assemble_conditions(values)
        measuring, running, final = self.measures.assemble(values)
        routines = [
            *(defining.updates(label) + tests.get(label, []) for label in range(at.LABELS)),
            *(measuring.updates(label) for label in range(at.LABELS)),
            running,
            final,
        ]
        self.tables = build_tables(self._states, query.variables, routines, tests, defining)
        states = self.tables.states
        self._hiding_moves = states[self.tables.moves[:, at.TARGET], at.EXCLUDED].astype(bool)
        if self.measures.gathered:
            states[:, at.EXCLUDED] = False
        self.settings = self._settings(values, defining.registers, max_partial_matches)

        # What `own_terms` and `values` compute, as syntax.
        self.tested = {label: s.And(terms) for label, terms in own_terms.items()}
        self.stored = values.expressions
        self.own_terms = {
            label: to_polars(term, query.schema).fill_null(False).alias(f"fits{label}")
            for label, term in self.tested.items()
        }
        self.always_fits = ALL_LABELS - sum(1 << label for label in own_terms)
        self.values = [
            to_polars(expression, query.schema).alias(f"value{index}")
            for index, expression in enumerate(values.expressions)
        ]
        tested = s.And(tuple(self.tested.values()))
        operands = s.And((*values.expressions, tested))
        # If the row's own terms read one column and nothing else does, its distinct values will do.
        read = list(columns_read(tested, query.schema))
        elsewhere = {*columns_read(s.And(tuple(values.expressions)), query.schema)}
        elsewhere.update(self.measures.columns, query.partition, query.untyped)
        elsewhere.update(key.column for key in self.order.keys)
        self.sole_operand = read[0] if len(read) == 1 and read[0] not in elsewhere else None
        raw = {*query.untyped, query.schema.stream.subject}
        # A typed frame has these as they came, and the expressions need them as text.
        self.raw_operands = [name for name in columns_read(operands, query.schema) if name in raw]
        self.text_cells = [
            values.cell(each) for each in values.expressions if each.type is Type.TEXT
        ]
        self.constant_texts = tuple(values.texts.texts)
        self.bank_size = measuring.registers
        self.stack_size = 2 + max(map(len, routines))
        ordering = (Op.LESS, Op.GREATER, Op.LEAST, Op.GREATEST, Op.ACCUMULATE)
        self.scans = {each.first for code in routines for each in code if each.op == Op.SCAN}
        self.spells_text = bool(self.scans & {Scan.LENGTH, Scan.ORDER, Scan.LIKE})
        self.orders_text = self.spells_text or any(
            each.second for code in routines for each in code if each.op in ordering
        )
        nodes = list(s.walk(query.syntax))
        self.counts_matches = s.MatchNumber() in nodes
        # Then a partition's next match depends on rows that no attempt holds.
        self.needs_history = self.settings.lookback > 0 or s.Anchor("^") in nodes

    def rows_shown(self, output: Integers) -> Integers | None:
        """If the loop wrote out all rows for aggregates to gather: those that the query shows."""
        if not self.measures.gathered:
            return None
        matches = self.measures.matches_in(output)
        if self.query.syntax.rows is s.Rows.ONE:
            return np.unique(matches.starts)
        is_hidden = matches.is_taken.copy()
        is_hidden[is_hidden] = self._hiding_moves[output[is_hidden, at.ROW_CHOICE] // at.LABELS]
        return np.flatnonzero(~is_hidden)

    def _assemble_conditions(
        self, values: RowValues
    ) -> tuple[dict[int, tuple[s.Expression, ...]], dict[int, Code], Assembler]:
        """By label: the terms that read only the row under test, and code for the other terms."""
        assembler = Assembler(values)
        own_terms, tests = {}, {}
        for definition in self.query.syntax.definitions:
            label = self._label(definition.variable)
            condition = self.query.condition_with_reads(definition.variable)
            terms = conjuncts(for_the_loop(condition, self.query.variables))
            if own := [term for term in terms if single_row(term) == CURRENT_ROW]:
                own_terms[label] = tuple(map(without_reads, own))
            if others := tuple(term for term in terms if single_row(term) != CURRENT_ROW):
                tests[label] = assembler.value(s.And(others))
        return own_terms, tests, assembler

    def _label(self, variable: str | None) -> int:
        return label_of(variable, self.query.variables)

    def _settings(self, values: RowValues, registers: int, max_partial_matches: int) -> Settings:
        syntax = self.query.syntax
        offsets = earliest_offsets(self._states)
        endings = [each for each in offsets if self._states[each].accepts != Accepts.NEVER]
        shortest = 1 + min((offsets[each] for each in endings), default=0)
        can_grow = any(
            isinstance(each, s.Repetition | s.FollowedBy) for each in s.walk(syntax.pattern)
        )
        # Such an attempt would wait for the next row even after its window has closed.
        reads_ahead = any(
            isinstance(each, s.Navigation) and each.function == "NEXT" for each in s.walk(syntax)
        )
        last_states = {each for each in endings if not self._states[each].watching}
        watches = any(state.watching for state in self._states)
        shows_unmatched = syntax.rows is s.Rows.ALL_WITH_UNMATCHED
        first_fits, second_fits, third_fits = self._opening_labels(
            0 if shows_unmatched else shortest
        )
        return Settings(
            width=at.FIRST_VALUE + values.reserved + len(values.expressions) + registers,
            registers=registers,
            within_micros=at.NO_LIMIT if syntax.within_micros is None else syntax.within_micros,
            within_events=syntax.within_events or at.NO_LIMIT,
            first_fits=first_fits,
            second_fits=second_fits,
            third_fits=third_fits,
            last_fits=self._labels_taken(last_states)
            if (can_grow or reads_ahead) and shortest
            else 0,
            shortest=shortest,
            lookback=max(self._reaches_before_start(shortest), default=0),
            all_rows=int(syntax.rows is not s.Rows.ONE or bool(self.measures.gathered)),
            shows_empty=int(syntax.rows is not s.Rows.ALL_OMIT_EMPTY),
            shows_unmatched=int(shows_unmatched),
            numbers_matches=int(
                any(s.MatchNumber() in s.walk(each) for each in syntax.definitions)
            ),
            ends_at_deadline=int(watches and syntax.within_micros is not None),
            skip=_SKIPS[syntax.skip.to],
            skip_labels=labels_of(self.query, syntax.skip.variable),
            running_leaves=self.measures.running_leaves,
            leaves=len(self.measures.leaves),
            max_partial_matches=max_partial_matches,
        )

    def _labels_taken(self, states: set[int]) -> int:
        return sum({1 << self._label(self._states[each].variable) for each in states})

    def _opening_labels(self, shortest: int) -> Iterator[int]:
        states = {AT_PARTITION_START, AT_LATER_ROW}
        for offset in range(3):
            states = {move for each in states for move in self._states[each].moves}
            yield self._labels_taken(states) if offset < shortest else ALL_LABELS

    def _reaches_before_start(self, shortest: int) -> Iterator[int]:
        """For each column that is read: how far before a match's first row that can be."""
        earliest = variables_at(self._states)

        def offset_of(variable: str | None) -> int:
            members = earliest if variable is None else self.query.members(variable)
            return min((earliest.get(each, at.NO_LIMIT) for each in members), default=0)

        clauses = [
            (offset_of(name), self.query.condition_with_reads(name))
            for name in self.query.variables
        ]
        measured_at = max(0, shortest - 1) if self.query.syntax.rows is s.Rows.ONE else 0
        clauses += [(measured_at, leaf) for leaf in self.measures.leaves]
        for tested_at, expression in clauses:
            for node in s.walk(expression):
                if isinstance(node, Read) and isinstance(node.source, s.Column):
                    pointer = node.pointer
                    is_current = not (pointer.variable or pointer.from_first or pointer.skip)
                    offset = tested_at if is_current else offset_of(pointer.variable)
                    yield max(0, -pointer.shift - offset)
