"""What every table can do."""

from abc import abstractmethod
from fractions import Fraction
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from patternveil.arrays import Codes, Floats, Words
from patternveil.documents import Section

WORDS = 1 << 64
MAX_DOMAIN = 1_000_001
MAX_CLASSES = 64
BLANK = -1

Size = Annotated[int, Field(ge=2, le=MAX_DOMAIN, strict=True)]
Length = Annotated[int, Field(ge=1, strict=True)]
Position = Annotated[int, Field(ge=0, strict=True)]
Weight = Annotated[int, Field(ge=1, lt=WORDS, strict=True)]


class BaseTable(Section):
    """Only `ratio` and sampling bear on the guarantee. The floats of the rest serve inference."""

    # Whether its outputs stand for whole classes of values.
    is_coarse: ClassVar[bool] = False
    # Whether a draw is for several rows together.
    draws_blocks: ClassVar[bool] = False

    mechanism: str
    size: Size

    @abstractmethod
    def ratio(self) -> Fraction:
        """The most that one output's chance differs by, between two values."""

    @abstractmethod
    def sample(self, values: Codes, words: Words) -> Codes: ...

    @abstractmethod
    def sample_one(self, value: int, word: int) -> int: ...

    @abstractmethod
    def describe(self, step: float) -> str:
        """In words, where neighbouring values lie `step` apart."""

    def farthest_apart(self) -> list[int]:
        """Two values that it tells apart best."""
        return [0, self.size - 1]

    def chances(self, mass: Floats) -> Floats:
        """For each row of mass over the values, the mass of each output. Blank comes last."""
        outputs = np.zeros((len(mass), self.size + 1))
        self._spread(mass, outputs)
        return outputs

    def unbiased(self, test: Floats) -> Floats | None:
        """A weight for each output, blank last, whose mean under each value is its `test`.

        None if the table has lost the difference between values that the test tells apart.
        """
        return np.full(self.size + 1, test[0]) if (test == test[0]).all() else self._inverse(test)

    @abstractmethod
    def _spread(self, mass: Floats, outputs: Floats) -> None: ...

    @abstractmethod
    def _inverse(self, test: Floats) -> Floats | None: ...


class CoarseTable(BaseTable):
    """Treats the values of one class alike.

    `runs` gives each value's class, as (number of values, class) in order.
    """

    is_coarse: ClassVar[bool] = True

    runs: tuple[tuple[Length, Position], ...]

    def _covers(self, classes: int) -> bool:
        """Whether the runs give each value one of so many classes."""
        lengths, numbers = zip(*self.runs or [(0, 0)], strict=True)
        return bool(sum(lengths) == self.size and max(numbers) < classes)

    @property
    def class_of(self) -> Codes:
        return np.frombuffer(self._class_bytes, dtype=np.uint8).astype(np.int64)

    @cached_property
    def _class_bytes(self) -> bytes:
        return b"".join(bytes([number]) * length for length, number in self.runs)
