"""The guarantee, checked from outside: through the protector, on neighbouring streams.

Each of many subjects is one trial. The test rejects a protector if, for some outcome, exact
binomial bounds put its two chances more than e^ε apart. With a Bonferroni correction over outcomes,
a sound protector is rejected with chance at most 1e-6 per case. The key is fixed, so a run repeats.
"""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from scipy.stats import beta

from patternveil import Protector
from tests.policies import KEY, even_plan

EPSILON = 1.5
TRIALS = 40_000
FALSE_ALARM = 1e-6

NUMBER = 'type = "number"\nmin = 0\nmax = 3\nstep = 1'
CATEGORY = 'type = "category"\nvalues = ["flu", "cold", "hiv"]'
LOCATION = """type = "location"
longitude = "x_lon"
latitude = "x_lat"
bounds = [0, 0, 3, 1]
grid = [3, 1]
cover = ["district"]
[areas.district]
box = [0, 0, 2, 1]
[areas.hospital]
box = [1, 0, 2, 1]"""
PRESENCE = """type = "category"
values = ["round", "icu"]
protect = "presence"
kinds = ["icu"]
slot = "10s"
"""
TWICE = "PATTERN (A B) DEFINE A AS {0}, B AS {0}"


@dataclass
class Case:
    """Two neighbouring streams of one subject, as rows of (second, cells)."""

    attribute: str
    query: str
    with_pattern: list
    without: list
    more: str = ""

    def plan(self, epsilon):
        return even_plan(
            f'[stream]\nsubject = "who"\ntime = "at"\n[attributes.x]\n{self.attribute}\n{self.more}'
            f'\n[private.p]\nepsilon = {epsilon}\nquery = "{self.query}"'
        )


def twice(attribute, test, private, other):
    def rows(cell):
        cells = (
            dict(zip(("x_lon", "x_lat"), cell, strict=True))
            if attribute is LOCATION
            else {"x": cell}
        )
        return [(1, cells), (2, cells)]

    return Case(attribute, TWICE.format(test), rows(private), rows(other))


ROUNDS = [(1, {"x": "round"}), (11, {"x": "round"})]
CASES = {
    "number": twice(NUMBER, "x > 2", "3", "0"),
    "number out of range": twice(NUMBER, "x > 2", "1e9", "-5"),
    "number missing": twice(NUMBER, "x > 2", "3", None),
    "number unparsable": twice(NUMBER, "x > 2", "3", "n/a"),
    "number not finite": twice(NUMBER, "x > 2", "3", "nan"),
    "number in a cover": twice(NUMBER + "\ncover = [[1, 3]]", "x > 2", "3", "1"),
    "category": twice(CATEGORY, "x = 'hiv'", "hiv", "cold"),
    "category in another case": twice(CATEGORY, "x = 'hiv'", " HIV ", "cold"),
    "category unknown": twice(CATEGORY, "x = 'hiv'", "hiv", "mumps"),
    "category missing": twice(CATEGORY + '\ncover = [["cold", "hiv"]]', "x = 'hiv'", "hiv", ""),
    "location": twice(LOCATION, "x IN AREA 'hospital'", ("1.3", "0.2"), ("0.1", "0.9")),
    "location out of range": twice(LOCATION, "x IN AREA 'hospital'", ("1.3", "0.2"), ("-70", "8")),
    "location missing": twice(LOCATION, "x IN AREA 'hospital'", ("1.3", "0.2"), ("1.3", None)),
    "presence": Case(
        PRESENCE,
        "PATTERN (A -> A) DEFINE A AS x = 'icu'",
        [*ROUNDS, (1, {"x": "icu"}), (3, {"x": "ICU"}), (19, {"x": "icu"})],
        ROUNDS,
    ),
    "presence and a scoped number": Case(
        PRESENCE,
        "PATTERN (A -> B) DEFINE A AS x = 'round' AND y > 2, B AS x = 'icu'",
        [(1, {"x": "icu", "y": "2"}), (1, {"x": "round", "y": "3"})],
        [(1, {"x": "round", "y": None}), (2, {"x": "icy", "y": "1"})],
        f"[attributes.y]\n{NUMBER}",
    ),
}


def trials(rows):
    one = pl.DataFrame([{"at": at, **cells} for at, cells in rows], infer_schema_length=None)
    return pl.DataFrame({"who": np.arange(TRIALS)}).join(
        one, how="cross", maintain_order="left_right"
    )


def outcomes(released):
    """How many subjects gave each release: all their rows, in order, in every column."""
    row = pl.concat_str(pl.exclude("who").cast(pl.String).fill_null("∅"), separator=",")
    by_subject = released.select("who", row=row).group_by("who").agg(pl.col("row").str.join(";"))
    counts = dict(by_subject["row"].value_counts().iter_rows())
    return counts | {"nothing": TRIALS - by_subject.height}


def least_epsilon(one, other):
    """A lower confidence bound on the largest log ratio of an outcome's chances."""
    seen = one.keys() | other.keys()
    # The cases have at most 64 outcomes, each with two bounds in each of two directions.
    level = FALSE_ALARM / (4 * max(len(seen), 64))
    return max(
        math.log(
            beta.ppf(level, more, TRIALS - more + 1) / beta.isf(level, fewer + 1, TRIALS - fewer)
        )
        for outcome in seen
        for more, fewer in [sorted((one.get(outcome, 0), other.get(outcome, 0)), reverse=True)]
        if more and fewer < TRIALS
    )


def observed(case, protect_with_pattern, protect_without):
    return least_epsilon(
        outcomes(protect_with_pattern(trials(case.with_pattern))),
        outcomes(protect_without(trials(case.without))),
    )


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_ratio_stays_within_the_budget_and_nearly_reaches_it(case):
    protect = Protector(case.plan(EPSILON), KEY).protect
    assert 0.8 * EPSILON < observed(case, protect, protect) <= EPSILON


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_noise_that_is_30_percent_too_weak_is_rejected(case):
    protect = Protector(case.plan(1.3 * EPSILON), KEY).protect
    assert observed(case, protect, protect) > EPSILON


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_noise_on_matched_events_only_is_rejected(case):
    noisy = Protector(case.plan(EPSILON), KEY).protect
    # At this budget the same code releases values unchanged, as that protector does with no match.
    noiseless = Protector(case.plan(1e6), KEY).protect
    assert observed(case, noisy, noiseless) > EPSILON
