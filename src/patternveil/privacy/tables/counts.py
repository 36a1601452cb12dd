"""Noise on the counts of a block of rows."""

from fractions import Fraction
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from patternveil.arrays import Codes, Floats, Words
from patternveil.privacy.tables.base import WORDS, CoarseTable, Position, Weight
from patternveil.privacy.tables.laplace import Laplace

MAX_BLOCK = 32
MAX_COUNTED_CLASSES = 8


class Counts(CoarseTable):
    """Two-sided geometric noise on how many of a block's rows are in each class.

    `outputs` has the value that stands for each class. A block has up to `length` rows. Each class
    but the last gets a draw of its own, clamped to the rows that the classes before it have left.
    The last gets the rest.

    Changing one row moves one such count by 1, or with more than two classes up to two. The ratio
    is therefore the worst between neighbouring counts, in any length of block, or its square.
    Changing k rows is k such steps, in whichever blocks they lie.
    """

    draws_blocks: ClassVar[bool] = True

    mechanism: Literal["counts"] = "counts"
    outputs: Annotated[tuple[Position, ...], Field(min_length=2, max_length=MAX_COUNTED_CLASSES)]
    length: Annotated[int, Field(ge=1, le=MAX_BLOCK, strict=True)]
    decay: Weight

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if not self._covers(len(self.outputs)):
            raise ValueError("runs must give each value a class that has an output.")
        if max(self.outputs) >= self.size or any(self.class_of[[*self.outputs]] != self._classes):
            raise ValueError("each class's output must be one of its values.")
        self.ratio()
        return self

    @property
    def _classes(self) -> Codes:
        return np.arange(len(self.outputs))

    def ratio(self) -> Fraction:
        return _worst_step(self.length, self.decay) ** min(len(self.outputs) - 1, 2)

    def noisy(self, counts: Codes, words: Words) -> Codes:
        """A row of `counts` for each block, and a column of `words` for each class but the last."""
        lengths, noisy = counts.sum(axis=1), np.empty_like(counts)
        for length in np.unique(lengths).tolist():
            own, table = lengths == length, _noise(length, self.decay)
            for number in range(words.shape[1]):
                noisy[own, number] = table.sample(counts[own, number], words[own, number])
        noisy[:, -1] = lengths
        taken: Codes = np.diff(np.minimum(noisy.cumsum(axis=1), lengths[:, None]), prepend=0)
        return taken

    def count_chances(self, length: int) -> Floats:
        """For each true count in a block of this length, the chance of each count that is drawn."""
        return np.array(_words(length, self.decay), dtype=np.float64) / WORDS

    def sample(self, values: Codes, words: Words) -> Codes:
        raise NotImplementedError("rows are drawn by the block")

    def sample_one(self, value: int, word: int) -> int:
        raise NotImplementedError("rows are drawn by the block")

    def describe(self, step: float) -> str:
        return (
            f"noise on how many of up to {self.length} rows in a block are in each of "
            f"{len(self.outputs)} classes, each released as one fixed value"
        )

    def farthest_apart(self) -> list[int]:
        return list(self.outputs[:2])

    def _spread(self, mass: Floats, outputs: Floats) -> None:
        """As for a block of one row."""
        drawn = self.count_chances(1)[:, 1][np.eye(len(self.outputs), dtype=np.int64)]
        drawn[:, -1] = 1
        left = np.cumprod(np.insert(1 - drawn[:, :-1], 0, 1, axis=1), axis=1)
        outputs[:, [*self.outputs]] = mass @ (drawn * left)[self.class_of]

    def _inverse(self, test: Floats) -> Floats | None:
        """No weight of a single row is unbiased."""
        return None


@lru_cache(maxsize=1024)
def _noise(length: int, decay: int) -> Laplace:
    return Laplace(size=length + 1, decay=decay)


@lru_cache(maxsize=1024)
def _words(length: int, decay: int) -> list[list[int]]:
    """For each true count, the words that give each count."""
    ends = [0, *accumulate(_noise(length, decay).noise_words)]
    rows = []
    for count in range(length + 1):
        # Noise of k − length has the k-th weight. The counts 0 and `length` take a whole tail.
        cuts = [0, *ends[length - count + 1 : 2 * length - count + 1], WORDS]
        rows.append([stop - start for start, stop in pairwise(cuts)])
    return rows


@lru_cache(maxsize=1024)
def _worst_step(most: int, decay: int) -> Fraction:
    return max(
        Fraction(max(both), min(both))
        for length in range(1, most + 1)
        for row, following in pairwise(_words(length, decay))
        for both in zip(row, following, strict=True)
    )
