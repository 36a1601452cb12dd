"""The answers release: what it answers, on every path, and what it refuses."""

import json
import random
from itertools import pairwise

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from patternveil import (
    InputError,
    Matcher,
    Plan,
    PlanError,
    Policy,
    Protector,
    explain,
    make_plan,
    score,
)
from patternveil.planning.answers import given_up
from tests.policies import KEY, targets_of

QUERIES = {
    "high": "PATTERN (A) DEFINE A AS x > 6",
    "pair": "PATTERN (A B) WITHIN 15 SECONDS DEFINE A AS x > 3, B AS x > 3",
    "rise": "PATTERN (A -> B) WITHIN 25 SECONDS DEFINE A AS kind = 'lab', B AS x > A.x + 4",
    "left": "PATTERN (A -> NOT B) WITHIN 7 SECONDS DEFINE A AS kind = 'icu', B AS kind = 'lab'",
    "jump": "PATTERN (A) DEFINE A AS x > PREV(x) + 5",
    "either": "PATTERN (A | B+) WITHIN 5 SECONDS DEFINE A AS x = 0, B AS x = 1",
}
HORIZON = 'horizon = "30s"'
OPEN = 'always_open = {subjects = ["a", "z"], start = 1970-01-01, end = 1970-01-01T00:02:00}'


def policy_text(release="", epsilon=2.0, episode='episode = "10s"'):
    return f"""
stream = {{subject = "who", time = "at"}}
attributes.x = {{type = "number"}}
attributes.kind = {{type = "category", values = ["lab", "icu"]}}
[release]
form = "answers"
window = "10s"
{release}
[private.stay]
epsilon = {epsilon}
{episode}
query = "PATTERN (A+) DEFINE A AS kind = 'icu'"
"""


def plan_of(release="", epsilon=2.0, queries=QUERIES, **options):
    policy = Policy.parse(policy_text(release, epsilon))
    return make_plan(policy, targets_of(policy.schema, **queries), **options)


def events(seed, count=120, subjects="abc"):
    chance, rows, second = random.Random(seed), [], 3
    for _ in range(count):
        second += chance.choice([0, 0, 1, 1, 2, 11])
        kind, x = chance.choice(["lab", "lab", " ICU"]), chance.choice([*"0123456789", None, "?"])
        rows.append({"who": chance.choice(subjects), "at": second, "kind": kind, "x": x})
    return pl.DataFrame(rows)


def by_definition(plan, raw, queries=QUERIES):
    """Each answered window, matched by itself."""
    raw, answers = raw.with_columns(pl.col("x").cast(float, strict=False)), []
    for (who,), own in raw.group_by("who"):
        windows = set(own["at"] // 10)
        if plan.release.horizon:
            windows = range(min(windows), min(windows) + 3)
        elif plan.release.always_open:
            windows = range(12) if who == "a" else ()
        for channel in plan.channels:
            matcher = Matcher(targets_of(plan.event_schema, t=queries[channel.target]))
            for start in (10 * number for number in windows):
                seen = pl.col("at").is_between(start - channel.look_back / 1e6, start + 9)
                ends = matcher.match(own.filter(seen))["end"].dt.epoch("s")
                answers += [(start, channel.target, who)] * ends.is_between(start, start + 9).any()
    return sorted(answers)


@pytest.mark.filterwarnings("ignore:.*ends at a deadline")
@pytest.mark.parametrize(("release", "starts"), [("", [0]), (HORIZON, [0]), (OPEN, [0, 30])])
def test_a_deadline_counts_only_in_a_window_that_is_answered(release, starts):
    query = {"silent": "PATTERN (A -> NOT A) WITHIN 7 SECONDS DEFINE A AS kind = 'lab'"}
    plan = plan_of(f'{release}\nexact = ["silent"]', queries=query)
    raw = pl.DataFrame({"who": "a", "at": [1, 25], "kind": "lab", "x": 0})
    matches = Matcher(targets_of(plan.event_schema, **query)).match(raw)
    assert matches["end"].dt.epoch("s").to_list() == [8, 32]
    assert Protector(plan, KEY).protect(raw)["start"].dt.epoch("s").to_list() == starts


@pytest.mark.parametrize("release", ["", HORIZON, OPEN])
def test_a_yes_is_a_match_that_ends_in_its_window(release):
    plan, raw = plan_of(release, 1e6), events(1)
    answers = Protector(plan, KEY).protect(raw)
    assert answers.columns == ["target", "subject", "start", "end"]
    assert ((answers["end"] - answers["start"]).dt.total_microseconds() == 9_999_999).all()
    found = answers.select(pl.col("start").dt.epoch("s"), "target", "subject").rows()
    assert found == by_definition(plan, raw)
    assert len(found) > 8


@pytest.mark.parametrize("pattern", ["A{3}", "(A B){2}", "A A | A B A A", "A B? A+", "A -> A"])
def test_a_window_with_just_the_rows_that_a_pattern_needs_is_matched(pattern):
    queries = {"t": f"PATTERN ({pattern}) WITHIN 9 SECONDS DEFINE A AS x > 4"}
    plan, raw = plan_of("", 1e6, queries), events(3, subjects="a")
    answers = Protector(plan, KEY).protect(raw)
    found = answers.select(pl.col("start").dt.epoch("s"), "target", "subject").rows()
    assert found == by_definition(plan, raw, queries) != []


PLANS = [plan_of(each, 8.0) for each in ("", HORIZON, OPEN, 'subjects = "pseudonyms"')]


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.lists(st.integers(0, 40), max_size=4), st.sampled_from(PLANS))
def test_batches_single_events_and_restarts_give_the_same_answers(seed, cuts, plan):
    raw, protector, rows = events(seed, 40), Protector(plan, KEY), []
    for number, (start, end) in enumerate(pairwise([0, *sorted(cuts), 40]), start=seed):
        if number % 2:
            rows += protector.push(raw[start:end]).to_dicts()
        else:
            rows += [out for row in raw[start:end].to_dicts() for out in protector.push_event(row)]
        protector = Protector.restore(plan, protector.save(), KEY)
    assert rows + protector.finish().to_dicts() == Protector(plan, KEY).protect(raw).to_dicts()


