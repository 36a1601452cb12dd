"""A pattern as Flink takes it: a plain sequence of steps, each with a condition and a count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from patternveil.query import syntax as s
from patternveil.query.flink.spelling import InexpressibleError

MAX_STEPS = 100


@dataclass(frozen=True)
class Step:
    """Rows that each fit one of `variables`. A gap has none, and takes any row.

    No row may fit a variable of `forbidden`, and the first none of `forbidden_first`. Beyond the
    minimum, no row may fit one of `stops_at`.
    """

    variables: tuple[str, ...]
    minimum: int = 1
    maximum: int | None = 1
    greedy: bool = False
    forbidden: tuple[str, ...] = ()
    forbidden_first: tuple[str, ...] = ()
    stops_at: tuple[str, ...] = ()

    @property
    def is_fixed(self) -> bool:
        return self.minimum == self.maximum

    @property
    def tested(self) -> tuple[str, ...]:
        return (*self.variables, *self.forbidden)

    @property
    def label(self) -> str:
        return "|".join(self.variables) or "the gap of a ->"

    @property
    def quantifier(self) -> str:
        """Always reluctant, as Flink's greedy quantifiers never give a row back."""
        if self.is_fixed:
            return "" if self.minimum == 1 else f"{{{self.minimum}}}"
        # Flink's ? is not greedy, and it has no ??.
        short = {(0, 1): "?", (0, None): "*?", (1, None): "+?"}
        return short.get((self.minimum, self.maximum), f"{{{self.minimum},{self.maximum or ''}}}?")


def fewest_rows(steps: Sequence[Step]) -> int:
    return sum(step.minimum for step in steps)


def steps_of(pattern: s.Pattern) -> list[Step]:
    steps = _flattened(pattern)
    if not fewest_rows(steps):
        raise InexpressibleError("the pattern can match no rows, and Flink has no empty matches.")
    # At the end, nothing can make a reluctant step take more than it must.
    while not (last := steps[-1]).is_fixed:
        if last.greedy:
            raise InexpressibleError(
                f"the pattern ends in a greedy quantifier on {last.label}, and Flink ends a match "
                "as early as it can. End the pattern with the row that stops the run."
            )
        steps[-1:] = [replace(last, maximum=last.minimum)] if last.minimum else []
    return steps


def _flattened(node: s.Pattern) -> list[Step]:
    steps = _parts(node)
    if len(steps) > MAX_STEPS:
        raise InexpressibleError(f"written out, the pattern has more than {MAX_STEPS} steps.")
    return steps


def _parts(node: s.Pattern) -> list[Step]:
    match node:
        case s.Variable(name):
            return [Step((name,))]
        case s.Exclusion(body):
            return _flattened(body)
        case s.Concatenation(parts):
            return [step for part in parts for step in _flattened(part)]
        case s.FollowedBy(parts):
            return _with_gaps(parts)
        case s.Alternation(options):
            rows = [_single_row(option) for option in options]
            if not all(rows):
                raise InexpressibleError("Flink has no alternation, except between single rows.")
            return [Step(tuple(dict.fromkeys(name for row in rows for name in row)))]
        case s.Repetition(body, minimum, maximum, greedy):
            if variables := _single_row(body):
                return [Step(variables, minimum, maximum, greedy)]
            if minimum != maximum:
                raise InexpressibleError("Flink can repeat a group only a fixed number of times.")
            return _flattened(body) * minimum
        case s.Anchor(symbol):
            raise InexpressibleError(f"Flink has no anchor {symbol}.")
    raise InexpressibleError("Flink has no PERMUTE.")


def _single_row(node: s.Pattern) -> tuple[str, ...]:
    match _flattened(node):
        case [Step(variables, 1, 1)]:
            return variables
    return ()


def _with_gaps(parts: Sequence[s.Pattern]) -> list[Step]:
    steps = _flattened(parts[0])
    absent: list[str] = []
    for part in parts[1:]:
        if isinstance(part, s.Absence):
            absent.append(part.variable.name)
        else:
            steps += [Step((), 0, None, forbidden=tuple(absent)), *_flattened(part)]
            absent = []
    if absent:
        raise InexpressibleError(
            "a NOT at the end fires at a deadline, and Flink SQL ends a match only at a row."
        )
    return steps
