"""Random queries in and around what Flink can express, and events that are hard on them."""

import math
import re
from datetime import UTC, datetime, timedelta

import polars as pl

from patternveil import Matcher
from patternveil.query.flink.script import to_flink
from tests.flink.running import targets_of

KINDS = ["kind = 'a'", "kind = 'b'", "kind = 'c'", "kind <> 'a'", "kind IN ('b', 'c')"]
OF_ONE_ROW = ["x > 1", "x <= 1", "NOT x = 2", "x IS NULL", "(x > 2 OR flag)", "NOT flag"]
LOOKING_BACK = [
    *("x > {}.x", "x <= {}.x", "x <> FIRST({}.x)", "SUM({}.x) < 5", "COUNT({}.*) < 3"),
    *("(x >= LAST({}.x, 1)) IS NULL", "time - {}.time <= 1 SECOND", "x >= PREV(x)", "AVG(x) < 2"),
]
MEASURES = [
    *("{}.x", "FIRST({}.x)", "LAST({}.x, 1)", "COUNT({}.*)", "SUM({}.x)", "MAX({}.x)"),
    *("{}.row", "FIRST({}.row)", "COUNT(*)", "AVG(x)"),
]
QUANTIFIERS = [
    *[""] * 12,
    *("+", "+", "*", "?", "{2}", "{2,}", "{1,3}", "{,2}"),
    *("+?", "+?", "*?", "??", "{2,}?", "{1,3}?", "{,2}?"),
]
WINDOWS = ["", "WITHIN 5 EVENTS", *(f"WITHIN {count} SECONDS" for count in (0, 2, 3, 8))]
SKIPS = ["PAST LAST ROW"] * 3 + ["TO NEXT ROW"] * 2 + ["TO FIRST {}", "TO LAST {}"]


def random_events(random, subjects=30, rows=1500):
    """A third of a subject's events are ties. Many end a window or miss it by a millisecond."""
    clocks = dict.fromkeys(range(subjects), datetime(2024, 3, 31, 0, 59, 30, tzinfo=UTC))
    events = []
    for row in range(rows):
        subject = random.randrange(subjects)
        clocks[subject] += timedelta(milliseconds=random.choice([0, 0, 0, 1, 999, *[1000] * 4]))
        events.append(
            {
                "id": f"s{subject}",
                "time": clocks[subject],
                "row": float(row),
                "kind": random.choice([*"aaabbbcc", None]),
                "x": random.choice([0.0, -0.0, 1.0, 1.0, 2.0, 2.5, 3.0, -1.5, None, math.nan]),
                "flag": random.choice([True, False, None]),
            }
        )
    return pl.DataFrame(events).sort("time", maintain_order=True)


def random_query(random):
    used = []

    def variable():
        is_repeated = used and random.random() < 0.1
        used.append(random.choice(used) if is_repeated else "ABCDEFGHIJ"[len(used)])
        return used[-1]

    def step():
        body = f"({variable()} | {variable()})" if random.random() < 0.1 else variable()
        return body + random.choice(QUANTIFIERS)

    def condition(name):
        terms = [random.choice(KINDS)] if random.random() < 0.85 else []
        if random.random() < 0.3:
            terms.append(random.choice(OF_ONE_ROW))
        if random.random() < 0.3:
            earlier = used[: used.index(name) + 1] if name in used else used
            terms.append(random.choice(LOOKING_BACK).format(random.choice(earlier)))
        return f"{name} AS {' AND '.join(terms) or 'TRUE'}"

    pattern = step()
    for _ in range(random.randint(1, 3)):
        pattern += random.choice([" ", " ", " ", " -> ", " -> ", " -> NOT N -> "]) + step()
    names = [*dict.fromkeys(used), *(["N"] if "NOT" in pattern else [])]
    measures = [each.format(random.choice(used)) for each in random.sample(MEASURES, 2)]
    return (
        f"MEASURES FIRST(row) AS first_row, row AS last_row, "
        f"{measures[0]} AS m, {measures[1]} AS n "
        f"AFTER MATCH SKIP {random.choice(SKIPS).format(random.choice(used))} "
        f"PATTERN ({pattern}) {random.choice(WINDOWS)} DEFINE {', '.join(map(condition, names))}"
    )


NUMBERS = """[attributes]\nx.type = "number"\nrow.type = "number"\n"""


def exportable_queries(random, count, events):
    """Queries that are exported, have a step of varying length and find something."""
    queries = []
    while len(queries) < count:
        targets = targets_of([query := random_query(random)], NUMBERS)
        if re.search(r"`\S*\?", str(to_flink(targets))) and Matcher(targets).match(events).height:
            queries.append(query)
    return queries
