"""The strict sequence in memory, beside a Numba loop that can do nothing else."""

import numba
import numpy as np
import polars as pl

from benchmarks.matching_work import STRICT, Work
from benchmarks.tables import median_seconds, print_table
from patternveil import Matcher

KINDS = pl.Enum(list("abcd"))
RUNS = 15


@numba.njit
def strict_sequence(subjects, times, kinds, window):
    """Subject, start and end of each run of the kinds 0, 1, 2. Subjects are small numbers."""
    count = subjects.max() + 1
    reached, starts = np.zeros(count, np.uint8), np.zeros(count, np.int64)
    matches, found = np.empty((len(times) // 3 + 1, 3), np.int64), 0
    for row in range(len(times)):
        subject, kind = subjects[row], kinds[row]
        # No branch but the last, which is rarely taken: the kinds cannot be predicted.
        starts[subject] = times[row] if kind == 0 else starts[subject]
        step = (kind + 1) * ((kind == 0) | (kind == reached[subject]))
        reached[subject] = step * (step < 3)
        if step == 3 and times[row] - starts[subject] <= window:
            matches[found] = np.int64(subject), starts[subject], times[row]
            found += 1
    return matches[:found]


def beside_a_loop(work: Work) -> None:
    """Both sides get the same Polars frame: once with numbers for text, and once with text."""
    matcher, window = Matcher(work.targets(STRICT)), work.window_seconds * 1_000_000
    coded = work.events.select(pl.col("id").cast(pl.UInt32), "t", pl.col("kind").cast(KINDS))
    text = coded.cast({"id": pl.String, "kind": pl.String})

    def loop(frame: pl.DataFrame) -> np.ndarray:
        if frame["id"].dtype == pl.String:
            frame = frame.with_columns(
                pl.col("id").cast(pl.Categorical), pl.col("kind").cast(KINDS)
            )
        return strict_sequence(*(column.to_physical().to_numpy() for column in frame), window)

    rows = []
    for name, frame in (("integer subjects, Enum kinds", coded), ("text subjects and kinds", text)):
        ours, matches = median_seconds(lambda frame=frame: matcher.match(frame), RUNS)
        theirs, found = median_seconds(lambda frame=frame: loop(frame), RUNS)
        spans = matches.select(pl.col("start", "end").to_physical()).rows()
        assert sorted(spans) == sorted(map(tuple, found[:, 1:].tolist()))
        rates = (f"{frame.height / seconds:,.0f}" for seconds in (ours, theirs))
        rows.append([name, *rates, f"{ours / theirs:.1f}"])
    print_table(
        f"The strict sequence on a Polars frame of {coded.height:,} rows. Rows a second. The loop "
        "runs on one core, trusts the time order and gives an unsorted array of numbers; Polars "
        "turns text into numbers for it, inside its time.",
        ["Both are given", "Patternveil", "Numba loop", "Times the loop's time"],
        rows,
    )
