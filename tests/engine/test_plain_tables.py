"""The short cut for plain CSV files, against the general reader."""

from collections import Counter
from concurrent.futures import wait
from datetime import datetime, timedelta
from functools import partial
from random import Random

import numpy as np
import polars as pl
import pytest

from patternveil.engine import files, plain_lines
from patternveil.engine.files import match_files, write_matches
from patternveil.engine.head_start import head_start
from patternveil.engine.loop.splitting import _key_of
from patternveil.errors import InputError
from patternveil.events.writing import write_frames
from tests.engine.helpers import by_kind, targets_of

EVERY_CELL = "MEASURES note AS note, x * 1 AS x, 1 / ATAN2(x, -1) AS side PATTERN (A)"
TARGETS = [
    (EVERY_CELL, by_kind("A -> B", "WITHIN 20 SECONDS")),
    ("MEASURES id AS own, note = 'b' AS b " + by_kind("A+"), "PATTERN (A) DEFINE A AS x"),
    ("PARTITION BY kind PATTERN (A B) DEFINE B AS note > A.note",),
    ("ALL ROWS PER MATCH WITH UNMATCHED ROWS " + by_kind("A -> NOT C", "WITHIN 9 SECONDS"),),
]
STREAMS = ["", "", 'missing = ["b", "1"]', 'timezone = "Europe/Oslo"', 'decimal = ","']
STREAMS += ['thousands = "."\ndecimal = ","', 'unfinished_line = "drop"', 'timeless_rows = "drop"']
DECLARED = '[attributes.kind]\ntype = "category"\nvalues = ["a", "b", "c"]'
TEXTS = ["a", "b", "c", "A", " a", "b\u00a0", "", " ", "'=a", "'a", "é", "\x0b"]
TEXTS += ["a text of some length", "a text of same length", "8 bytes.", "9 bytes..", "long " * 30]
ODD = ['"a"', '"a,b"', "a,b", "a\rb", "a\nb", "\ufeffa", "\udcff", "x" * 140_000, "", "-", "1e3"]
ODD += [
    "a\0",
    " 1",
    "1 ",
    "+1",
    ".5",
    "1.2.3",
    "nan",
    "0.1234567890123456789",
    "time",
    "1700000000",
]
ODD += ["2024-03-31 02:30:00", "2024-02-30 00:00:00", "2024-03-01 00:00:00.1234567", "2024-03-01"]
ODD += ["2024-03-01 00:00:00Z", "0001-01-01 00:00:00", "2024-03-01 00:00:00+01"]


def random_table(random, is_truth):
    separator, end = random.choice(",,;\t|"), random.choice(["\n", "\r\n"])
    names = random.sample(["id", "time", "kind", "x", "note", "unused"], 6)
    gap, zones = random.choice("T "), random.choice([[""], ["Z"], ["Z", "+00:00", "-00:01"]])
    time, rows = datetime(2024, 2, 29, 23, 58), []
    for _ in range(150):
        time += timedelta(seconds=random.choice([0, 0.001, 0.25, 1, 7]))
        digits = str(random.randrange(10 ** random.randint(1, 15)))
        point = random.randint(1, len(digits))
        number = random.choice(["", "-"]) + random.choice(
            [digits, f"{digits[:point]}.{digits[point:]}"]
        )
        cells = dict.fromkeys(names) | {
            "id": random.choice(["7", "7 ", "", "a subject with a long name", "ø"]),
            "time": time.isoformat(gap).removesuffix("000") + random.choice(zones),
            "kind": random.choice(TEXTS[:7]),
            "x": random.choice(["", "0", "1"] if is_truth else ["", "-0", number, number]),
        }
        rows.append([random.choice(TEXTS) if each is None else each for each in cells.values()])
    if random.random() < 0.2:
        rows[100:] = random.sample(rows[100:], 50)
    if random.random() < 0.5:
        random.choice(rows[80:])[random.randrange(6)] = random.choice(ODD)
    lines = [separator.join(row) for row in [names, *rows]]
    lines[120:120] = random.choice([[], [], [""], [""], lines[:1]])
    text = random.choice(["", "\ufeff"]) + end.join(lines) + random.choice([end, end, end * 2, ""])
    return text.encode(errors="surrogateescape")


def written(write, path):
    try:
        write()
    except InputError as error:
        return str(error)
    return path.read_text()


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(plain_lines, "LEAST_FILE_BYTES", 0)
    monkeypatch.setattr(plain_lines, "PIECE_BYTES", 3000)
    monkeypatch.setattr(plain_lines, "HEAD_BYTES", 4500)
    monkeypatch.setattr(plain_lines, "MOST_DISTINCT", 32)
    monkeypatch.setattr(files, "MAX_UNSETTLED_MATCHES", 60)


