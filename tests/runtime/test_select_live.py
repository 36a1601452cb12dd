"""`SELECT *` on pipes and growing files."""

import json
import subprocess
from pathlib import Path

import pytest

TARGETS = """
stream = {subject = "id", time = "time"}
target.t.query = '''SELECT * FROM t MATCH_RECOGNIZE (PARTITION BY id ORDER BY time
  MEASURES CLASSIFIER() AS role ALL ROWS PER MATCH PATTERN (A B) DEFINE B AS x > A.x)'''
"""
HEADER = "note,time,id,x\n"
ROWS = ['"a,b",2024-01-01T00:00:00Z,s,1\n', "007,2024-01-01T00:00:01Z,s,2\n"]
COLUMNS = "target,subject,start,end,row_time,id,time,role"
LIVE = "match every.toml in.txt --live --state s -o out.csv"


@pytest.fixture(autouse=True)
def _targets(here):
    Path("every.toml").write_text(TARGETS)


def line_by_line(cli, lines):
    """With a restart after each line."""
    for end in range(len(lines) + 1):
        Path("in.txt").write_text("".join(lines[:end]))
        cli(LIVE)
    cli(f"{LIVE} --finish")
    return Path("out.csv").read_text()


def test_a_header_gives_the_columns_of_the_batch_run(cli):
    found = line_by_line(cli, ["A title\n", HEADER, *ROWS])
    cli("match every.toml in.txt -o batch.csv")
    assert found == Path("batch.csv").read_text()
    assert [line.split("Z,")[-1] for line in found.splitlines()] == [
        f"{COLUMNS},note,x",
        'A,"a,b",1.0',
        "B,007,2.0",
    ]


def test_the_first_object_gives_the_columns_beside_those_that_are_named(cli):
    events = [{"Note": "p", "at": {"w": 5}}, {"x": 1, "Note": "q"}, {"x": 2, "late": 1}]
    lines = [json.dumps({"time": n, "id": "s"} | each) + "\n" for n, each in enumerate(events)]
    found = line_by_line(cli, lines).splitlines()
    assert [line.split("Z,")[-1] for line in found] == [
        f"{COLUMNS},Note,at.w,x",
        "A,q,,1.0",
        "B,,,2.0",
    ]


@pytest.mark.parametrize(("content", "last"), [("", "x"), (HEADER, "note,x")])
def test_a_pipe_with_no_event_gives_a_header(spawn, content, last):
    matcher = spawn("match every.toml - --follow -o out.csv", stdin=subprocess.PIPE)
    with matcher.running.stdin as pipe:
        pipe.write(content.encode())
    matcher.wait()
    assert Path("out.csv").read_text() == f"{COLUMNS},{last}\n"


def test_a_stream_that_began_with_the_known_columns_keeps_them(cli, monkeypatch):
    Path("in.txt").write_text(HEADER + ROWS[0])
    with monkeypatch.context() as patch:
        patch.setattr("patternveil.runtime.matching.is_broker", lambda _: True)
        cli(LIVE)
    Path("in.txt").write_text(HEADER + "".join(ROWS))
    cli(f"{LIVE} --finish")
    found = Path("out.csv").read_text().splitlines()
    assert [line.split("Z,")[-1] for line in found] == [f"{COLUMNS},x", "A,1.0", "B,2.0"]


def test_a_file_with_no_header_gives_its_declared_columns(cli):
    layout = 'time = "time", columns = ["note", "time", "id", "x"]'
    Path("every.toml").write_text(TARGETS.replace('time = "time"', layout))
    assert [line.split("Z,")[-1] for line in line_by_line(cli, ROWS).splitlines()] == [
        f"{COLUMNS},note,x",
        'A,"a,b",1.0',
        "B,007,2.0",
    ]


def test_a_column_whose_name_is_taken_leaves_the_known_columns(cli):
    found = line_by_line(cli, [HEADER.replace("note", "start"), *ROWS]).splitlines()
    assert [line.split("Z,")[-1] for line in found] == [f"{COLUMNS},x", "A,1.0", "B,2.0"]


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_later_header_can_lack_a_column_that_no_query_names(cli, is_restarted):
    lines = [HEADER + ROWS[0] + "x,time,id\n", "2,2024-01-01T00:00:01Z,s\n"]
    found = line_by_line(cli, lines if is_restarted else ["".join(lines)]).splitlines()
    assert [line.split("Z,")[-1] for line in found[1:]] == ['A,"a,b",1.0', "B,,2.0"]
