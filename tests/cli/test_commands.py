import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import polars as pl
import pytest

from tests.policies import SENSORS, sensor_events, targets_text


def patternveil(*arguments, status=0, **options):
    command = [sys.executable, "-m", "patternveil", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def run_example(shared, name, out, *options):
    example, files = shared / "examples" / name, sorted((shared / "data" / name).glob("*.*"))
    done = patternveil(
        "run", example / "policy.toml", example / "targets.toml", *files, "--out", out, *options
    )
    return done, json.loads((out / "score.json").read_text())["targets"]


@pytest.mark.parametrize("options", [[], ["--method", "uniform", "--epsilon", "1"]])
def test_the_sepsis_example(shared, tmp_path, options):
    done, scores = run_example(shared, "sepsis", tmp_path, *options)
    assert scores["antibiotics_within_an_hour"]["f1"] == scores["rising_leucocytes"]["f1"] == 1
    assert scores["antibiotics_within_an_hour"]["true"] > 300
    assert 0 < scores["raised_lactate"]["floor"] < 1 > scores["raised_lactate"]["f1"]
    released = pl.read_csv(tmp_path / "protected.csv", infer_schema=False)
    assert released.columns == ["case_id", "timestamp", "activity", "lacticacid", "leucocytes"]
    assert released["case_id"].n_unique() == 1050
    assert "NA" in released["case_id"]
    assert "not for release" in done.stdout
    names = {"plan.json", "protected.csv", "matches.csv", "score.json", "report.html"}
    assert {path.name for path in tmp_path.iterdir()} - {"safer.toml"} == names


def test_the_occupancy_example(shared, tmp_path):
    _, scores = run_example(shared, "occupancy", tmp_path)
    assert scores["too_warm"]["f1"] == 1
    assert scores["stale_air"]["f1"] > scores["stale_air"]["floor"]
    released = pl.read_csv(tmp_path / "protected.csv")
    assert (released.columns, released.height) == (["date", "Light", "CO2", "Temperature"], 20_560)


def test_the_tdrive_example_on_a_file_in_its_layout(tmp_path):
    points = ["116.4,39.93", "116.41,39.91", "0.0,0.0", "116.6,40.07"]
    (tmp_path / "1.txt").write_text(
        "".join(f"1,2008-02-02 15:0{n}:00,{p}\r\n" for n, p in enumerate(points))
    )
    (tmp_path / "2.txt").touch()
    example = Path(__file__).parents[2] / "examples" / "tdrive"
    patternveil(
        "run",
        example / "policy.toml",
        example / "targets.toml",
        "1.txt",
        "2.txt",
        "--out",
        ".",
        cwd=tmp_path,
    )
    released = pl.read_csv(tmp_path / "protected.csv")
    assert released["time"][0] == "2008-02-02T07:00:00Z"
    assert released.select("lon", "lat").rows()[2:] == [(115.5, 39.4), (116.6, 40.07)]
    assert released["lon"][1] != 116.41


def test_the_demo_says_that_it_is_simulated_beats_its_floor_and_keeps_an_edited_policy(tmp_path):
    (out := tmp_path / "patternveil-demo").mkdir()
    (out / "policy.toml").write_text(SENSORS)
    said = patternveil("demo", cwd=tmp_path).stdout
    assert "simulated" in said
    assert re.search(r"^events .* exposed\nanswers .* not_found$", said, re.MULTILINE)
    assert (out / "answers/answers.csv").exists()
    scores = json.loads((out / "score.json").read_text())
    assert scores["f1"] > scores["floor"] + 0.2
    assert (out / "policy.1.toml").read_text() == SENSORS


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    (folder / "policy.toml").write_text(SENSORS)
    (folder / "targets.toml").write_text(targets_text(high="PATTERN (A) DEFINE A AS x > 12"))
    (folder / "broken.toml").write_text(targets_text(high="PATTERN (A DEFINE A AS x > 12"))
    sensor_events(0, 10).write_csv(folder / "raw.csv")
    (folder / "ragged.csv").write_text((folder / "raw.csv").read_text() + "1,2\n")
    patternveil("plan", "policy.toml", "--targets", "targets.toml", "-o", "plan.json", cwd=folder)
    plan = json.loads((folder / "plan.json").read_text())
    plan["channels"][0]["epsilon"] = 30.0
    (folder / "edited.json").write_text(json.dumps(plan))
    return folder


def test_the_steps_one_by_one_and_through_pipes_give_what_run_gives(folder):
    raw = (folder / "raw.csv").read_text()
    patternveil("run", "policy.toml", "targets.toml", "-", "--out", "out", cwd=folder, input=raw)
    released = patternveil("protect", "out/plan.json", "raw.csv", "-o", "-", cwd=folder).stdout
    assert released == (folder / "out" / "protected.csv").read_text()
    decode = "match targets.toml - --plan out/plan.json --decode -o -"
    matches = patternveil(*decode.split(), cwd=folder, input=released).stdout
    assert sorted(matches.splitlines()) == sorted(
        (folder / "out" / "matches.csv").read_text().splitlines()
    )
    scores = patternveil(
        "score",
        "targets.toml",
        "raw.csv",
        "-",
        "--plan",
        "plan.json",
        "--decode",
        "--json",
        cwd=folder,
        input=released,
    )
    assert scores.stdout == (folder / "out" / "score.json").read_text()


def test_json_keeps_a_name_whatever_the_terminal_can_show(folder):
    targets = (folder / "targets.toml").read_text().replace("high", r'"h\u00f8y \u03b5 \u009b"')
    (folder / "named.toml").write_text(targets)
    options = {"cwd": folder, "env": os.environ | {"PYTHONIOENCODING": "ascii"}}
    done = patternveil("score", "named.toml", "raw.csv", "raw.csv", "--json", **options)
    assert list(json.loads(done.stdout)["targets"]) == ["høy ε \x9b"]
    assert "\x9b" not in done.stdout


def test_bad_protected_values_show_on_stderr_alone(folder):
    rows = "".join(f"a,{n},{x},1,1,calm\n" for n, x in enumerate(["oops", "", "1e9", "NaN"]))
    (folder / "dirty.csv").write_text(f"who,at,x,y,z,mood\n{rows}")
    done = patternveil("protect", "plan.json", "dirty.csv", "-o", "-", cwd=folder)
    assert {line.split(",")[2] for line in done.stdout.splitlines()[1:]} <= {"6.0", "17.0"}
    assert len(done.stdout.splitlines()) == 5
    assert "3 rows: x is blank" in done.stderr
    assert "(dirty.csv, line 4)" in done.stderr


def test_an_unmet_requirement_ends_with_status_1_and_a_plan_within_budget(folder):
    options = ["--targets", "targets.toml", "--history", "raw.csv", "--min-f1", "0.999", "-o", "-"]
    done = patternveil("plan", "policy.toml", *options, cwd=folder, status=1)
    assert "least ε that would meet it" in done.stderr
    assert json.loads(done.stdout)["budgets"]["alarm"]["certificate"] <= 3


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("protect plan.json ragged.csv -o new.csv", "ragged.csv, line 1002: 2 fields"),
        ("protect edited.json raw.csv -o new.csv", "edited.json: refused: budgets.alarm"),
        ("protect plan.json absent.csv -o new.csv", "absent.csv: cannot be read"),
        ("protect plan.json raw.csv -o raw.csv", "raw.csv: this is an input too"),
        (
            "match broken.toml raw.csv -o new.csv",
            "broken.toml, line 3: target.high.query, line 1, column",
        ),
        ("protect plan.json raw.csv -o new.csv --engine=", "choose embedded or spark"),
        ("plan policy.toml --epsilon nan -o new.csv", "ε must be a number"),
        (
            "run policy.toml targets.toml raw.csv --history raw.csv --out new.csv",
            "an input and the history",
        ),
        (
            "estimate targets.toml raw.csv --plan plan.json --every soon -o new.csv",
            "not a duration",
        ),
    ],
)
def test_bad_input_ends_with_status_2_and_writes_nothing(folder, command, message):
    assert message in patternveil(*command.split(), cwd=folder, status=2).stderr
    assert not list(folder.glob("*new.csv*"))


