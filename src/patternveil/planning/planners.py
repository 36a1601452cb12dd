"""Making a plan."""

import numpy as np

from patternveil.consumer.relevance import channels_read, check_released
from patternveil.errors import InputError, suggestion
from patternveil.planning.assembly import blank_plan, with_budgets
from patternveil.planning.budgets import BudgetSpace
from patternveil.planning.policy import Policy
from patternveil.privacy.plan import Plan
from patternveil.query.targets import Targets

METHODS = ("uniform",)


def make_plan(
    policy: Policy,
    targets: Targets | None = None,
    *,
    method: str | None = None,
    span: int | None = None,
) -> Plan:
    """Split each private pattern's budget over its channels."""
    method = method or "uniform"
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}. {suggestion(method, METHODS)}")
    plan = blank_plan(policy, method, span)
    wanted = np.ones(len(plan.channels))
    if targets:
        check_released(plan, targets)
        wanted *= channels_read(plan, targets)
    return with_budgets(plan, BudgetSpace(plan).filled(wanted))
