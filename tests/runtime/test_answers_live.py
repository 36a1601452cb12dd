"""Answers through the command: on files, live with restarts, and by the wall clock."""

import time
from pathlib import Path

import polars as pl
import pytest

from patternveil import InputError, Key, Plan, Protector
from patternveil.runtime import backlog, protect_flow
from tests.privacy.test_answers import HORIZON, OPEN, events, plan_of
from tests.runtime.test_gate import flow_from

PROTECT = "protect plan.json --key key"


@pytest.mark.parametrize("release", ["", HORIZON, OPEN, 'subjects = "pseudonyms"'])
def test_daily_files_with_a_state_give_the_batch_answers(here, cli, release):
    plan_of(release, 8.0).save("plan.json")
    (raw := events(1, 300)).write_csv("raw.csv")
    cli(f"{PROTECT} raw.csv -o batch.csv")
    protector = Protector(Plan.load("plan.json"), Key.open("key"))
    assert pl.read_csv("batch.csv").height == protector.protect(raw).height > 10
    if release != OPEN:
        assert pl.read_csv("batch.windows.csv")["subjects"].equals(protector.answered["subjects"])
    for number, day in enumerate(raw.iter_slices(110)):
        day.write_csv(f"{number}.csv")
        last = " --finish" * (number == 2)
        cli(f"{PROTECT} {number}.csv -o live.csv --live --state s --tick 1ms{last}")
    assert Path("live.csv").read_bytes() == Path("batch.csv").read_bytes()


def test_an_event_is_in_time_while_its_window_is_open(here, cli):
    plan_of(epsilon=1e6).save("plan.json")
    Path("raw.csv").write_text("who,at,kind,x\na,19,lab,2\nb,11,lab,9\na,20,lab,2\nc,19,lab,9\n")
    cli(f"{PROTECT} raw.csv -o live.csv --live --tick 1ms")
    assert pl.read_csv("live.csv").filter(target="high")["subject"].to_list() == ["b"]


def test_by_the_wall_clock_no_event_moves_a_step_or_its_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(backlog, "LEAST_SECRET_WAIT", 0)

    def steps(raw):
        raw.write_csv(tmp_path / "raw.csv")
        with flow_from(
            tmp_path / "raw.csv", plan_of(OPEN, 0), wall_clock=True, follow=True
        ) as flow:
            taken = []
            for second in range(3, 60, 4):
                monkeypatch.setattr(protect_flow, "now", lambda second=second: second * 10**6)
                flow._next_clock_message = 0
                step = flow.step(25)
                taken.append(step and (step.clock, step.rows.height))
        return taken

    busy, quiet = steps(events(1, 900)), steps(events(2, 1))
    assert busy == quiet
    assert [each[0] for each in busy if each] == [n * 10**7 for n in range(6)]


@pytest.mark.parametrize(
    ("seconds_with_old_events", "wait"),
    [((), 8), ((0,), 8), (range(6), 8), (range(8), 16), (range(13), 16), (range(20), 32)],
)
def test_the_first_answers_show_only_the_rough_length_of_a_long_backlog(
    tmp_path, monkeypatch, seconds_with_old_events, wait
):
    raw, second = tmp_path / "raw.csv", 0
    raw.write_text("who,at,kind,x\n")
    monkeypatch.setattr(time, "monotonic", lambda: second)
    with flow_from(raw, plan_of(), wall_clock=True, follow=True) as flow:
        for second in range(40):
            with raw.open("a") as file:
                file.write(f"a,{second},lab,2\n" * (second in seconds_with_old_events))
            if flow.step(25):
                break
        assert (second, flow._context.rejects.count) == (wait, 0)


@pytest.mark.parametrize("lag", [5, 3600, 10**9])
def test_a_slow_clock_holds_the_answers_back_for_a_bounded_time(tmp_path, monkeypatch, lag):
    raw, second, start = tmp_path / "raw.csv", 0, 1_700_000_000
    raw.write_text("who,at,kind,x\n")
    monkeypatch.setattr(time, "monotonic", lambda: second)
    monkeypatch.setattr(protect_flow, "now", lambda: (start + second) * 10**6)
    with flow_from(raw, plan_of(), wall_clock=True, follow=True) as flow:
        answered = []
        for second in (0, *(2**n for n in range(3, 13)), 2**12 + 10):
            with raw.open("a") as file:
                file.write(f"slow,{start + second - lag},lab,2\n")
            answered += [second] * bool(flow.step(25))
    assert answered == [512, 1024, 2048, 4096, 4106]


def test_the_table_of_windows_replaces_no_other_file(here, cli):
    plan_of().save("plan.json")
    events(1).write_csv("in.windows.csv")
    with pytest.raises(InputError, match="would replace this file"):
        cli(f"{PROTECT} in.windows.csv -o in.csv")
    assert pl.read_csv("in.windows.csv").height == 120
    assert not Path("in.csv").exists()
