"""Whether a budget can meet a consumer's least F1, and the least ε that would."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from patternveil.consumer.history import halves
from patternveil.consumer.scorers import held_out_f1
from patternveil.errors import InputError
from patternveil.planning.planners import Planner

LARGEST_EPSILON = 64.0
_SMALLEST_EPSILON = 1 / 64
_PRECISION = 1.1


@dataclass(frozen=True)
class Requirement:
    """`least_epsilon` is for every private pattern alike, or None if none up to 64 is enough."""

    min_f1: float
    f1: float
    least_epsilon: float | None

    @property
    def is_met(self) -> bool:
        return self.f1 >= self.min_f1

    def __str__(self) -> str:
        verdict = "meets" if self.is_met else "misses"
        least = f"No ε up to {LARGEST_EPSILON:g} would meet it."
        if self.least_epsilon is not None:
            least = f"The least ε that would meet it is about {self.least_epsilon:.2g}."
        return f"The budget gives F1 = {self.f1:.3f}, which {verdict} {self.min_f1:g}. {least}"


def check_requirement(planner: Planner, min_f1: float) -> Requirement:
    """It only tells: the plans that it tries at other budgets are thrown away."""
    if not 0 <= min_f1 <= 1:
        raise InputError(f"the least F1 must be from 0 to 1, not {min_f1}.")
    if not planner.can_score:
        raise InputError(
            "a least F1 is checked on history. Give targets and history, or a consumer."
        )
    f1_at = _judge(planner)
    if f1_at(0) >= min_f1:
        return Requirement(min_f1, f1_at(None), 0)
    if f1_at(LARGEST_EPSILON) < min_f1:
        return Requirement(min_f1, f1_at(None), None)
    f1, budgets = f1_at(None), [each.epsilon for each in planner.policy.patterns.values()]
    low, high = _SMALLEST_EPSILON, LARGEST_EPSILON
    if f1 >= min_f1:
        high = min(max(*budgets, low), high)
    else:
        low = min(max(min(budgets), low), high)
    while high / low > _PRECISION:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if f1_at(middle) >= min_f1 else (middle, high)
    return Requirement(min_f1, f1, high)


def _judge(planner: Planner) -> Callable[[float | None], float]:
    """Plans on one half of the history and scores on the other. A consumer scores as it likes."""
    if not (targets := planner.targets):
        return lambda epsilon: planner.scorer([planner.plan(epsilon)])[0]
    seen, unseen = halves(planner.events, planner.policy.schema.stream)
    on_half = replace(planner, history=seen, private_history=None)
    return lambda epsilon: held_out_f1(
        on_half.plan(epsilon), targets, unseen, seen if planner.decode else None
    )
