"""The protector beside three noise libraries: values per second, and the delay of one event."""

import json
import statistics
import subprocess
import time
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from benchmarks.environments import PEER_SCRIPTS, machine, peer_python
from patternveil import Key, Plan, Policy, Protector, make_plan

ROWS = 2_000_000
SUBJECTS = 1000
SINGLE_EVENTS = 50_000

ONE_NUMBER = """
stream = {subject = "subject", time = "time"}
attributes.value = {type = "number", min = 0, max = 800, step = 1}
private.high = {epsilon = 1.0, query = "PATTERN (A) DEFINE A AS value > 700"}
"""
SCOPE_AND_PRESENCE = """
stream = {subject = "subject", time = "time"}
attributes.value = {type = "number", min = 0, max = 800, step = 1}
[attributes.kind]
type = "category"
values = ["lab", "icu"]
protect = "presence"
kinds = ["icu"]
slot = "1h"
[private.shock]
epsilon = 1.0
query = "PATTERN (A -> B) DEFINE A AS kind = 'lab' AND value > 700, B AS kind = 'icu'"
"""


def events() -> pl.DataFrame:
    random = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "subject": pl.Series(random.integers(SUBJECTS, size=ROWS)).cast(pl.String),
            "time": pl.Series(1_700_000_000_000_000 + np.arange(ROWS) * 10_000).cast(
                pl.Datetime("us", "UTC")
            ),
            "kind": pl.Series(["lab", "icu"]).gather((random.random(ROWS) < 0.01).astype(int)),
            "value": random.uniform(0, 800, ROWS),
        }
    )


def rows_per_second(plan: Plan, frame: pl.DataFrame) -> float:
    seconds = []
    for _ in range(3):
        protector, start = Protector(plan, Key.generate()), time.perf_counter()
        protector.protect(frame)
        seconds.append(time.perf_counter() - start)
    return frame.height / min(seconds)


def delays_in_microseconds(plan: Plan, singles: list[dict[str, Any]]) -> tuple[float, float]:
    protector, delays = Protector(plan, Key.generate()), []
    for event in singles:
        start = time.perf_counter_ns()
        protector.push_event(event)
        delays.append((time.perf_counter_ns() - start) / 1000)
    return statistics.median(delays), statistics.quantiles(delays, n=100)[-1]


def main() -> None:
    python = peer_python("noise", "python-dp", "diffprivlib", "scikit-learn==1.7.*", "opendp")
    peers = json.loads(subprocess.check_output([python, PEER_SCRIPTS / "noise.py"]))
    print(machine())
    for name, rate in peers.items():
        print(f"{name:32}{rate:12,.0f} values/s")
    frame = events()
    singles = list(islice(frame.iter_rows(named=True), SINGLE_EVENTS))
    for name, policy in (("one number", ONE_NUMBER), ("scope and presence", SCOPE_AND_PRESENCE)):
        plan = make_plan(Policy.parse(policy))
        rate, (median, slow) = rows_per_second(plan, frame), delays_in_microseconds(plan, singles)
        print(
            f"{'patternveil, ' + name:32}{rate:12,.0f} values/s, {rate / max(peers.values()):.0f} "
            f"times the fastest peer; one event: median {median:.1f} µs, p99 {slow:.1f} µs"
        )


if __name__ == "__main__":
    main()
