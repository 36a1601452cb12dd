"""The order and the cuts of a live release, and what they may depend on."""

import json
import random
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks import live_rig as rig
from patternveil import InputError, Key, Protector
from patternveil.events.frames import as_rows
from patternveil.privacy.admission import LATE, REPEATED, Gate
from patternveil.privacy.findings import Findings
from patternveil.privacy.identities import END_OF_TIME
from patternveil.runtime import tailing
from patternveil.runtime.context import Context
from patternveil.runtime.kafka import source as kafka
from patternveil.runtime.messages import Envelope
from patternveil.runtime.mqtt import source as mqtt_source
from patternveil.runtime.protect_flow import ProtectFlow
from patternveil.runtime.rejects import RejectFile
from patternveil.runtime.settings import Settings, now
from patternveil.runtime.state.database import open_state
from patternveil.runtime.state.jobs import Job
from tests.policies import KEY, WARD, even_plan, in_batch_order, ward_events

PLAN = even_plan(WARD)
SECOND = 1_000_000
IS_HIDDEN = pl.col("kind").str.to_lowercase().is_in(["icu", "psych"]).fill_null(False)


def admit(gate, events, lateness=0, **options):
    rows = as_rows(events, PLAN.stream, PLAN.event_schema.columns)
    refused = gate.admit(gate.screened(rows)[0], lateness, **options)
    return {cause: rows.height for cause, rows in refused}


def through_gates(events, lateness, seed):
    """Cut at random, with a restart after each piece."""
    chance, saved, released = random.Random(seed), None, []
    while events.height:
        gate, size = Gate(PLAN, KEY, Findings(), saved), chance.randint(1, 60)
        admit(gate, events.head(size), lateness)
        released.append(gate.take(chance.randint(1, 60)))
        events, saved = events.slice(size), gate.save()
    gate = Gate(PLAN, KEY, Findings(), saved)
    gate.advance(END_OF_TIME)
    return pl.concat([*released, gate.take()])


def by_ties(released):
    """Ties that come at different moments keep that order."""
    return released.sort("at", "who", maintain_order=True)


def jittered(events, seconds, seed):
    chance = random.Random(seed)
    delays = pl.Series([chance.randint(0, seconds) for _ in range(events.height)])
    return events.sort(pl.col("at").cast(int) + delays, maintain_order=True)


def event(at, kind="lab", level="5"):
    cells = {"who": "a", "at": str(at), "kind": kind, "level": level, "age": "30"}
    return pl.DataFrame([dict.fromkeys(PLAN.event_schema.columns, "1") | cells])


@pytest.mark.parametrize("lateness", [0, 30])
def test_any_cuts_and_restarts_give_the_batch_release(lateness):
    events = jittered(in_batch_order(ward_events(1, 300)), lateness, seed=1)
    expected = Protector(PLAN, KEY).protect(events)
    assert_frame_equal(by_ties(through_gates(events, lateness * SECOND, seed=2)), by_ties(expected))


def test_which_events_are_late_does_not_depend_on_the_cuts():
    events = jittered(ward_events(2, 300), 60, seed=1)
    one, other = (through_gates(events, 5 * SECOND, seed) for seed in (1, 2))
    assert_frame_equal(by_ties(one), by_ties(other))
    assert one.height < Protector(PLAN, KEY).protect(events).height


def test_a_hidden_event_moves_no_clock_and_is_in_time_while_its_slot_is_open():
    gate = Gate(PLAN, KEY, Findings(), None)
    assert admit(gate, pl.concat([event(15), event(500, "icu"), event(18)])) == {}
    assert gate.watermark == 18 * SECOND
    assert admit(gate, event(10, "icu")) == {}
    assert admit(gate, event(9, "icu")) == {LATE: 1}
    assert admit(gate, event(17)) == {LATE: 1}


def test_a_second_delivery_gets_no_second_noise_whatever_its_protected_value():
    gate = Gate(PLAN, KEY, Findings(), None)
    copies = pl.concat([event(1), event(1, level="9"), event(1, "round")])
    assert admit(gate, copies, may_repeat=True) == {REPEATED: 1}
    gate.take()
    gate = Gate(PLAN, KEY, Findings(), gate.save())
    assert admit(gate, event(1), may_repeat=True) == {REPEATED: 1}
    assert admit(gate, event(1)) == {}
    gate.expect_overlap()
    assert admit(gate, pl.concat([event(1), event(2), event(2)])) == {REPEATED: 1}


@contextmanager
def flow_from(name, plan=PLAN, is_stopping=False, **options):
    settings = Settings([str(name)], "-", lambda _: None, live=True, **options)
    with ExitStack() as stack:
        job = Job(stack.enter_context(open_state(None)), "test", "-", None)
        rejects = RejectFile(None, settings.note)
        context = Context(settings, job, rejects, defaultdict(float), stack, lambda: is_stopping)
        yield ProtectFlow(plan, KEY, Findings(), context)


def messages_by_step(plan, events, folder):
    events.write_csv(folder / "raw.csv")
    steps = []
    with flow_from(folder / "raw.csv", plan) as flow:
        while not flow.is_done:
            if step := flow.step(25):
                first = 1 + sum(map(len, steps))
                steps.append(Envelope("p", None).numbered(first, step.rows, step.clock, step.ends))
    return steps


def test_steps_and_messages_ignore_hidden_events_and_the_length_of_values(tmp_path, monkeypatch):
    """At ε = 0 the release ignores protected values, so anything else that differs is a leak."""
    monkeypatch.setattr(tailing, "READ_BYTES", 700)
    plan, events = even_plan(WARD, 0), ward_events(3, 400, dirty=False)
    padded = pl.when(pl.col("kind") == "lab").then(pl.lit("0" * 40) + pl.col("level"))
    other = events.filter(~IS_HIDDEN).with_columns(level=padded.otherwise("level"))
    steps = messages_by_step(plan, events, tmp_path)
    assert len(steps) > 5
    assert steps == messages_by_step(plan, other, tmp_path)


