"""Which step of Flink's pattern holds the rows that an expression reads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from patternveil.query import syntax as s
from patternveil.query.checks import CheckedQuery
from patternveil.query.flink.spelling import InexpressibleError
from patternveil.query.flink.steps import Step, fewest_rows
from patternveil.query.pointers import Pointer, Read


@dataclass(frozen=True)
class Scope:
    """The match up to the step at `position`, whose row is being tried as the variable `tested`.

    For MEASURES, that is the last step, and nothing is being tried.
    """

    query: CheckedQuery
    steps: Sequence[Step]
    position: int
    tested: str | None = None

    def step_of(self, variable: str, pointer: Pointer | None = None) -> int | None:
        """The step with the row that a pointer finds, or with all of a variable's rows.

        None means that the variable has no row yet.
        """
        members = self.query.members(variable)
        holders = [
            at
            for at, step in enumerate(self.steps[: self.position + 1])
            if members.intersection(step.variables)
            or (at == self.position and self.tested in members)
        ]
        if pointer and holders:
            nearest = holders[0 if pointer.from_first else -1]
            holders = [nearest] if self.steps[nearest].minimum > pointer.skip else holders
        if not holders:
            return None
        variables = self.steps[holders[0]].variables
        if len(holders) > 1 or not variables or not members.issuperset(variables):
            raise InexpressibleError(
                f"the query reads the rows of {variable}, and Flink can name those only if they "
                "stand in one place of the pattern, outside any alternation or NOT."
            )
        return holders[0]

    def steps_read(self, expression: s.Expression) -> set[int]:
        found = (self.step_of(*named) for named in variables_read(expression))
        return {at for at in found if at is not None}

    @property
    def _rows_before(self) -> int:
        """The fewest rows that the match has before the current one."""
        step, earlier = self.steps[self.position], fewest_rows(self.steps[: self.position])
        if self.tested is None:
            return earlier + step.minimum - 1
        # A variable that stops a step is tried only once the step has its minimum.
        return earlier if self.tested in step.variables else earlier + step.minimum

    def without_shift(self, pointer: Pointer) -> Pointer:
        """Flink sees no row outside the match. Inside it, PREV is LAST with an offset."""
        if not pointer.shift:
            return pointer
        skip = pointer.skip - pointer.shift
        is_from_current = pointer.variable is None and not pointer.from_first
        if is_from_current and 0 <= skip <= self._rows_before:
            return replace(pointer, skip=skip, shift=0)
        raise InexpressibleError(
            "Flink has no NEXT, and PREV only from the current row to a row that is sure to be "
            "in the match."
        )


def variables_read(expression: s.Expression) -> Iterator[tuple[str, Pointer | None]]:
    """Each variable that is named, with the pointer into its rows; None for an aggregate."""
    for node in s.walk(expression):
        if isinstance(node, Read) and node.pointer.variable:
            yield node.pointer.variable, node.pointer
        elif isinstance(node, s.Aggregate) and node.variable:
            yield node.variable, None
