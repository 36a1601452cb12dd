"""A pattern as an automaton whose moves are listed in order of preference.

A state stands for one place in the pattern at which a row is taken. Trying each state's moves in
order, and backing up on failure, visits the possible matches in the order that Trino prefers.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import permutations

from patternveil.query import syntax as s

MAX_PLACES = 20_000
MAX_VISITS = 1_000_000
# The two states before any row is taken. They differ only in whether ^ holds.
AT_PARTITION_START, AT_LATER_ROW = 0, 1


class Accepts(IntEnum):
    """When a match can end in a state, once all the state's moves have failed."""

    ALWAYS = 0
    AT_WINDOW_END = 1
    AT_PARTITION_END = 2
    NEVER = 3


@dataclass(frozen=True)
class State:
    """`variable` is None for a row in a `->` gap, which must fit none of `forbidden`.

    A `watching` state takes the rows behind a match that a closing NOT has to look at.
    """

    variable: str | None = None
    forbidden: tuple[str, ...] = ()
    excluded: bool = False
    watching: bool = False
    moves: tuple[int, ...] = ()
    accepts: Accepts = Accepts.NEVER


@dataclass(eq=False)
class _Point:
    """A point of the unrolled pattern: a fork, a guard, a row to take, or the end."""

    following: list["_Point"] = field(default_factory=list)
    guard: str = ""
    state: int | None = None


def build_automaton(pattern: s.Pattern) -> tuple[State, ...]:
    return _Builder(pattern).finished()


def earliest_offsets(states: Sequence[State]) -> dict[int, int]:
    """For each state that can be reached, the fewest rows of a match that come before its row."""
    offsets = {AT_PARTITION_START: -1, AT_LATER_ROW: -1}
    waiting = list(offsets)
    for state in waiting:
        for move in states[state].moves:
            if move not in offsets:
                offsets[move] = offsets[state] + 1
                waiting.append(move)
    return offsets


def variables_at(states: Sequence[State]) -> dict[str | None, int]:
    """The earliest offset in a match at which each variable is tested; None stands for a gap."""
    earliest: dict[str | None, int] = {}
    for state, offset in earliest_offsets(states).items():
        if offset >= 0:
            for variable in (states[state].variable, *states[state].forbidden):
                earliest.setdefault(variable, offset)
    return earliest


class _Builder:
    """Unrolls a pattern from its end to its start, so that each part knows what follows it."""

    def __init__(self, pattern: s.Pattern) -> None:
        self._pattern = pattern
        self._places = self._visits = 0
        self._end = _Point()
        self._states = [State(), State()]
        self._exits = [self._end, self._end]
        self._exits[:2] = [self._unrolled(pattern, self._end, excluded=False)] * 2

    def finished(self) -> tuple[State, ...]:
        states = []
        for number, (state, leaving) in enumerate(zip(self._states, self._exits, strict=True)):
            guards = {"", "^"} if number == AT_PARTITION_START else {""}
            moves, ends = self._reached(leaving, guards)
            accepts = Accepts.ALWAYS
            if not ends:
                accepts = self._accepts_later(leaving, guards)
            states.append(replace(state, moves=moves, accepts=accepts))
        return tuple(states)

    def _accepts_later(self, start: _Point, guards: set[str]) -> Accepts:
        if not self._reached(start, {*guards, "window", "$"})[1]:
            return Accepts.NEVER
        needs_no_end = self._reached(start, {*guards, "window"})[1]
        return Accepts.AT_WINDOW_END if needs_no_end else Accepts.AT_PARTITION_END

    def _reached(self, start: _Point, guards: set[str]) -> tuple[tuple[int, ...], bool]:
        """The states next to a point, by preference, up to the pattern's end if that is reached.

        No point is passed twice, which is what ends a loop that takes no row.
        """
        moves = []
        seen = set()
        waiting = [start]
        while waiting and (point := waiting.pop()) is not self._end:
            if point not in seen and point.guard in guards:
                seen.add(point)
                if point.state is None:
                    waiting.extend(reversed(point.following))
                else:
                    moves.append(point.state)
        self._visits += len(seen)
        if self._visits > MAX_VISITS:
            raise self._too_large()
        return tuple(moves), point is self._end

    def _too_large(self) -> Exception:
        return self._pattern.error(
            "the pattern is too large once its counts and PERMUTEs are written out. Lower them, "
            "or use + with a condition on COUNT(*)."
        )

    def _unrolled(self, node: s.Pattern, then: _Point, excluded: bool) -> _Point:
        self._places += 1
        if self._places > MAX_PLACES:
            raise self._too_large()
        match node:
            case s.Variable(name):
                return self._row(State(name, excluded=excluded), then)
            case s.Anchor(symbol):
                return _Point([then], guard=symbol)
            case s.Exclusion(body):
                return self._unrolled(body, then, excluded=True)
            case s.Concatenation(parts):
                for part in reversed(parts):
                    then = self._unrolled(part, then, excluded)
                return then
            case s.Alternation(options):
                return self._choice(options, then, excluded)
            case s.Permutation(parts):
                return self._choice(map(s.Concatenation, permutations(parts)), then, excluded)
            case s.FollowedBy(steps):
                return self._followed_by(steps, then, excluded)
        assert isinstance(node, s.Repetition)
        return self._repeated(node, then, excluded)

    def _row(self, state: State, then: _Point) -> _Point:
        self._states.append(state)
        self._exits.append(then)
        return _Point(state=len(self._states) - 1)

    def _choice(self, options: Iterable[s.Pattern], then: _Point, excluded: bool) -> _Point:
        return _Point([self._unrolled(option, then, excluded) for option in options])

    def _repeated(self, node: s.Repetition, then: _Point, excluded: bool) -> _Point:
        def fork(again: _Point) -> list[_Point]:
            return [again, then] if node.greedy else [then, again]

        entry, required = then, node.minimum
        if node.maximum is None:
            loop = _Point()
            body = self._unrolled(node.body, loop, excluded)
            loop.following = fork(body)
            entry = body if required else _Point(fork(body))
            required -= 1
        else:
            for _ in range(node.maximum - node.minimum):
                entry = _Point(fork(self._unrolled(node.body, entry, excluded)))
        for _ in range(required):
            entry = self._unrolled(node.body, entry, excluded)
        return entry

    def _followed_by(self, steps: Sequence[s.Pattern], then: _Point, excluded: bool) -> _Point:
        forbidden: list[str] = []
        watching = isinstance(steps[-1], s.Absence)
        if watching:
            then = _Point([then], guard="window")
        else:
            *steps, last = steps
            then = self._unrolled(last, then, excluded)
        for step in reversed(steps):
            if isinstance(step, s.Absence):
                forbidden.append(step.variable.name)
                continue
            gap = _Point()
            state = State(None, tuple(forbidden), excluded, watching)
            gap.following = [then, self._row(state, gap)]
            then = self._unrolled(step, gap, excluded)
            forbidden, watching = [], False
        return then