def test_a_stop_within_a_backlog_sends_no_step_that_was_cut_by_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(tailing, "READ_BYTES", 700)
    ward_events(3, 400, dirty=False).write_csv(tmp_path / "raw.csv")
    with flow_from(tmp_path / "raw.csv", is_stopping=True) as flow:
        assert flow.step(1000) is None
        assert "protector" in flow.changes()


def payload(kind):
    return json.dumps(event(now() // SECOND, kind).row(0, named=True)).encode()


@pytest.mark.parametrize(("kind", "is_overtaken"), [("icu", True), ("lab", False)])
def test_only_unhidden_mqtt_messages_hold_up_the_wall_clock(monkeypatch, kind, is_overtaken):
    connection = MagicMock(subscribed_at=time.monotonic() - 60)
    monkeypatch.setattr(mqtt_source, "Connection", lambda *_, **__: connection)
    message = SimpleNamespace(topic="t", payload=payload(kind), mid=1, qos=1, dup=False)
    with flow_from("mqtt://127.0.0.1/t", wall_clock=True) as flow:
        for _ in range(150):
            connection.client.on_message(None, None, message)
        before = now()
        assert (flow.step(1000).clock >= before) == is_overtaken


def test_findings_name_the_topic_of_a_message(monkeypatch):
    connection = MagicMock(subscribed_at=time.monotonic() - 60)
    monkeypatch.setattr(mqtt_source, "Connection", lambda *_, **__: connection)

    def send(topic, second, **cells):
        content = json.dumps(event(second, "lab").row(0, named=True) | cells).encode()
        message = SimpleNamespace(topic=topic, payload=content, mid=1, qos=1, dup=False)
        connection.client.on_message(None, None, message)

    with flow_from("mqtt://127.0.0.1/#") as flow:
        for second, topic in enumerate(["bed/1", "bed/1", "side room/2"]):
            send(topic, second, level="?")
        # This finding is made in a later step, when the event's slot closes.
        send("door", 100, kind="icu", who="stranger")
        flow.step(25)
        send("bed/1", 10**6)
        flow.step(25)
        places = {str(each).rpartition(" (")[2] for each in flow._bulletin._findings.listed()}
    assert places == {
        "mqtt://127.0.0.1/#, topic bed/1, side room/2)",
        "mqtt://127.0.0.1/#, topic door)",
    }


def test_a_hidden_kafka_message_does_not_hold_up_the_wall_clock(monkeypatch):
    consumer, end, hidden = MagicMock(), MagicMock(), MagicMock()
    consumer.list_topics().topics = {"t": SimpleNamespace(error=None, partitions=[0])}
    end.error().code.return_value = kafka.KafkaError._PARTITION_EOF
    end.partition.return_value = hidden.partition.return_value = hidden.offset.return_value = 0
    hidden.error.return_value, hidden.value.return_value = None, payload("icu")
    consumer.consume.side_effect = [[], [end], [hidden]]
    monkeypatch.setattr(kafka, "Consumer", lambda _: consumer)
    with flow_from("kafka://127.0.0.1/t", wall_clock=True) as flow:
        assert [flow.step(1000) is not None for _ in range(3)] == [False, True, True]


def test_the_wall_clock_closes_a_slot_when_no_event_comes(here, spawn):
    Path("plan.json").write_text(even_plan(rig.POLICY.replace('"10m"', '"1s"'), 1000).to_json())
    at = now() // SECOND - 5
    Path("raw.csv").write_text(f"subject,time,kind,value\na,{at},lab,1\na,{at},icu,\n")
    protector = spawn("protect plan.json raw.csv -o out.csv --follow --wall-clock --state s")
    protector.wait_until(lambda: Path("out.csv").exists() and "icu" in Path("out.csv").read_text())
    protector.stop()
    assert Path("out.csv").read_text().splitlines()[2].endswith(".999999Z,,icu")


def test_a_restored_protector_goes_on_as_if_it_had_never_stopped():
    events = in_batch_order(ward_events(4, 200))
    protector, released = Protector(PLAN, KEY), []
    for piece in events.iter_slices(17):
        released.append(protector.push(piece))
        protector = Protector.restore(PLAN, protector.save(), KEY)
    released.append(protector.finish())
    assert_frame_equal(pl.concat(released), Protector(PLAN, KEY).protect(events))


def test_a_saved_protector_holds_no_key_and_needs_its_own():
    saved = Protector(PLAN, KEY).save()
    assert bytes(KEY) not in saved and bytes(KEY).hex().encode() not in saved
    for plan, data, key, cause in [
        (PLAN, saved, Key.generate(), "another key"),
        (even_plan(WARD, 1), saved, KEY, "another plan"),
        (PLAN, saved.replace(b"clock", b"clack"), KEY, "damaged"),
        (PLAN, b"", KEY, "no saved state"),
    ]:
        with pytest.raises(InputError, match=cause):
            Protector.restore(plan, data, key)


def test_a_backlog_of_ties_is_released_by_subject_wherever_reads_end(tmp_path, monkeypatch):
    monkeypatch.setattr(tailing, "READ_BYTES", 700)
    events = pl.concat(event(n // 70).with_columns(who=pl.lit(f"s{n:03}")) for n in range(200))
    shuffled = events.sample(fraction=1, shuffle=True, seed=1).sort("at", maintain_order=True)
    assert messages_by_step(PLAN, shuffled, tmp_path) == messages_by_step(PLAN, events, tmp_path)
