"""Compiling a checked query to the tables that the loop runs and the expressions that feed it."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from patternveil.engine.bytecode import ALL_LABELS, Assembler, Code, RowValues, labels_of
from patternveil.engine.loop import layout as at
from patternveil.engine.loop.layout import Integers, Op, Settings, Tables
from patternveil.engine.measures import Measures
from patternveil.query import syntax as s
from patternveil.query.automaton import (
    AT_LATER_ROW,
    AT_PARTITION_START,
    Accepts,
    State,
    build_automaton,
    earliest_offsets,
    variables_at,
)
from patternveil.query.checks import CheckedQuery, columns_read
from patternveil.query.reads import CURRENT_ROW, Read, single_row, without_reads
from patternveil.query.rows import conjuncts, to_polars
from patternveil.query.syntax import Type

_SKIPS = {
    s.SkipTo.PAST_LAST_ROW: at.SKIP_PAST_LAST_ROW,
    s.SkipTo.NEXT_ROW: at.SKIP_TO_NEXT_ROW,
    s.SkipTo.FIRST: at.SKIP_TO_FIRST,
    s.SkipTo.LAST: at.SKIP_TO_LAST,
}


class Program:
    """A compiled query. It never changes, so any number of searches can share it."""

    def __init__(self, query: CheckedQuery, max_partial_matches: int) -> None:
        self.query = query
        self.measures = Measures(query)
        self._states = build_automaton(query.syntax.pattern)
        values = RowValues(query, reserved=bool(self.measures.columns))
        own_terms, self._tests, defining = self._assemble_conditions(values)
        measuring, running, final = self.measures.assemble(values)
        routines = [
            *(defining.updates(label) + self._tests.get(label, []) for label in range(at.LABELS)),
            *(measuring.updates(label) for label in range(at.LABELS)),
            running,
            final,
        ]
        self.tables = self._tables(routines, defining)
        self.settings = self._settings(values, defining.registers, max_partial_matches)

        self.own_terms = {
            label: to_polars(s.And(terms), query.schema).fill_null(False).alias(f"fits{label}")
            for label, terms in own_terms.items()
        }
        self.always_fits = ALL_LABELS - sum(1 << label for label in own_terms)
        self.values = [
            to_polars(expression, query.schema).alias(f"value{index}")
            for index, expression in enumerate(values.expressions)
        ]
        operands = s.And((*values.expressions, *(s.And(each) for each in own_terms.values())))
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
        self.orders_text = any(
            each.second for code in routines for each in code if each.op in ordering
        )
        nodes = list(s.walk(query.syntax))
        self.counts_matches = s.MatchNumber() in nodes
        # Then a partition's next match depends on rows that no attempt holds.
        self.needs_history = self.settings.lookback > 0 or s.Anchor("^") in nodes

    def _assemble_conditions(
        self, values: RowValues
    ) -> tuple[dict[int, tuple[s.Expression, ...]], dict[int, Code], Assembler]:
        """By label: the terms that read only the row under test, and code for the other terms."""
        assembler = Assembler(values)
        own_terms, tests = {}, {}
        for definition in self.query.syntax.definitions:
            label = self._label(definition.variable)
            terms = conjuncts(self.query.condition_with_reads(definition.variable))
            if own := [term for term in terms if single_row(term) == CURRENT_ROW]:
                own_terms[label] = tuple(map(without_reads, own))
            if others := tuple(term for term in terms if single_row(term) != CURRENT_ROW):
                tests[label] = assembler.value(s.And(others))
        return own_terms, tests, assembler

    def _label(self, variable: str | None) -> int:
        return at.GAP if variable is None else self.query.variables.index(variable)

    def _labels_tested(self, state: State) -> list[int]:
        return [self._label(name) for name in (state.variable, *state.forbidden)]

    def _tables(self, routines: Sequence[Code], defining: Assembler) -> Tables:
        states = self._states
        moves = [(source, move) for source, state in enumerate(states) for move in state.moves]
        move_ends = list(accumulate((len(state.moves) for state in states), initial=0))
        sources: list[set[int]] = [set() for _ in states]
        for source, target in moves:
            sources[target].add(source)
        live = self._live_registers(sources, defining)
        rows = [
            (
                move_ends[number],
                move_ends[number + 1],
                state.accepts,
                self._label(state.variable),
                sum({1 << self._label(name) for name in state.forbidden}),
                state.excluded,
                state.watching,
                # Paths can only meet again in a state that has two ways in.
                len({max(each, AT_LATER_ROW) for each in sources[number]}) > 1
                and not live[number, -1],
            )
            for number, state in enumerate(states)
        ]
        code_ends = list(accumulate(map(len, routines), initial=0))
        return Tables(
            _table(rows, at.REMEMBERED + 1),
            _table(moves, 2),
            np.ascontiguousarray(live[:, :-1]),
            _table(list(pairwise(code_ends)), 2),
            _table([each for routine in routines for each in routine], 5),
        )

    def _live_registers(self, sources: Sequence[set[int]], defining: Assembler) -> Integers:
        """By state: the registers that a later test reads, and last, whether it reads old labels.

        Old labels are in no register, so such a state's dead ends cannot be remembered.
        """
        reads = dict.fromkeys(range(at.LABELS), 0)
        for label, code in self._tests.items():
            for op, register, shift, *_ in code:
                if op in (Op.LOAD, Op.LABEL, Op.REGISTER) and register >= 0:
                    reads[label] |= sum(1 << each for each in defining.groups[register])
                if op == Op.LABEL and (register >= 0 or shift < -1):
                    reads[label] |= 1 << defining.registers
        live = [0] * len(sources)
        waiting = list(range(len(sources)))[::-1]
        while waiting:
            state = waiting.pop()
            needed = live[state]
            for label in self._labels_tested(self._states[state]):
                needed |= reads[label]
            for source in sources[state]:
                if needed & ~live[source]:
                    live[source] |= needed
                    waiting.append(source)
        columns = range(defining.registers + 1)
        return _table([[bits >> each & 1 for each in columns] for bits in live], len(columns))

    def _settings(self, values: RowValues, registers: int, max_partial_matches: int) -> Settings:
        syntax = self.query.syntax
        offsets = earliest_offsets(self._states)
        endings = [each for each in offsets if self._states[each].accepts != Accepts.NEVER]
        shortest = 1 + min((offsets[each] for each in endings), default=0)
        can_grow = any(
            isinstance(each, s.Repetition | s.FollowedBy) for each in s.walk(syntax.pattern)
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
            last_fits=self._labels_taken(last_states) if can_grow and shortest else 0,
            shortest=shortest,
            lookback=max(self._reaches_before_start(), default=0),
            all_rows=int(syntax.rows is not s.Rows.ONE),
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

    def _reaches_before_start(self) -> Iterator[int]:
        """For each column that is read: how far before a match's first row that can be."""
        earliest = variables_at(self._states)

        def offset_of(variable: str | None) -> int:
            members = earliest if variable is None else self.query.members(variable)
            return min((earliest.get(each, at.NO_LIMIT) for each in members), default=0)

        clauses = [
            (offset_of(name), self.query.condition_with_reads(name))
            for name in self.query.variables
        ]
        clauses += [(0, leaf) for leaf in self.measures.leaves]
        for tested_at, expression in clauses:
            for node in s.walk(expression):
                if isinstance(node, Read) and isinstance(node.source, s.Column):
                    pointer = node.pointer
                    is_current = not (pointer.variable or pointer.from_first or pointer.skip)
                    offset = tested_at if is_current else offset_of(pointer.variable)
                    yield max(0, -pointer.shift - offset)


def _table(rows: Sequence[Sequence[int]], width: int) -> Integers:
    return np.array(rows, dtype=np.int64).reshape(len(rows), width)
