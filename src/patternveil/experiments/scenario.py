"""One data set under one seed: its patterns, its history, and the events that are scored."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import polars as pl

from patternveil.consumer.detections import Detector, agreements, pooled
from patternveil.errors import InputError
from patternveil.experiments.trials import split
from patternveil.planning.assembly import blank_plan
from patternveil.planning.policy import Policy
from patternveil.privacy.plan import Plan
from patternveil.query.targets import Targets


class Outcome(NamedTuple):
    """A method's F1 on the held-out events, and what it chose on the history."""

    f1: float
    settings: str = ""


@dataclass(frozen=True)
class Shape:
    """How a stream looks to a system that knows timestamps and no patterns.

    A timestamp is one event of a subject for each of the `scopes`, in that order. One occurrence of
    a private pattern lies within `span` consecutive timestamps, and reads as much of each.
    """

    span: int = 1
    scopes: tuple[str | None, ...] = (None,)


class Judge:
    """Scores against the detections in raw events."""

    def __init__(self, targets: Targets, events: pl.DataFrame) -> None:
        self.targets, self.events = targets, events
        self._detect = Detector(targets)
        self.truth = self._detect([events])

    def f1_of_detections(self, found: pl.DataFrame) -> float:
        return pooled(agreements(self.truth, found, self.targets), self.targets).f1

    def f1(self, released: pl.DataFrame) -> float:
        return self.f1_of_detections(self._detect([released]))


@dataclass(frozen=True, eq=False)
class Scenario:
    policy: Policy
    targets: Targets
    shape: Shape
    seed: int
    history: pl.DataFrame
    unseen: pl.DataFrame

    @classmethod
    def of(
        cls, events: pl.DataFrame, policy: Policy, targets: Targets, shape: Shape, seed: int
    ) -> Self:
        """`events` are typed and in time order."""
        stream = policy.schema.stream
        if stream.subject and events[stream.subject].n_unique() < 2:
            raise InputError("a study needs events of two subjects or more. Give it more data.")
        return cls(policy, targets, shape, seed, *split(events, stream, seed))

    @cached_property
    def blank(self) -> Plan:
        return blank_plan(self.policy, "blank")

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.targets, self.unseen)