def with_room_for(size, command, folder, is_buffered):
    """The exit status and the errors, if standard output is a file that can grow only so far."""
    resource = pytest.importorskip("resource")
    with tempfile.TemporaryFile() as output:
        # Far in, so that the limit leaves room for any other file.
        output.seek(1 << 26)
        done = subprocess.run(
            [sys.executable, *command],
            stdout=output,
            stderr=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=os.environ | {"PYTHONUNBUFFERED": "" if is_buffered else "1"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, [(1 << 26) + size] * 2),
        )
    return done.returncode, done.stderr


def test_a_document_that_is_cut_short_is_an_error_without_a_buffer(folder):
    command = ["-m", "patternveil", "plan", "policy.toml", "-o", "-"]
    status, errors = with_room_for(100, command, folder, is_buffered=False)
    assert (status, errors.splitlines()[-1]) == (2, "error: File too large.")


def test_matches_that_are_cut_short_are_an_error_without_a_buffer(tmp_path):
    (tmp_path / "targets.toml").write_text(
        'stream = {subject = "id", time = "time"}\ntarget.any.query = "PATTERN (A)"'
    )
    rows = f"s,2024-01-01 00:00:00,{'x' * 500}\n" * 9000
    (tmp_path / "large.csv").write_text(f"id,time,unused\n{rows}")
    command = ["-m", "patternveil", "match", "targets.toml", "large.csv", "-o", "-"]
    failure = with_room_for(1000, command, tmp_path, is_buffered=False)
    assert failure == (2, "error: File too large.\n")


@pytest.mark.parametrize("length", [10, 5000])
def test_text_that_cannot_be_flushed_at_the_end_is_an_error(length, tmp_path):
    script = f"""
import sys
from patternveil import __main__, cli
cli.main = lambda: sys.exit(print("x" * {length}))
__main__.launch()
"""
    failure = with_room_for(0, ["-c", script], tmp_path, is_buffered=True)
    assert failure == (2, "error: File too large.\n")


def test_a_sigterm_is_not_lost_while_the_import_lock_is_held():
    script = """
import _imp, signal, sys, time
from patternveil import cli

def acquire_and_be_signalled(acquire=_imp.acquire_lock):
    acquire()
    if (frame := sys._getframe(1)).f_code.co_name == "cb":
        _imp.acquire_lock = acquire
        signal.getsignal(signal.SIGTERM)(signal.SIGTERM, frame)

def command(prog_name):
    _imp.acquire_lock = acquire_and_be_signalled
    import colorsys
    time.sleep(5)

cli._only_the_named_command = lambda: command
cli.main()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (143, "")
