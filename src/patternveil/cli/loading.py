"""Loading the files that commands are given."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from patternveil import Plan, Policy, Targets


def load_policy(path: Path, epsilon: float | None) -> "Policy":
    from patternveil import Policy

    policy = Policy.load(path)
    return policy if epsilon is None else policy.with_epsilon(epsilon)


def load_targets(path: Path, plan_path: Path | None) -> "tuple[Targets, Plan | None]":
    """A plan lends the targets its attribute types and its areas."""
    from patternveil import Targets

    if plan_path is None:
        return Targets.load(path), None
    from patternveil import Plan

    plan = Plan.load(plan_path)
    return Targets.load(path, inherit=plan.event_schema), plan
