"""The newer parts of the language, on the whole way from a policy to a consumer."""

import json

import polars as pl
import pytest

from patternveil import (
    DecodingMatcher,
    InputError,
    Matcher,
    Plan,
    PlanError,
    Policy,
    Protector,
    audit,
    estimate,
    fit_decoder,
    make_plan,
)
from tests.policies import KEY, targets_of

POLICY = """
stream = {subject = "who", time = "at"}
attributes.x = {type = "number", min = 0, max = 3, step = 1}
attributes.serial = {type = "number", protect = "never"}
[private.p]
epsilon = 60
query = '''SELECT who AS start, xs FROM t MATCH_RECOGNIZE (PARTITION BY who ORDER BY at, serial
  MEASURES ARRAY_AGG(x) AS xs PATTERN (A B) WITHIN 1 MINUTE
  DEFINE B AS COUNT(DISTINCT x) = 2 AND MAX_BY(x, serial) > 1)'''
"""
ANSWERS = POLICY + '[release]\nform = "answers"\nwindow = "1m"\nexact = ["t"]'
RISE = """SELECT xs FROM t MATCH_RECOGNIZE (PARTITION BY who ORDER BY at, serial
          MEASURES ARRAY_AGG(x) AS xs PATTERN (A B) DEFINE A AS x = 0, B AS x = 3)"""
# Only the first subject's rows rise, once the key has put its ties in order.
RAW = pl.DataFrame({"who": [*"aabb"], "at": 5, "x": [3, 0, 0, 3], "serial": [2, 1, 2, 1]})


def test_events_are_released_audited_and_decoded():
    policy = Policy.parse(POLICY)
    targets = targets_of(policy.schema, t=RISE)
    plan = make_plan(policy, targets, method="uniform")
    released = Protector(plan, KEY).protect(RAW)
    found = Matcher(targets).match(released)
    assert found.select("subject", "xs").rows() == [("a", [0, 3])]
    decoder = fit_decoder(plan, targets, history=RAW)
    assert DecodingMatcher(decoder).match(released).equals(found)
    assert audit(policy, plan, trials=1000, seed=0).passed
    with pytest.raises(InputError, match="its ORDER BY breaks ties"):
        estimate(targets, released, plan)


@pytest.mark.filterwarnings("ignore:the exact target")
def test_answers_follow_a_public_key():
    policy = Policy.parse(ANSWERS)
    plan = make_plan(policy, targets_of(policy.schema, t=RISE))
    assert Protector(plan, KEY).protect(RAW)["subject"].to_list() == ["a"]
    edited = json.loads(plan.to_json())
    edited["targets"]["target"]["t"]["query"] = RISE.replace("at,", "at DESC,")
    with pytest.raises(PlanError, match="Begin with ORDER BY at"):
        Plan.parse(json.dumps(edited))
    with pytest.raises(InputError, match="must be public, and 'x' is not"):
        make_plan(policy, targets_of(policy.schema, t=RISE.replace("serial", "x")))


@pytest.mark.parametrize("text", [POLICY, ANSWERS], ids=["events", "answers"])
def test_no_plan_is_made_for_a_target_that_cannot_stream(text):
    policy = Policy.parse(text)
    with pytest.raises(InputError, match="not in order of rising time"):
        make_plan(policy, targets_of(policy.schema, t=RISE.replace("at,", "at DESC,")))


def counted(condition, pattern="A B{2}", bound=""):
    """How many protected values one occurrence reads."""
    head = POLICY.partition("query =")[0]
    policy = Policy.parse(
        f"{head}{bound}\nquery = '''PATTERN ({pattern}) DEFINE B AS {condition} '''"
    )
    return max(sum(each.values()) for each in policy.patterns["p"].occurrences)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("COUNT(DISTINCT x) = COUNT(*)", 3),
        ("COUNT(DISTINCT B.x) < serial", 2),
        ("CONTAINS(ARRAY_AGG(A.x), serial)", 1),
        ("CONTAINS(ARRAY_AGG(B.serial), A.x)", 1),
        ("ARRAY_AGG(B.serial) = ARRAY[A.x, x]", 3),
        ("ARRAY_AGG(serial)[x] = 1", 2),
        ("CARDINALITY(ARRAY_DISTINCT(ARRAY_AGG(x))) > 1", 3),
        ("ARRAY_JOIN(ARRAY_AGG(x), '') LIKE '%12'", 3),
        ("LENGTH(LISTAGG(who ORDER BY x)) > 1", 3),
        ("STDDEV(x) > 1 OR BOOL_OR(x = 2)", 3),
        ("x IS DISTINCT FROM PREV(x, 2)", 4),
        ("DATE_DIFF('second', A.at, DATE_ADD('day', x, at)) > 9", 2),
        ("REGEXP_LIKE(CAST(A.x AS VARCHAR), '[12]')", 1),
    ],
)
def test_every_value_that_a_new_function_reads_is_counted(condition, expected):
    assert counted(condition) == expected


def test_a_list_of_any_length_needs_a_bound():
    with pytest.raises(InputError, match="max_events"):
        counted("CONTAINS(ARRAY_AGG(A.x), 2)", "A+ B")
    assert counted("CONTAINS(ARRAY_AGG(A.x), 2)", "A+ B", "max_events = 5") == 5


def test_a_pattern_with_lists_is_planned_and_audited():
    old = "COUNT(DISTINCT x) = 2 AND MAX_BY(x, serial) > 1"
    new = "NOT CONTAINS(ARRAY_AGG(A.x), x) AND ARRAY_AGG(x) <> ARRAY[1, 2] AND VAR_POP(x) > 1"
    policy = Policy.parse(POLICY.replace(old, new))
    plan = make_plan(policy, targets_of(policy.schema, t=RISE), method="uniform")
    assert audit(policy, plan, trials=1000, seed=0).passed


@pytest.mark.filterwarnings("ignore:the exact target")
def test_answers_can_ask_about_lists():
    policy = Policy.parse(ANSWERS)
    rise = RISE.replace("x = 3", "ARRAY_JOIN(ARRAY_AGG(x), '>') LIKE '0>_'")
    plan = make_plan(policy, targets_of(policy.schema, t=rise))
    assert Protector(plan, KEY).protect(RAW)["subject"].to_list() == ["a"]
