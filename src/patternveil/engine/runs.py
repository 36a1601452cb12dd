"""Keeping many small frames as a few large ones."""

from collections.abc import Callable, Iterable

import polars as pl


def stacked(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """One frame. A column whose type the frames disagree on gets a type that holds them all."""
    return pl.concat(frames, how="vertical_relaxed", rechunk=False)


def add_run(
    runs: list[pl.DataFrame], frame: pl.DataFrame, tidy: Callable[[pl.DataFrame], pl.DataFrame]
) -> None:
    """Append, then merge neighbours of like size, so that each row is copied O(log n) times."""
    runs.append(frame)
    while len(runs) > 1 and runs[-2].height <= 2 * runs[-1].height:
        runs[-2:] = [tidy(stacked(runs[-2:]))]
