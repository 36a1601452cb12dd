"""Whole processes beside their peers, start-up and output included.

The two sides of a ratio take turns, and each figure is the median of its runs. The exit status is
1 if any results differ. The files need 6 GB in the temporary folder.
"""

import argparse
import compileall
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import polars as pl

import patternveil
from benchmarks import clickhouse
from benchmarks.environments import machine
from benchmarks.matching_work import FOLLOWED, Work, generated
from benchmarks.processes import PATTERNVEIL, Usage, measured
from benchmarks.tables import print_table
from patternveil import Key, Matcher, Policy, Protector, Targets, make_plan

STREAM = 'stream = {subject = "id", time = "t"}'
TARGETS = f"""{STREAM}
target.pair.query = "PATTERN (A -> B) WITHIN 10 SECONDS DEFINE A AS kind = 'a', B AS kind = 'b'"
"""
POLICY = f"""{STREAM}
attributes.kind = {{type = "category", values = ["a", "b", "c", "d"]}}
attributes.x = {{type = "number", min = 0, max = 99, step = 1}}
private.high = {{epsilon = 1.0, query = "PATTERN (A) DEFINE A AS x > 90"}}
"""
COPY = "import polars, sys; polars.scan_csv(sys.argv[1], infer_schema=False).sink_csv('copy.csv')"
# It leaves as our command does, without freeing its objects.
ASK = """import chdb, os, sys
with open('peer.csv', 'wb') as file:
    file.write(chdb.query(sys.argv[1], 'CSV').bytes())
os._exit(0)
"""
FEW_ROWS = 1000
SINGLE_EVENTS = 100_000
TIMES = {"start": pl.Datetime("us", "UTC"), "end": pl.Datetime("us", "UTC")}

Run = Callable[[], Usage]


@dataclass
class Bench:
    folder: Path
    runs: int
    ratios: list[list[str]] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def program(self, *command: str | Path, is_first: bool = False) -> Run:
        """A first run has a cache of its own, which is empty."""

        def run() -> Usage:
            cache = {"NUMBA_CACHE_DIR": mkdtemp(dir=self.folder)} if is_first else {}
            return measured(command, self.folder, os.environ | cache)

        return run

    def match(self, source: Path, is_first: bool = False) -> Run:
        words = "match", "targets.toml", source, "-o", "matches.csv"
        return self.program(*PATTERNVEIL, *words, is_first=is_first)

    def protect(self, source: Path) -> Run:
        words = "protect", "plan.json", source, "--key", "key", "-o", "released.csv"
        return self.program(*PATTERNVEIL, *words)

    def clickhouse(self, query: str | None) -> Run:
        return self.program(clickhouse.clickhouse_python().absolute(), "-c", ASK, query or "")

    def race(self, work: str, ours: Run, theirs: Run, runs: int) -> Usage:
        """Notes the ratio, and gives our side."""
        own, other = map(_median, zip(*((ours(), theirs()) for _ in range(runs)), strict=True))
        self.note(work, own, other, "{:.2f} s")
        return own

    def note(self, work: str, own: Usage, other: Usage, form: str) -> None:
        ratios = own.seconds / other.seconds, own.processor_seconds / other.processor_seconds
        times = (form.format(each.seconds) for each in (own, other))
        self.ratios.append([work, *times, *(f"{ratio:.2f}" for ratio in ratios)])
        print(*self.ratios[-1], sep=", ", file=sys.stderr)

    def check(self, work: str, ours: pl.DataFrame, theirs: pl.DataFrame) -> None:
        if ours.is_empty() or not ours.sort(pl.all()).equals(theirs.sort(pl.all())):
            self.faults.append(work)

    def matches(self) -> pl.LazyFrame:
        rows = pl.scan_csv(self.folder / "matches.csv", schema_overrides=TIMES)
        return rows.select(pl.col("subject").alias("id"), *TIMES)

    def answer(self, **columns: Any) -> pl.DataFrame:
        return pl.read_csv(self.folder / "peer.csv", has_header=False, schema=columns)


def _median(runs: Sequence[Usage]) -> Usage:
    return Usage(*map(statistics.median, zip(*runs, strict=True)))


def written(work: Work, times: int, folder: Path) -> Path:
    """The events as CSV, so many times over, one after the other."""
    path = folder / f"{times * work.events.height}.csv"
    span = work.events["t"].max() - work.events["t"].min()
    with path.open("wb") as file:
        for number in range(times):
            later = pl.col("t").dt.replace_time_zone(None) + number * (
                span + pl.duration(seconds=1)
            )
            work.events.with_columns(later).write_csv(
                file, include_header=not number, datetime_format="%Y-%m-%d %H:%M:%S%.3f"
            )
    return path