def test_an_answer_leaves_when_its_window_closes():
    protector = Protector(plan_of(epsilon=1e6), KEY)
    assert protector.push_event({"who": "a", "at": 1, "kind": "lab", "x": 9}) == []
    assert protector.advance(9.999999).is_empty()
    assert protector.advance(10)["target"].to_list() == ["high"]


def test_the_state_holds_the_look_back_and_not_the_stream():
    protector, raw, sizes = Protector(plan_of(), KEY), events(2, 4000), []
    for piece in raw.iter_slices(1000):
        protector.push(piece)
        sizes.append(len(protector.save()))
    assert max(sizes) < 6000


def test_the_certificate_counts_the_windows_that_an_episode_can_reach():
    plan = plan_of()
    assert plan.budgets["stay"].occurrences == ((2, 4, 5, 3, 3, 3),)
    assert plan.certificates["stay"] == pytest.approx(2, abs=1e-6)
    assert plan_of(HORIZON).budgets["stay"].occurrences == ((2, 3, 3, 3, 3, 3),)
    assert Plan.parse(plan.to_json()) == plan


@pytest.mark.parametrize(
    "edit",
    [
        lambda plan: plan["channels"][0].update(look_back="1m"),
        lambda plan: plan["channels"].pop(),
        lambda plan: plan["budgets"]["stay"].update(episode="1h"),
        lambda plan: plan["release"].update(window="1s"),
        lambda plan: plan.pop("release"),
        lambda plan: plan.update(version=1),
        lambda plan: plan["targets"]["target"]["high"].update(query="PATTERN ("),
    ],
)
def test_an_edited_plan_is_refused(edit):
    edit(data := json.loads(plan_of().to_json()))
    with pytest.raises(PlanError):
        Plan.parse(json.dumps(data))


def test_a_plan_with_more_exact_targets_does_not_fit_the_policy():
    with pytest.raises(PlanError, match=r"\[release\]"):
        explain(Policy.parse(policy_text()), plan_of('exact = ["high"]'))


@pytest.mark.parametrize(
    ("text", "query", "advice"),
    [
        (policy_text(episode=""), "PATTERN (A)", "line 9.*Add episode"),
        (policy_text().replace('window = "10s"', ""), "PATTERN (A)", "window: missing"),
        (policy_text().replace('form = "answers"', ""), "PATTERN (A)", 'Add form = "answers"'),
        (policy_text(f"{HORIZON}\n{OPEN}"), "PATTERN (A)", "Remove one"),
        (policy_text(f'{OPEN}\nsubjects = "pseudonyms"'), "PATTERN (A)", "names a plan lists"),
        (policy_text('exact = ["tt"]'), "PATTERN (A)", "Did you mean 't'"),
        (policy_text(), "PATTERN (A -> B)", "Add WITHIN"),
        (policy_text(), "PARTITION BY kind PATTERN (A)", "about one subject"),
        (policy_text(), "PATTERN (A) DEFINE A AS y > 1", "Declare it"),
        (policy_text(), None, "--targets"),
    ],
)
def test_what_cannot_be_certified_is_refused_with_what_to_add(text, query, advice):
    with pytest.raises(InputError, match=advice):
        make_plan(Policy.parse(text), query and targets_of(t=query))


