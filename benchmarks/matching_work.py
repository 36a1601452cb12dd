"""The data and the five queries of the matching benchmarks."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from patternveil import Targets

STRICT, FOLLOWED, KLEENE, NEGATION, ACROSS = QUERIES = (
    "strict sequence",
    "`->` with a window",
    "Kleene with a running aggregate",
    "negation",
    "condition across variables",
)
PATTERNS = {
    STRICT: "A B C",
    FOLLOWED: "A -> B",
    KLEENE: "A+ B",
    NEGATION: "A -> NOT C -> B",
    ACROSS: "A -> B",
}


@dataclass(frozen=True)
class Work:
    """Events in time order, with columns id and t and two more, and the queries' conditions.

    `rows` says what makes a row an A, a B or a C; no row is two of them. `running` is the further
    condition on A in the Kleene query, and `rising` the column in which B must exceed A.
    """

    name: str
    events: pl.DataFrame
    window_seconds: int
    rows: dict[str, str]
    running: str
    rising: str
    has_long_gaps: bool = False

    def conditions(self, query: str) -> dict[str, str]:
        conditions = {name: row for name, row in self.rows.items() if name in PATTERNS[query]}
        if query == KLEENE:
            conditions["A"] += f" AND {self.running}"
        if query == ACROSS:
            conditions["B"] += f" AND {self.rising} > A.{self.rising}"
        return conditions

    def targets(self, query: str) -> Targets:
        window = f"WITHIN {self.window_seconds} SECONDS"
        return self.targets_of(
            f"PATTERN ({PATTERNS[query]}) {window} {define(self.conditions(query))}"
        )

    def targets_of(self, text: str) -> Targets:
        stream = f'stream = {{subject = "id", time = "t", columns = {self.events.columns}}}'
        return Targets.parse(f'{stream}\ntarget.query.query = "{text}"')


def define(conditions: dict[str, str]) -> str:
    return "DEFINE " + ", ".join(f"{name} AS {each}" for name, each in conditions.items())


def write_csv(events: pl.DataFrame, path: Path) -> None:
    """With no header, which Flink cannot skip."""
    has_fractions = events["t"].dt.millisecond().max() != 0
    time_format = "%Y-%m-%d %H:%M:%S" + "%.3f" * has_fractions
    events.write_csv(path, include_header=False, datetime_format=time_format)


def generated(rows: int, subjects: int = 1000) -> Work:
    """Each subject has about one event a second, of four equally likely kinds."""
    random = np.random.default_rng(0)
    millis = 1_700_000_000_000 + np.arange(rows) * 1000 // subjects
    events = pl.DataFrame(
        {
            "id": random.integers(subjects, size=rows),
            "t": pl.Series(millis * 1000).cast(pl.Datetime("us", "UTC")),
            "kind": pl.Series(list("abcd")).gather(random.integers(4, size=rows)),
            "x": random.integers(100, size=rows),
        }
    )
    kinds = {name: f"kind = '{name.lower()}'" for name in "ABC"}
    return Work("generated", events, 10, kinds, "SUM(A.x) < 150", "x")


def tdrive(folder: Path, taxis: int | None) -> Work:
    """The taxis' files, merged into one stream. A, B and C are bands of Beijing, west to east."""
    paths = sorted(folder.glob("*.txt"), key=lambda path: int(path.stem))[:taxis]
    schema = {"id": pl.Int64, "t": pl.Datetime("us", "UTC"), "lon": pl.Float64, "lat": pl.Float64}
    used = [path for path in paths if path.stat().st_size]
    events = pl.scan_csv(used, has_header=False, schema=schema).sort("t", maintain_order=True)
    bands = {"A": (116.34, 116.37), "B": (116.37, 116.39), "C": (116.39, 116.42)}
    rows = {name: f"lon >= {west} AND lon < {east}" for name, (west, east) in bands.items()}
    # The threshold is finer than the data, so that the order of a sum cannot decide a match.
    running = "AVG(A.lat) > 39.900000123"
    return Work("T-Drive", events.collect(), 600, rows, running, "lat", has_long_gaps=True)
