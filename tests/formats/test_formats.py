"""What a release stored opens in every later one, and goes on with the very same noise.

The files in each `v*` folder were written by the release that introduced those versions, after it
had read first.csv. They are never made again. Their key is a test key, and protects nothing.
"""

import shutil
from pathlib import Path

import polars as pl
import pytest

from patternveil import (
    Decoder,
    DecodingMatcher,
    Matcher,
    Plan,
    Policy,
    Protector,
    Targets,
    explain,
    write_frames,
)
from tests.cli.test_commands import patternveil


@pytest.fixture(autouse=True, params=sorted(Path(__file__).parent.glob("v*")), ids=lambda p: p.name)
def _in_a_copy(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))
    Path("key.txt").chmod(0o600)


def read(name):
    return pl.read_csv(name, infer_schema=False)


def assert_written_as(frames, name):
    write_frames(frames, "now.csv")
    assert Path("now.csv").read_text() == Path(name).read_text()


def test_a_policy_and_its_plan():
    assert "What is hidden" in explain(Policy.load("policy.toml"), Plan.load("plan.json")).sections


def test_a_key_and_a_protectors_state():
    state = Path("protector.state").read_bytes()
    protector = Protector.restore(Plan.load("plan.json"), state, "key.txt")
    assert_written_as([protector.push(read("second.csv")), protector.finish()], "released.csv")


@pytest.mark.parametrize("name", ["matcher", "decoding"])
def test_targets_a_decoder_and_a_matchers_state(name):
    plan, state = Plan.load("plan.json"), Path(f"{name}.state").read_bytes()
    targets = Targets.load("targets.toml", inherit=plan.event_schema)
    if name == "matcher":
        matcher = Matcher.restore(targets, state)
    else:
        decoder = Decoder.parse(plan, targets, Path("decoder.json").read_text())
        matcher = DecodingMatcher.restore(decoder, state)
    assert_written_as([matcher.push(read("released.csv")), matcher.finish()], f"{name}-matches.csv")


@pytest.mark.parametrize(
    ("side", "command", "given", "expected"),
    [
        ("producer", "protect plan.json - --key key.txt", "second.csv", "released.csv"),
        (
            "consumer",
            "match targets.toml - --plan plan.json",
            "released.csv",
            "matcher-matches.csv",
        ),
    ],
)
def test_a_state_folder(side, command, given, expected):
    Path(side).mkdir(0o700)
    Path(f"{side}.sqlite").rename(Path(side, "state.sqlite")).chmod(0o600)
    live = ["--live", "--finish", "--state", side, "-o", "-"]
    done = patternveil(*command.split(), *live, input=Path(given).read_text())
    assert sorted(done.stdout.splitlines()) == sorted(Path(expected).read_text().splitlines())
