"""Scoring RetraSyn, whose trajectories belong to no subject, by counts per step and map block."""

import numpy as np
import polars as pl

from patternveil.consumer.detections import Agreement
from patternveil.experiments.comparison.retrasyn import ABSENT, synthesise
from patternveil.experiments.judges import BlockJudge, Judge
from patternveil.privacy.domains import LocationDomain, domain_of

_STEP_MICROS = 600_000_000


class Traffic:
    """Each subject's first block in every ten minutes, for targets that read one position."""

    def __init__(self, judge: Judge) -> None:
        assert isinstance(judge, BlockJudge)
        domain, events = domain_of(judge.plan, judge.attribute), judge.events
        assert isinstance(domain, LocationDomain)
        self._across, self._up = domain.across.count, domain.up.count
        points = events.select(
            step=(pl.col(judge.plan.stream.time).to_physical() // _STEP_MICROS).rle_id(),
            user=pl.Series(judge.subjects),
            block=pl.Series(judge.codes_in(events, judge.attribute)),
        )
        steps, users, blocks = points.unique(["step", "user"], keep="first").to_numpy().T
        self._blocks = np.full((steps.max() + 1, users.max() + 1), ABSENT)
        self._blocks[steps, users] = blocks
        self._is_target = judge.is_target

    def f1(self, epsilon: float, side: int, window: int, random: np.random.Generator) -> float:
        """A synthetic point is correct while a real one in its step and block is left to pair."""
        is_present = self._blocks != ABSENT
        rows, columns = np.divmod(self._blocks, self._across)
        coarse = rows * side // self._up * side + columns * side // self._across
        starts = np.diff(is_present.astype(np.int8), axis=0, prepend=0) > 0
        mean_length = float(is_present.sum() / starts.sum())
        cells = np.where(is_present, coarse, ABSENT)
        made = [
            step.cells for step in synthesise(cells, side, epsilon, window, mean_length, random)
        ]
        rows, columns = np.divmod(np.concatenate(made), side)
        rows = ((rows + random.random(len(rows))) * self._up / side).astype(np.int64)
        columns = ((columns + random.random(len(rows))) * self._across / side).astype(np.int64)
        # There are as many synthetic points as real ones at each step.
        steps = np.nonzero(is_present)[0]
        real, synthetic = (
            np.bincount((steps * len(self._is_target) + each)[self._is_target[each]], minlength=1)
            for each in (self._blocks[is_present], rows * self._across + columns)
        )
        both = min(len(real), len(synthetic))
        correct = np.minimum(real[:both], synthetic[:both]).sum()
        return float(Agreement(real.sum(), synthetic.sum(), correct).f1)
