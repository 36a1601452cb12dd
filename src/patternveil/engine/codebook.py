"""Texts as small whole numbers, which is all that the loop can handle."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from patternveil.engine.loop.layout import Floats, Integers


def factorize(texts: pl.Series) -> tuple[pl.Series, pl.Series]:
    """A UInt32 code for each text (null for null), and the text of each code."""
    categories = pl.Categories.random()
    coded = texts.cast(pl.Categorical(categories))
    return coded.to_physical(), categories.to_series()


class Codebook:
    """Gives each text a code that lasts until it is released, and then serves another text."""

    def __init__(self, texts: Iterable[str | None] = ()) -> None:
        self.texts = list(texts)
        self._codes = {text: code for code, text in enumerate(self.texts) if text is not None}
        self._free = [code for code, text in enumerate(self.texts) if text is None]
        self._ranks: Floats | None = None

    def __len__(self) -> int:
        return len(self._codes)

    def code(self, text: str) -> int:
        if (code := self._codes.get(text)) is None:
            if not self._free:
                self._free.append(len(self.texts))
                self.texts.append(None)
            code = self._codes[text] = self._free.pop()
            self.texts[code] = text
            self._ranks = None
        return code

    def codes(self, texts: pl.Series) -> Integers:
        return np.fromiter(map(self.code, texts.to_list()), np.int64, len(texts))

    def encode(self, texts: pl.Series) -> Floats:
        """The values that stand for a column in the loop."""
        local, distinct = factorize(texts)
        values: Floats = np.append(self.codes(distinct), np.nan)
        return values.take(local.fill_null(len(distinct)).to_numpy())

    def decode(self, values: Floats | Integers) -> pl.Series:
        known = (None if value != value else self.texts[int(value)] for value in values.tolist())
        return pl.Series(known, dtype=pl.String)

    def release(self, codes: Iterable[int]) -> None:
        for code in codes:
            if (text := self.texts[code]) is not None:
                del self._codes[text]
                self.texts[code] = None
                self._free.append(code)

    def ranks(self) -> Floats:
        """By code: the text's place in the order of code points."""
        if self._ranks is None:
            texts = pl.Series(self.texts, dtype=pl.String)
            self._ranks = texts.rank().cast(pl.Float64).to_numpy(writable=True)
        return self._ranks