def test_an_exact_target_is_named_if_it_reads_what_the_pattern_reads():
    queries = {n: f"PATTERN (A) DEFINE A AS kind = '{n}'" for n in ("lab", "icu")}
    with pytest.warns(UserWarning) as caught:
        plan = plan_of('exact = ["lab", "icu", "answered"]', queries=queries)
    told = explain(Policy.parse(policy_text('exact = ["lab", "icu", "answered"]')), plan)
    assert [str(each.message) for each in caught] == told.warnings
    assert ["exact target 'icu' reads kind" in each for each in told.warnings] == [True]
    assert "this activity is disclosed" in " ".join(told.sections["What is not hidden"])
    raw, protector = events(3), Protector(plan, KEY)
    listed = protector.protect(raw).filter(target="answered").height
    assert (
        listed == raw.n_unique(["who", pl.col("at") // 10]) == protector.answered["subjects"].sum()
    )


def test_history_decides_which_target_is_given_up():
    queries = {"high": QUERIES["high"], "rare": "PATTERN (A B) DEFINE A AS x = 0, B AS x = 0"}
    history, raw = (events(seed, 3000) for seed in (4, 5))
    tuned, even = plan_of(queries=queries, history=history), plan_of(queries=queries)
    assert (given_up(tuned), given_up(even)) == (["rare"], [])
    targets = targets_of(tuned.event_schema, **queries)
    one, other = (score(targets, raw, Protector(p, KEY).protect(raw), p) for p in (tuned, even))
    assert one.f1 > max(other.f1, one.floor) + 0.05


def test_a_plan_holds_no_private_area_and_no_domain():
    text = policy_text().replace('"number"', '"number", min = 0, max = 731, step = 1')
    policy = Policy.parse(f"{text}\n[areas.home]\nbox = [1, 2, 3, 4]")
    made = make_plan(policy, targets_of(policy.schema, high=QUERIES["high"]), key=KEY).to_json()
    assert "home" not in made
    assert '"max"' not in made


@pytest.mark.parametrize(
    ("query", "words"),
    [
        (QUERIES["left"], "Add a horizon"),
        ("PATTERN (A -> NOT B) WITHIN 2 EVENTS DEFINE B AS x = 1", "Give it WITHIN"),
        ("PATTERN (^A)", "a stream of its own"),
    ],
)
def test_a_target_that_windows_change_gets_a_warning(query, words):
    with pytest.warns(UserWarning, match=words):
        plan_of(queries={"t": query})


def test_events_outside_always_open_are_counted():
    protector = Protector(PLANS[2], KEY)
    protector.protect(pl.DataFrame({"who": [*"aAa"], "at": [1, 2, 500], "kind": "lab", "x": 1}))
    assert [(each.count, each.places) for each in protector.findings] == [(2, ("'a'", "'A'"))]


def test_pseudonyms_refuse_a_target_that_could_name_a_subject():
    with pytest.raises(InputError, match="reads the subject"):
        plan_of('subjects = "pseudonyms"', queries={"t": "PATTERN (A) DEFINE A AS who = 'ada'"})


def test_the_ledger_says_what_two_inputs_show_and_adds_no_events_to_episodes(tmp_path, caplog):
    for count in (50, 100):
        Protector(PLANS[0], tmp_path / "key").protect(events(1, count))
    assert "began, ended or differed" in caplog.text
    assert "total ε = 16 for an episode of stay." in caplog.text
    text = policy_text().replace('"answers"', '"events"').replace("(A+)", "(A)")
    Protector(make_plan(Policy.parse(text)), tmp_path / "key").protect(events(1))
    assert "ε = 2 for stay, ε = 16 for an episode of stay. They were not all" in caplog.text


@pytest.mark.parametrize(
    "separator", ["CONCAT_WS(kind, '', '')", "REPLACE(kind, 'a', kind)", "LISTAGG(kind)"]
)
def test_a_target_cannot_multiply_the_length_of_a_text(separator):
    query = "MEASURES CONCAT_WS({}, {}, '') AS m PATTERN (A) DEFINE A AS x > 5"
    assert plan_of("", queries={"long": query.format("kind", separator)})
    with pytest.raises(InputError, match="a text of any length"):
        plan_of("", queries={"long": query.format(separator, "kind")})
