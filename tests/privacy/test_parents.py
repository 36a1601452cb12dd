"""A nested key that is protected must not be released within its parent."""

import json
import pickle
from collections import OrderedDict

import polars as pl
import pytest

from patternveil import InputError, Key, Plan, Policy, Protector, Targets, make_plan
from patternveil.events.frames import as_rows
from patternveil.privacy.admission import REPEATED, Gate
from patternveil.privacy.findings import Findings
from patternveil.privacy.identities import END_OF_TIME
from patternveil.privacy.parents import Parents
from tests.privacy.test_answers import policy_text

KEY = Key(bytes(32))
SECRET = "a secret that is too long to lie in a view"
TEXT = 'attributes.parent = {type = "text", protect = "never"}\n'
CATEGORY = 'attributes.parent = {type = "category", values = ["[0-9)", "a"]}\n'
POLICY = """attributes."v.hr" = {type = "number", min = 0, max = 200, step = 1}
private.p = {epsilon = 1, query = 'PATTERN (A) DEFINE A AS "v.hr" > 100'}
[stream]
time = "time"
"""


@pytest.mark.parametrize(
    "parent",
    [
        '[attributes.V]\ntype = "text"\nprotect = "never"',
        '[attributes.v]\ntype = "text"',
        '[attributes.v]\ntype = "category"\nvalues = ["a"]',
        'subject = "v"',
        'fixed_point.x = {column = "w.raw", decimals = 1}\n[attributes.w]\ntype = "text"',
        'fixed_point.x = {column = "v", decimals = 1}\n[attributes.x]\ntype = "text"',
    ],
)
def test_a_parent_that_is_text_is_refused(parent):
    text = POLICY.replace('attributes."v.hr" = {type = "number", min = 0, max = 200, step = 1}', "")
    child = '[attributes."v.hr"]\ntype = "number"\nmin = 0\nmax = 200\nstep = 1'
    with pytest.raises(InputError, match=r"p\.toml, line [56].* would show"):
        Policy.parse(f"{text}{parent}\n{child}", "p.toml")


def test_a_parent_that_is_a_number_shows_nothing(tmp_path):
    plan = make_plan(Policy.parse(f'attributes.v = {{type = "number"}}\n{POLICY}'))
    (tmp_path / "in.jsonl").write_text('{"time": "2024-03-01", "v": {"hr": 137}}\n')
    release = pl.concat(Protector(plan, KEY).protect_files(tmp_path / "in.jsonl"))
    assert release["v"].to_list() == [None]


def stored(text):
    """The plan that a release without the check would make, were `parent` named `v`."""
    plan = make_plan(Policy.parse(text))
    return Plan.parse(plan.replaced(stream_id=None).to_json().replace("parent", "v"))


def released(plan, cells, folder):
    """The release of a file and of single events, which agree, and how many rows were noted."""
    events = [{"time": 1_700_000_000 + at, "v": cell} for at, cell in enumerate(cells)]
    (folder / "in.jsonl").write_text("".join(json.dumps(each) + "\n" for each in events))
    whole, single = Protector(plan, KEY), Protector(plan, KEY)
    release = pl.concat(whole.protect_files(folder / "in.jsonl"))
    assert SECRET.encode() not in pickle.dumps(release)
    pushed = [row for each in events for row in single.push_event(each)]
    # Python spells an object otherwise than JSON does, so its mark and its noise are others.
    pushed = pl.DataFrame(pushed + single.finish().to_dicts(), release.schema)
    assert pushed.select(pl.exclude("v.hr")).equals(release.select(pl.exclude("v.hr")))
    counts = [{each.cause: each.count for each in one.findings} for one in (whole, single)]
    assert counts[0] == counts[1]
    return release, sum(count for cause, count in counts[0].items() if "nested" in cause)


@pytest.mark.parametrize(
    ("parent", "noise"), [(TEXT, [0, 144, 173, 200, 0, 61]), (CATEGORY, [32, 200, 0, 173, 161, 0])]
)
def test_a_stored_plan_keeps_its_noise_and_leaves_a_nested_parent_blank(tmp_path, parent, noise):
    plan, cells = stored(parent + POLICY), [{"hr": SECRET}, "a", [SECRET], None, {}, "b [1]"]
    release, noted = released(plan, cells, tmp_path)
    assert (release["v"].to_list(), noted) == ([None, "a", None, None, None, "b [1]"], 3)
    assert release["v.hr"].to_list() == noise
    protector = Protector(plan, KEY)
    for cell in (OrderedDict(hr=1), (SECRET, 1), '\n {"hr": 1}'):
        assert protector.push_event({"time": 1, "v": cell})[0]["v"] is None
    frame = pl.DataFrame({"time": [1], "v": [{"hr": 1}], "v.hr": [1]})
    assert protector.protect(frame)["v"].to_list() == [None]


def test_a_declared_value_is_no_nested_one(tmp_path):
    assert released(stored(CATEGORY + POLICY), ["[0-9)"], tmp_path)[0]["v"].to_list() == ["[0-9)"]


@pytest.mark.parametrize(
    "text",
    [
        POLICY + 'subject = "parent"',
        POLICY + 'subject = "parent"\n[release]\nsubjects = "pseudonyms"',
        TEXT + POLICY.replace("> 100", "> 100 AND parent IS NOT NULL"),
    ],
)
def test_a_row_is_withheld_if_its_subject_or_what_a_scope_reads_is_nested(tmp_path, text):
    release, noted = released(stored(text), [{"hr": SECRET}, "a"], tmp_path)
    assert (release["time"].dt.epoch("s").to_list(), noted) == ([1_700_000_001], 1)


def test_no_answer_names_a_nested_subject(tmp_path):
    text = policy_text('exact = ["any"]').replace('"who"', '"v"').replace('"at"', '"time"')
    policy = Policy.parse(text.replace(".x", '."v.hr"'))
    targets = """stream = {subject = "v", time = "time"}
    target.any.query = "PATTERN (A) DEFINE A AS kind IS NULL"
    """
    plan = make_plan(policy, Targets.parse(targets, inherit=policy.schema))
    assert released(plan, [{"hr": SECRET}, "a"], tmp_path)[0]["subject"].to_list() == ["a"]


def test_repeats_are_not_told_by_a_nested_parent():
    plan = stored(TEXT + POLICY)
    gate = Gate(plan, KEY, Findings(), None)
    events = pl.DataFrame({"time": 1, "v": ['{"hr": 1}', '{"hr": 2}', "a"], "v.hr": None})
    screened, _ = gate.screened(as_rows(events, plan.stream, plan.event_schema.columns))
    for repeats in (1, 3):
        refused = gate.admit(screened, 0, may_repeat=True)
        assert [(cause, rows.height) for cause, rows in refused] == [(REPEATED, repeats)]


@pytest.mark.parametrize(
    ("text", "cells"), [(TEXT + POLICY, [None, "a"]), (POLICY + 'subject = "parent"', ["a"])]
)
def test_what_waits_in_an_older_state_is_kept_back_too(monkeypatch, text, cells):
    plan = stored(text)
    events = pl.DataFrame({"time": [1, 2], "v": ['{"hr": 1}', "a"], "v.hr": None})
    with monkeypatch.context() as older:
        older.setitem(vars(plan), "parents", Parents(plan, []))
        gate = Gate(plan, KEY, Findings(), None)
        gate.admit(gate.screened(as_rows(events, plan.stream, plan.event_schema.columns))[0], None)
    gate = Gate(plan, KEY, Findings(), gate.save())
    gate.advance(END_OF_TIME)
    assert gate.take()["v"].to_list() == cells
