"""Whatever Python or Arrow type a cell comes in, it is read alike on both paths, and by itself."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from patternveil import Policy, Protector, estimate, score, write_frames
from tests.policies import KEY, SENSORS, even_plan, targets_of

POLICY = """
stream = {subject = "who", time = "at", missing = ["NA"]}
attributes.ward = {type = "text", protect = "never"}
attributes.x = {type = "number", min = 0, max = 10, step = 0.1}
private.p = {epsilon = 1e6, query = "PATTERN (A) DEFINE A AS ward = 'icu' AND x > 4"}
"""
CONTINENTAL = POLICY.replace(
    '["NA"]', '["NA"], decimal = ",", thousands = ".", encoding = "cp1252"'
)
ROW = {"who": "a", "at": 1, "ward": "icu", "x": 7.77}


def released(frame, policy=POLICY):
    return Protector(even_plan(policy), KEY).protect(frame)["x"].to_list()


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Binary])
def test_a_scope_is_decided_alike_in_any_type_of_text(dtype):
    wards = pl.Series(["icu", "NA", "", "other"]).cast(dtype)
    assert released(pl.DataFrame(ROW | {"ward": wards})) == [7.8, 7.77]


@pytest.mark.parametrize("blank", [pd.NA, pd.NaT, np.float32("nan"), None, b"NA"])
def test_any_blank_scope_withholds_a_single_event(blank):
    assert Protector(even_plan(POLICY), KEY).push_event(ROW | {"ward": blank}) == []


@pytest.mark.parametrize(
    "cells", [np.arange(0.05, 9, 0.1, dtype=np.float32), np.array([True, False])]
)
def test_numpy_scalars_read_as_their_arrays_do(cells):
    protector = Protector(even_plan(POLICY), KEY)
    singles = [protector.push_event(ROW | {"x": cell})[0]["x"] for cell in cells]
    assert singles == released(pl.DataFrame(ROW | {"x": cells}))


@pytest.mark.parametrize(("first", "expected"), [(True, 1), (1.234, 1.2)])
@pytest.mark.parametrize("other", [None, "x"])
def test_one_cell_does_not_change_how_another_reads(first, other, expected):
    for second in (first, other):
        assert released(pd.DataFrame(ROW | {"x": [first, second]}), CONTINENTAL)[0] == expected


def test_a_release_is_read_as_it_is_written_and_not_as_the_raw_files_are(tmp_path):
    raw, release = tmp_path / "raw.csv", tmp_path / "release.csv"
    raw.write_bytes("who;at;ward;x\na;1;Ærø;1,234\n".encode("cp1252"))
    plan = even_plan(CONTINENTAL)
    write_frames(Protector(plan, KEY).protect_files(raw), release)
    query = "PATTERN (A) DEFINE A AS ward = 'Ærø' AND x < 2"
    targets = targets_of(Policy.parse(CONTINENTAL).schema, t=query)
    assert estimate(targets, release, plan)["estimate"].item() == 1
    for decode in (False, True):
        assert score(targets, raw, release, plan, decode=decode).correct == 1


def test_a_key_that_is_not_text_is_an_undeclared_column():
    """csv.DictReader keeps a row's surplus cells under None."""
    event = {"WHO": "a", "At": 1, "X": 3, "y": 1, "z": 1, "mood": "ill"}
    plain, odd = (
        Protector(even_plan(SENSORS), KEY).push_event(each)
        for each in (event, event | {None: ["surplus"], 7: 1})
    )
    assert odd == plain
    assert len(plain) == 1
