"""Texts as small whole numbers, which is all that the loop can handle."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from patternveil.engine.factorizing import factorize
from patternveil.engine.loop.layout import END, Floats, Integers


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

    def codes(self, texts: Sequence[str]) -> Integers:
        return np.fromiter(map(self.code, texts), np.int64, len(texts))

    def encode(self, texts: pl.Series) -> Floats:
        """The values that stand for a column in the loop."""
        local, distinct = factorize(texts.fill_null("") if texts.has_nulls() else texts)
        values = self.codes(distinct).astype(np.float64)[local]
        if texts.has_nulls():
            values[texts.is_null().to_numpy()] = np.nan
        return values

    def decode(self, values: Floats) -> pl.Series:
        known = (None if value != value else self.texts[int(value)] for value in values.tolist())
        return pl.Series(known, dtype=pl.String)

    def release(self, codes: Iterable[int]) -> None:
        for code in codes:
            if (text := self.texts[code]) is not None:
                del self._codes[text]
                self.texts[code] = None
                self._free.append(code)

    def ranks(self, with_letters: bool) -> Floats:
        """By code: the text's place in the order of code points.

        Letters come after those: each text's code points and END; then, by code from the array's
        end, the index at which the text begins. A query asks for them always or never.
        """
        if self._ranks is None:
            texts = pl.Series(self.texts, dtype=pl.String)
            self._ranks = texts.rank().cast(pl.Float64).to_numpy(writable=True)
            if with_letters:
                self._ranks = np.concatenate([self._ranks, *self._letters()])
        return self._ranks

    def _letters(self) -> tuple[Floats, Integers]:
        texts = [text or "" for text in self.texts]
        sizes = np.fromiter(map(len, texts), np.int64, len(texts))
        points = np.frombuffer("".join(texts).encode("utf-32-le"), "<u4").astype(np.float64)
        starts = len(texts) + np.cumsum(sizes + 1) - sizes - 1
        return np.insert(points, sizes.cumsum(), END), starts[::-1]
