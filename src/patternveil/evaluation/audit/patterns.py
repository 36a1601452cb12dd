"""A private pattern as a consumer would look for it."""

import numpy as np

from patternveil.planning.policy import Policy
from patternveil.query import syntax as s
from patternveil.query.targets import Target, Targets

_LONGEST_SPELLING = 200


def as_target(policy: Policy, pattern: str, resolution: int | None = None) -> Targets:
    target = Target(pattern, policy.patterns[pattern].query, resolution, 1.0)
    return Targets(policy.schema, {pattern: target})


def spelling(pattern: s.Node, random: np.random.Generator) -> list[str]:
    """The variables of one short occurrence, in order. A very long one is cut off."""
    match pattern:
        case s.Variable(name):
            return [name]
        case s.Absence():
            return []
        case s.Alternation(options):
            return spelling(options[random.integers(len(options))], random)
    times = 1
    if isinstance(pattern, s.Repetition):
        times = pattern.minimum or int(pattern.maximum != 0 and random.integers(2))
    once = [name for child in s.children(pattern) for name in spelling(child, random)]
    return (once * min(times, _LONGEST_SPELLING))[:_LONGEST_SPELLING]
