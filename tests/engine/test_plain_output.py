"""The short cut for writing matches, against the general writer."""

from collections import Counter
from random import Random

import polars as pl
import pytest

from patternveil.engine import plain_output
from patternveil.events import spelling, writing
from patternveil.events.times import INSTANT

TEXTS = ["a", "", None, "7", "a=b", "it's", "é" * 4, "9 bytes..", "long " * 30]
ODD = ["=1", "'=1", "-5", " @", "a,b", "a\tb", 'a"b', "a\rb", "a\nb", "x" * 300]
FIRST_TIMES = [0, -1, 1_700_000_000 * 10**6, -(2**55), 253_402_300_799 * 10**6]


def random_column(random, rows):
    if random.random() < 0.5:
        texts = random.sample(TEXTS, 3) + random.sample(ODD, random.random() < 0.3)
        return pl.Series(random.choices(texts, k=rows), dtype=pl.String)
    first, step = random.choice(FIRST_TIMES), random.choice([1, 1000, 250_000, 10**6, 10**9])
    micros = [first + step * random.randrange(1000) for _ in range(rows)]
    return pl.Series(micros).cast(INSTANT).scatter(random.sample(range(rows), 3)[step % 7 :], None)


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_any_frame_gives_the_general_writers_bytes(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(plain_output, "_BATCH_ROWS", 60)
    join, ways, path = plain_output.join, Counter(), tmp_path / f"out.{suffix}"
    monkeypatch.setattr(plain_output, "join", lambda *given: ways.update("s") or join(*given))
    for seed in range(120):
        random = Random(seed)
        rows = pl.DataFrame({name: random_column(random, 130) for name in ("=a", "b,", "c")})
        writing.write_frames([rows], path)
        expected = path.read_bytes()
        with monkeypatch.context() as patch:
            patch.setattr(spelling, "_FEW_ROWS", 20)
            plain_output.write_plainly([rows], path)
        assert path.read_bytes() == expected, seed
    assert 40 <= ways["s"] <= 200
