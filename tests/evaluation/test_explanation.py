from pathlib import Path

import pytest

from patternveil import PlanError, Policy, explain
from patternveil.evaluation.covers import Hides, what_is_hidden
from patternveil.experiments import fleet
from tests.policies import WARD, even_plan


def words(policy, plan):
    return " ".join(str(explain(policy, plan)).split())


def test_it_says_what_is_hidden_at_what_epsilon_and_what_is_not():
    text = words(Policy.parse(WARD), even_plan(WARD))
    for statement in (
        "shock, at ε = 2 of a budget of 2",
        "at most 7.39 times as likely",
        "level where kind = 'lab', ε = 1: Laplace noise of scale 10",
        "released with chance 73.1% and one is invented with chance 26.9%",
        "released exactly: age, note",
        "Which cover group a value of drug lies in (a, b; c, d)",
        "k occurrences together are hidden at k × ε",
    ):
        assert statement in text
    assert "Warnings" not in text


@pytest.mark.parametrize(
    ("cover", "pattern", "expected"),
    [
        ("", "(A) DEFINE A AS x IN ('hiv', 'std')", Hides.WHETHER),
        ('[["hiv", "flu"], ["std", "cold"]]', "(A) DEFINE A AS x IN ('hiv', 'std')", Hides.WHETHER),
        ('[["hiv", "std"]]', "(A) DEFINE A AS x IN ('hiv', 'std')", Hides.WHICH),
        ('[["hiv", "flu"]]', "(A) DEFINE A AS x IN ('hiv', 'std')", Hides.PARTLY),
        ('[["flu", "cold"]]', "(A) DEFINE A AS x = 'hiv'", Hides.NOTHING),
        ('[["flu", "cold"]]', "(A B?) DEFINE A AS x = 'hiv', B AS x = 'flu'", Hides.NOTHING),
        ('[["flu", "cold"]]', "(A) DEFINE A AS x <> PREV(x)", Hides.UNDECIDED),
    ],
)
def test_it_tells_hiding_whether_from_hiding_which(cover, pattern, expected):
    policy = Policy.parse(
        'stream.time = "at"\n[attributes.x]\ntype = "category"\n'
        f'values = ["hiv", "std", "flu", "cold"]\n{cover and "cover = " + cover}\n'
        f'[private.p]\nepsilon = 1\nquery = "PATTERN {pattern}"'
    )
    assert what_is_hidden(policy, "p") is expected
    assert bool(explain(policy, even_plan(policy)).warnings) == (expected is not Hides.WHETHER)


@pytest.mark.parametrize(
    ("zone", "expected"), [("old_town", Hides.WHETHER), ("hospital", Hides.WHICH)]
)
def test_a_district_hides_the_visit_and_the_hospital_alone_does_not(zone, expected):
    policy = Policy.parse(fleet.POLICY.replace('["old_town"]', f'["{zone}"]'))
    assert what_is_hidden(policy, "hospital_visit") is expected


def test_the_tdrive_example_hides_whether():
    policy = Policy.load(Path(__file__).parents[2] / "examples" / "tdrive" / "policy.toml")
    assert what_is_hidden(policy, "hospital_visit") is Hides.WHETHER


def test_a_plan_above_the_policys_epsilon_gets_a_warning():
    assert "spends more than the policy's ε = 2" in words(Policy.parse(WARD), even_plan(WARD, 9))


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("age > 60", "age > 70", "channels"),
        ("(A B)", "(A B B)", "private patterns"),
        ("max = 10", "max = 9", "attributes"),
    ],
)
def test_a_plan_for_another_policy_is_refused(old, new, part):
    with pytest.raises(PlanError, match=f"their {part} differ"):
        explain(Policy.parse(WARD.replace(old, new)), even_plan(WARD))