def large_files(bench: Bench, work: Work) -> list[list[str]]:
    """Gives the peak memory of each command."""
    memory = []
    for times, runs in ((1, bench.runs), (10, (bench.runs + 1) // 2)):
        source = written(work, times, bench.folder)
        size, table = f"{times * work.events.height:,}", clickhouse.table(work, source, True)
        match = bench.match(source)
        if times == 1:
            match()  # It may have to compile.
            listing = bench.clickhouse(clickhouse.listing(work, FOLLOWED, table))
            bench.race(f"`match` on {size} rows; ClickHouse listing them", match, listing, runs)
            bench.check("the list", bench.matches().collect(), bench.answer(id=pl.Int64, **TIMES))
        counting = bench.clickhouse(clickhouse.counting(work, table))
        matched = bench.race(f"`match` on {size} rows; ClickHouse counting", match, counting, runs)
        counts = bench.matches().group_by("id").len().collect()
        theirs = bench.answer(id=pl.Int64, len=pl.UInt32).filter(pl.col("len") > 0)
        bench.check(f"the counts in {size} rows", counts, theirs)

        copy, protect = bench.program(sys.executable, "-c", COPY, source), bench.protect(source)
        if times == 1:
            protected = bench.race(f"`protect` on {size} rows; Polars copying", protect, copy, runs)
            exact = (_exact_cells(bench.folder / name) for name in ("released.csv", "copy.csv"))
            bench.check("the exact cells of the release", *exact)
        else:
            protected = protect()
        memory.append([size, f"{matched.megabytes:.0f}", f"{protected.megabytes:.0f}"])
        source.unlink()
    return memory


def _exact_cells(path: Path) -> pl.DataFrame:
    return pl.read_csv(path, columns=["id", "t", "kind"], schema_overrides={"t": TIMES["start"]})


def small_file(bench: Bench) -> None:
    work, runs = generated(FEW_ROWS, subjects=10), 2 * bench.runs + 1
    source = written(work, 1, bench.folder)
    later, importing = bench.match(source), bench.program(sys.executable, "-c", "import polars")
    bench.race(f"`match` on {FEW_ROWS:,} rows; `import polars`", later, importing, runs)
    bench.race("Its first run; a later one", bench.match(source, is_first=True), later, runs)
    bench.clickhouse(clickhouse.listing(work, FOLLOWED, clickhouse.table(work, source, True)))()
    bench.check("the small file", bench.matches().collect(), bench.answer(id=pl.Int64, **TIMES))


def single_events(bench: Bench) -> None:
    """The mean over a stream, in this process."""
    frame = generated(SINGLE_EVENTS).events.cast({"id": pl.String})
    events, targets = frame.to_dicts(), Targets.parse(TARGETS)
    expected, plan = Matcher(targets).match(frame), make_plan(Policy.parse(POLICY))

    def timed(push: Callable[[dict[str, Any]], list[dict[str, Any]]]) -> tuple[Usage, list[Any]]:
        clock, processor = time.perf_counter(), time.process_time()
        rows = [row for event in events for row in push(event)]
        spent = time.perf_counter() - clock, time.process_time() - processor
        return Usage(*(each / len(events) * 1e6 for each in spent), 0), rows

    ours, theirs = [], []
    for _ in range((bench.runs + 1) // 2):
        matcher = Matcher(targets)
        usage, found = timed(matcher.push_event)
        ours.append(usage)
        theirs.append(timed(Protector(plan, Key.generate()).push_event)[0])
    bench.note(
        "`Matcher.push_event`; the `Protector`'s", *map(_median, (ours, theirs)), "{:.1f} µs"
    )
    found += matcher.finish().to_dicts()
    bench.check("single events", pl.DataFrame(found, expected.schema), expected)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000, help="and ten times as many")
    parser.add_argument("--runs", type=int, default=9)
    options = parser.parse_args()
    print(machine())
    # Installing does this, but not from a checkout.
    compileall.compile_dir(Path(patternveil.__file__).parent, quiet=1)
    with TemporaryDirectory() as name:
        bench = Bench(Path(name), options.runs)
        (bench.folder / "targets.toml").write_text(TARGETS)
        make_plan(Policy.parse(POLICY)).save(bench.folder / "plan.json")
        memory = large_files(bench, generated(options.rows))
        small_file(bench)
        single_events(bench)
    header = ["Work; and the peer's", "Patternveil", "The peer", "Ratio", "By processor time"]
    print_table("Times by the clock, and their ratio.", header, bench.ratios)
    print_table("Peak memory, in MB.", ["Rows", "`match`", "`protect`"], memory)
    for fault in bench.faults:
        print(f"\nThe results differ: {fault}.")
    return bool(bench.faults)


if __name__ == "__main__":
    sys.exit(main())