@pytest.fixture
def general_readings(monkeypatch):
    readings = []

    def reading(*arguments, **options):
        readings.append(arguments)
        return read_rows(*arguments, **options)

    read_rows = files.read_rows
    monkeypatch.setattr(files, "read_rows", reading)
    return readings


def test_any_table_gives_the_general_readers_matches_or_its_error(
    small, general_readings, tmp_path, monkeypatch
):
    source, out, ways = tmp_path / "events.csv", tmp_path / "out.jsonl", Counter()
    (names := tmp_path / "names.toml").write_text("id time kind x note")
    for seed in range(70):
        random = Random(seed)
        queries = random.choice(TARGETS)
        stream, extra = random.choice(STREAMS), random.choice(["", DECLARED])
        targets = targets_of(*queries, stream=stream, extra=extra)
        source.write_bytes(random_table(random, is_truth=queries is TARGETS[1]))
        general_readings.clear()
        with head_start(source, names if seed % 2 else out) as head:
            wait(list(head.begun.values()))
            ways["begun"] += bool(head.begun)
            write = partial(write_matches, targets, [str(source)], str(out), head=head)
            found = written(write, out)
        ways["general" if general_readings else "short"] += 1
        with monkeypatch.context() as patch:
            patch.setattr(plain_lines, "LEAST_FILE_BYTES", 1 << 30)
            expected = written(lambda: write_frames(match_files(targets, source), out), out)  # noqa: B023
        assert found == expected, seed
    assert min(ways["general"], ways["short"], ways["begun"]) >= 15


def table_of(subjects, path):
    start = datetime(2024, 1, 1)
    rows = (f"{each},{start + timedelta(seconds=n)},a\n" for n, each in enumerate(subjects))
    path.write_text("".join(["id,time,kind\n", *rows]))
    return path


@pytest.mark.parametrize(("distinct", "readings"), [(32, 0), (33, 1)])
def test_too_many_distinct_texts_go_to_the_general_reader(
    distinct, readings, small, general_readings, tmp_path
):
    path, told = table_of([*range(distinct)] * 9, tmp_path / "events.csv"), []
    matches = pl.concat(match_files(targets_of(by_kind("A")), path, progress=told.append))
    assert matches["subject"].cast(int).to_list() == [*range(distinct)] * 9
    assert (len(general_readings), sum(told)) == (readings, path.stat().st_size)


def test_long_texts_with_one_key_stay_apart(small, general_readings, tmp_path):
    twins = ["a subject's name", "YYwpBbvubmAIoGxU"]
    with np.errstate(over="ignore"):
        assert len({_key_of(np.frombuffer(each.encode(), np.uint8), 0, 16) for each in twins}) == 1
    path = table_of(["s"] * 200 + twins * 3, tmp_path / "events.csv")
    matches = pl.concat(match_files(targets_of(by_kind("A")), path))
    assert matches["subject"][200:].to_list() == twins * 3
    assert not general_readings


@pytest.mark.parametrize(
    ("first", "words", "is_used"),
    [
        ("7", "id time kind x", True),
        ("7", "id time kind", False),
        ("7.5", "id time kind x", False),
    ],
    ids=["a right guess", "a column that seemed unused", "a subject that seemed a number"],
)
def test_a_head_start_is_used_only_if_it_serves(
    first, words, is_used, small, tmp_path, monkeypatch
):
    start, subjects = datetime(2024, 1, 1), [first, *["1.50", "1.5"] * 200]
    rows = (f"{each},{start + timedelta(seconds=n)},a,{n % 3}\n" for n, each in enumerate(subjects))
    (path := tmp_path / "events.csv").write_text("".join(["id,time,kind,x\n", *rows]))
    (names := tmp_path / "names.toml").write_text(words)
    targets, out = targets_of("PATTERN (A) DEFINE A AS x + 1 > 1"), tmp_path / "out.csv"
    with head_start(path, names) as head:
        assert len(wait(list(head.begun.values())).done) > 2
        splitter, anew = head.splitter, []
        head.splitter = lambda *given: anew.append(given) or splitter(*given)
        write_matches(targets, [str(path)], str(out), head=head)
    found = pl.read_csv(out, infer_schema=False)["subject"].to_list()
    assert found == [each for n, each in enumerate(subjects) if n % 3]
    assert bool(anew) != is_used


def test_matches_are_written_while_a_file_is_still_read(small, tmp_path, monkeypatch):
    path, told, read_by_then = table_of(["s"] * 2000, tmp_path / "events.csv"), [], []

    def writing(frames, _):
        read_by_then.extend(sum(told) for frame in frames if frame.height)

    monkeypatch.setattr(files, "write_plainly", writing)
    write_matches(targets_of(by_kind("A A")), [str(path)], str(tmp_path / "out"), told.append)
    assert read_by_then[0] < read_by_then[-1] / 2
