"""How the matcher grows: time with rows, memory with subjects, and a whole small run."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from benchmarks.environments import machine
from benchmarks.matching_work import FOLLOWED, QUERIES, generated, write_csv
from benchmarks.tables import median_seconds, print_table
from patternveil import Matcher

NEVER_MATCHING = ("A+ B+", "(A|A)* B")
SUBJECTS_A_BATCH = 10_000
EVENTS_A_SUBJECT = 4
SMALL_FILE_ROWS = 1000
SMALL_TARGETS = """
stream = {subject = "id", time = "t", columns = ["id", "t", "kind", "x"]}
[target.rise]
query = "PATTERN (A -> B) WITHIN 10 SECONDS DEFINE A AS kind = 'a', B AS kind = 'b' AND x > A.x"
"""


def resident_megabytes() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def memory_with_subjects(subjects: int) -> None:
    """Each subject has a few events and is never seen again. Many leave an A waiting."""
    work = generated(SUBJECTS_A_BATCH * EVENTS_A_SUBJECT)
    matcher, batch_millis = Matcher(work.targets(FOLLOWED)), work.events.height
    batches, matches, rows = max(1, subjects // SUBJECTS_A_BATCH), 0, []
    for batch in range(batches):
        events = work.events.with_columns(
            id=(pl.row_index() // EVENTS_A_SUBJECT + batch * SUBJECTS_A_BATCH).cast(pl.String),
            t=pl.col("t") + pl.duration(milliseconds=batch * batch_millis),
        )
        matches += matcher.push(events).height
        if (batch + 1) % max(1, batches // 5) == 0 or batch + 1 == batches // 10:
            seen, state = (batch + 1) * SUBJECTS_A_BATCH, len(matcher.save())
            counts = (f"{each:,}" for each in (seen, matches, matcher.held_events, state))
            rows.append([*counts, f"{resident_megabytes():.0f}"])
    print_table(
        "`A -> B` within 10 seconds, on a stream of subjects that come and go.",
        ["Subjects so far", "Matches", "Events held", "Saved state, bytes", "Process, MB"],
        rows,
    )


def time_with_rows(most: int) -> None:
    work = generated(most)
    cases = {query: (work.targets(query), work.events) for query in QUERIES}
    only_a = work.events.with_columns(kind=pl.lit("a"))
    for pattern in NEVER_MATCHING:
        targets = work.targets_of(f"PATTERN ({pattern}) DEFINE A AS kind = 'a', B AS kind = 'b'")
        cases[f"`{pattern}`, no B, 1,000 subjects"] = targets, only_a
        cases[f"`{pattern}`, no B, one subject"] = targets, only_a.with_columns(id=0)
    rows = []
    for name, (targets, events) in cases.items():
        matcher = Matcher(targets)
        small, large = (
            median_seconds(lambda frame=frame, matcher=matcher: matcher.match(frame), runs=7)[0]
            for frame in (events.head(most // 10), events)
        )
        rows.append([name, f"{small * 1000:.1f}", f"{large * 1000:.1f}", f"{large / small:.1f}"])
    header = ["Query", f"{most // 10:,} rows", f"{most:,} rows", "Times the time"]
    print_table("Milliseconds to match a frame in memory.", header, rows)


def whole_process() -> None:
    with TemporaryDirectory() as folder:
        Path(folder, "targets.toml").write_text(SMALL_TARGETS)
        write_csv(generated(SMALL_FILE_ROWS, subjects=10).events, Path(folder, "events.csv"))
        arguments = ["match", "targets.toml", "events.csv", "-o", "matches.csv"]
        command = [sys.executable, "-m", "patternveil", *arguments]
        seconds, _ = median_seconds(lambda: subprocess.run(command, cwd=folder, check=True))
        matches = pl.read_csv(Path(folder, "matches.csv")).height
    print_table(
        "`patternveil match` as a whole process, once compiled code is cached.",
        ["Rows", "Matches", "Seconds"],
        [[f"{SMALL_FILE_ROWS:,}", matches, f"{seconds:.2f}"]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000, help="the larger of two sizes")
    parser.add_argument("--subjects", type=int, default=1_000_000)
    options = parser.parse_args()
    print(machine())
    # First, while the process has no freed memory in which growth could hide.
    memory_with_subjects(options.subjects)
    time_with_rows(options.rows)
    whole_process()


if __name__ == "__main__":
    main()
