"""An automaton and its routines as arrays, with what the memo of dead ends needs to know."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np

from patternveil.engine.bytecode import Assembler, Code
from patternveil.engine.loop import layout as at
from patternveil.engine.loop.layout import Integers, Op, Tables
from patternveil.query.automaton import AT_LATER_ROW, State


def label_of(variable: str | None, variables: Sequence[str]) -> int:
    return at.GAP if variable is None else variables.index(variable)


def build_tables(
    states: Sequence[State],
    variables: Sequence[str],
    routines: Sequence[Code],
    tests: Mapping[int, Code],
    defining: Assembler,
) -> Tables:
    """`tests` has, by label, the code of the terms that read other rows; `defining` made it."""
    moves = [(source, move) for source, state in enumerate(states) for move in state.moves]
    labels = [label_of(state.variable, variables) for state in states]
    forbidden = [{label_of(name, variables) for name in state.forbidden} for state in states]
    sources: list[set[int]] = [set() for _ in states]
    for source, target in moves:
        # The two states before the first row never occur at the same row.
        sources[target].add(max(source, AT_LATER_ROW))

    reads = {label: _registers_read(code, defining) for label, code in tests.items()}
    live = _passed_back(
        [
            {each for label in (own, *others) for each in reads.get(label, ())}
            for own, others in zip(labels, forbidden, strict=True)
        ],
        sources,
    )
    uses = Counter(labels)
    first_rows = {
        n for n, ways_in in enumerate(sources) if ways_in == {AT_LATER_ROW} and uses[labels[n]] == 1
    }

    def is_remembered(state: int) -> bool:
        if len(sources[state]) < 2 or _OLD_LABELS in live[state]:
            return False
        # As in `A -> B` where B reads A: each start row has one path here, and its own registers.
        entry, *others = sources[state] - {state}
        anchors = {defining.positions.get(register) for register in live[state]}
        return bool(others) or entry not in first_rows or 1 << labels[entry] not in anchors

    move_ends = accumulate((len(state.moves) for state in states), initial=0)
    rows = [
        (
            *span,
            state.accepts,
            labels[n],
            sum(1 << each for each in forbidden[n]),
            state.excluded,
            state.watching,
            is_remembered(n),
        )
        for n, (state, span) in enumerate(zip(states, pairwise(move_ends), strict=True))
    ]
    registers = range(defining.registers)
    return Tables(
        _table(rows, at.REMEMBERED + 1),
        _table(moves, 2),
        _table([[each in needed for each in registers] for needed in live], len(registers)),
        _table(list(pairwise(accumulate(map(len, routines), initial=0))), 2),
        _table([each for routine in routines for each in routine], 5),
    )


# The labels of rows before the previous one are in no register, and the state does not tell them.
# So where a later test reads them, or the items of a list, two paths are never known to be alike.
_OLD_LABELS = -1


def _registers_read(code: Code, defining: Assembler) -> set[int]:
    read: set[int] = set()
    for op, register, shift, *_ in code:
        if op in (Op.LOAD, Op.LABEL, Op.REGISTER) and register >= 0:
            read.update(defining.groups[register])
        reads_a_list = op == Op.SCAN or (op == Op.REGISTER and register in defining.listing)
        if reads_a_list or (op == Op.LABEL and (register >= 0 or shift < -1)):
            read.add(_OLD_LABELS)
    return read


def _passed_back(read_on_entry: Sequence[set[int]], sources: Sequence[set[int]]) -> list[set[int]]:
    """By state: all that is read on entering any state that can follow it."""
    live: list[set[int]] = [set() for _ in sources]
    waiting = list(reversed(range(len(sources))))
    while waiting:
        state = waiting.pop()
        needed = live[state] | read_on_entry[state]
        for source in sources[state]:
            if not needed <= live[source]:
                live[source] |= needed
                waiting.append(source)
    return live


def _table(rows: Sequence[Sequence[int]], width: int) -> Integers:
    return np.array(rows, dtype=np.int64).reshape(len(rows), width)
