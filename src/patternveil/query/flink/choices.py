"""Making Flink choose the match that the standard prefers, or finding that it may not.

Of the ways to match from one row, the standard takes the first in its order of preference. With
reluctant quantifiers, Flink follows all ways at once. It reports a whole one when no attempt from
an earlier row is left, and if several are whole by then, any of them. So the steps are narrowed,
in ways that keep the preferred match, until one of two things holds:

1. No step has a choice of how many rows to take. Then there is one way at most.
2. No condition looks back past a step of varying length. Then two ways combine into a third, in
   which each step ends where it ends earlier in the two. So the preferred way ends first, and no
   earlier attempt outlasts it. Other ways may end with it, so the output must be the same for all.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from patternveil.query import syntax as s
from patternveil.query.checks import CheckedQuery
from patternveil.query.flink.exclusion import exclude_each_other
from patternveil.query.flink.scope import Scope, variables_read
from patternveil.query.flink.spelling import InexpressibleError
from patternveil.query.flink.steps import Step
from patternveil.query.pointers import Read


class Choices:
    def __init__(self, query: CheckedQuery, steps: Sequence[Step]) -> None:
        self._query, self._steps = query, steps
        self._conditions = {name: query.condition_with_reads(name) for name in query.variables}
        # Whether a match can be whole while an attempt from an earlier row is undecided.
        self.can_overtake = any(
            self._looks_far_back(position, name)
            for position, step in enumerate(steps)
            for name in step.tested
        )

    def narrowed(self, shown: Iterable[int]) -> list[Step]:
        """Steps on which Flink agrees with the standard. The output reads the steps `shown`."""
        steps, choices = list(self._steps), []
        for at, step in enumerate(self._steps):
            if step.is_fixed or self._excludes(step, self._after(at)):
                continue
            if step.greedy and not self._never_gives_back(at):
                raise InexpressibleError(
                    f"the greedy {step.label} may have to give rows back to what follows it, which "
                    "Flink never does. Make the conditions exclude each other."
                )
            if step.greedy and step.maximum is None:
                steps[at + 1] = replace(steps[at + 1], forbidden_first=step.variables)
            elif not step.greedy and self._stops_at_first_chance(at):
                steps[at] = replace(steps[at], stops_at=steps[at + 1].variables)
            else:
                choices.append(at)
        if choices:
            self._check_harmless(choices[0], shown)
        return steps

    def _check_harmless(self, first_choice: int, shown: Iterable[int]) -> None:
        last = len(self._steps) - 1
        is_shown = not self._is_fixed(first_choice + 1, last) and any(
            at >= first_choice and not self._is_fixed(at, last) for at in shown
        )
        if self.can_overtake or is_shown:
            reader = "a condition looks back" if self.can_overtake else "the output depends on it"
            raise InexpressibleError(
                f"{self._steps[first_choice].label} can end at several rows, and {reader}. Flink "
                "does not choose among such matches in the standard's order."
            )

    def _is_fixed(self, first: int, last: int) -> bool:
        return all(step.is_fixed for step in self._steps[first : last + 1])

    def _looks_far_back(self, position: int, variable: str) -> bool:
        condition = self._conditions[variable]
        read = Scope(self._query, self._steps, position, variable).steps_read(condition)
        if any(map(_depends_on_start, s.walk(condition))):
            read.add(0)
        return not all(self._is_fixed(at, position) for at in read)

    def _after(self, position: int) -> Sequence[Step]:
        """The steps that can take the row after a step's last. The last step is never empty."""
        later = self._steps[position + 1 :]
        return later[: next(count for count, step in enumerate(later, 1) if step.minimum)]

    def _excludes(self, step: Step, others: Iterable[Step]) -> bool:
        return all(self._are_apart(step, other) for other in others)

    def _are_apart(self, one: Step, other: Step) -> bool:
        if not one.variables or not other.variables:
            taken = {*one.variables, *other.variables}
            return bool(taken) and taken <= {*one.forbidden, *other.forbidden}
        return all(
            exclude_each_other(self._query, first, second)
            for first in one.variables
            for second in other.variables
        )

    def _stops_at_first_chance(self, position: int) -> bool:
        """Before the last row, or before `B ->`, the first row that fits serves as well as any."""
        match self._steps[position + 1 : position + 3]:
            case [Step(_, 1, 1), Step((), forbidden=())]:
                return self._is_unread(position, position + 1)
            case [Step(_, 1, 1)]:
                return self.can_overtake and self._is_unread(position, position + 1)
        return False

    def _never_gives_back(self, position: int) -> bool:
        """In `A+ -> B`, a row that A gives back can only fall in the gap, which helps nothing."""
        return (
            not self._steps[position + 1].variables
            and self._excludes(self._steps[position], self._after(position + 1))
            and self._is_unread(position, position)
        )

    def _is_unread(self, first: int, last: int) -> bool:
        """Whether no condition from `last` on names a variable of these steps, even in a subset."""
        own = {name for step in self._steps[first : last + 1] for name in step.variables}
        return not any(
            self._query.members(name) & own
            for step in self._steps[last:]
            for variable in step.tested
            for name, _ in variables_read(self._conditions[variable])
        )


def _depends_on_start(node: s.Node) -> bool:
    if isinstance(node, Read):
        return not node.pointer.variable and bool(node.pointer.from_first or node.pointer.skip)
    return isinstance(node, s.Aggregate) and not node.variable
