"""Any small table over classes of values."""

from bisect import bisect_right
from fractions import Fraction
from functools import cached_property
from itertools import accumulate
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from patternveil.arrays import Codes, Floats, Words
from patternveil.privacy.tables.base import (
    BLANK,
    MAX_CLASSES,
    WORDS,
    CoarseTable,
    Position,
    Weight,
)


class Classes(CoarseTable):
    """Any small table. There are few classes, and few outputs.

    `weights[c][j]` words take class c to `outputs[j]`, where None is a blank. The ratio is that of
    the largest and the smallest weight of one output.
    """

    mechanism: Literal["classes"] = "classes"
    outputs: Annotated[tuple[Position | None, ...], Field(min_length=2, max_length=MAX_CLASSES + 1)]
    weights: Annotated[tuple[tuple[Weight, ...], ...], Field(min_length=1, max_length=MAX_CLASSES)]

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if not self._covers(len(self.weights)):
            raise ValueError("runs must give each value a class that has weights.")
        if any(output is not None and output >= self.size for output in self.outputs):
            raise ValueError("outputs must be below size.")
        if any(len(row) != len(self.outputs) or sum(row) != WORDS for row in self.weights):
            raise ValueError(
                "each class needs a weight for each output, and they must sum to 2^64."
            )
        return self

    @cached_property
    def _thresholds(self) -> list[list[int]]:
        return [list(accumulate(row[:-1])) for row in self.weights]

    @cached_property
    def _outputs(self) -> list[int]:
        return [BLANK if output is None else output for output in self.outputs]

    def ratio(self) -> Fraction:
        return max(Fraction(max(column), min(column)) for column in zip(*self.weights, strict=True))

    def sample(self, values: Codes, words: Words) -> Codes:
        classes, chosen = self.class_of[values], np.zeros(len(words), dtype=np.int64)
        for thresholds in np.array(self._thresholds, dtype=np.uint64).T:
            chosen += words >= thresholds[classes]
        return np.take(self._outputs, chosen)

    def sample_one(self, value: int, word: int) -> int:
        return self._outputs[bisect_right(self._thresholds[self._class_bytes[value]], word)]

    def describe(self, step: float) -> str:
        return f"randomised among {len(self.weights)} classes, each released as one fixed value"

    def farthest_apart(self) -> list[int]:
        present, firsts = np.unique(self.class_of, return_index=True)
        chances = self._chances()[present]
        worst = chances[:, (chances.max(axis=0) / chances.min(axis=0)).argmax()]
        return [int(firsts[worst.argmax()]), int(firsts[worst.argmin()])]

    def _chances(self) -> Floats:
        return np.array(self.weights, dtype=np.float64) / WORDS

    def _spread(self, mass: Floats, outputs: Floats) -> None:
        classes = self.class_of
        by_class = np.array([np.bincount(classes, row, len(self.weights)) for row in mass])
        for output, column in zip(self._outputs, (by_class @ self._chances()).T, strict=True):
            outputs[:, output] += column

    def _inverse(self, test: Floats) -> Floats | None:
        classes, chances = self.class_of, self._chances()
        by_class = np.zeros(len(chances))
        by_class[classes] = test
        if (by_class[classes] != test).any() or len(set(self._outputs)) < len(self._outputs):
            return None
        # Of all solutions, the one that varies least over the outputs as they come on average.
        scale = np.sqrt(chances.mean(axis=0))
        solved = np.linalg.lstsq(chances / scale, by_class, rcond=None)[0] / scale
        if not np.allclose(chances @ solved, by_class):
            return None
        weights = np.zeros(self.size + 1)
        weights[self._outputs] = solved
        return weights
