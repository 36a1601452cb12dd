"""Short ways to state targets and events in a test."""

import polars as pl

from patternveil.engine.matcher import Matcher
from patternveil.query.targets import Targets

SECOND = 1_000_000
INSTANT = pl.Datetime("us", "UTC")


def targets_of(*queries: str, extra: str = "", stream: str = "") -> Targets:
    """Targets named t0, t1 and so on, on a stream with the columns id and time."""
    tables = (f"[target.t{n}]\nquery = '''\n{query}\n'''" for n, query in enumerate(queries))
    return Targets.parse(
        "\n".join(['[stream]\nsubject = "id"\ntime = "time"', stream, extra, *tables])
    )


def by_kind(pattern: str, clauses: str = "") -> str:
    """A query in which each of the variables A, B and C is a row of that kind."""
    defined = ", ".join(f"{name} AS kind = '{name.lower()}'" for name in "ABC" if name in pattern)
    return f"PATTERN ({pattern}) {clauses} DEFINE {defined}"


def events(kinds: str, times=None, subjects=None, **columns) -> pl.DataFrame:
    """One event for each letter, by default of one subject and at the seconds 0, 1, 2 and so on."""
    times = range(len(kinds)) if times is None else times
    return pl.DataFrame(
        {
            "id": pl.Series(list(subjects or "s" * len(kinds)), dtype=pl.String),
            "time": pl.Series([round(time * SECOND) for time in times], dtype=INSTANT),
            "kind": pl.Series(list(kinds), dtype=pl.String),
            **columns,
        }
    )


def frame_of(rows: list[dict]) -> pl.DataFrame:
    """The rows of `generating.random_stream` as a frame."""
    types = {"id": pl.String, "time": pl.Int64, "kind": pl.String, "x": pl.Float64, "y": pl.Float64}
    return pl.DataFrame(rows, schema=types).cast({"time": INSTANT})


def spans(matches: pl.DataFrame) -> list[tuple[float, float]]:
    """Each match's start and end, in seconds."""
    seconds = matches.select(pl.col("start", "end").to_physical())
    return [(start / SECOND, end / SECOND) for start, end in seconds.rows()]


def match(query: str, frame: pl.DataFrame, **declarations) -> pl.DataFrame:
    return Matcher(targets_of(query, **declarations)).match(frame)
