import gzip
from datetime import UTC, datetime

import polars as pl
import pytest

from patternveil import InputError
from patternveil.events import sources
from patternveil.events.reading import read_events
from patternveil.events.schema import LINE, Stream

CLEAN = """\
who,at,x
007,2024-03-01T10:00:00Z,1.5
NA,2024-03-01T10:00:01Z,NA
Zoë,2024-03-01T10:00:02Z,
"""
EXPECTED = [
    (who, datetime(2024, 3, 1, 10, 0, second, tzinfo=UTC), x)
    for second, (who, x) in enumerate([("007", "1.5"), ("NA", None), ("Zoë", None)])
]
HEAD, *ROWS = CLEAN.splitlines()
JSON = pl.read_csv(CLEAN.encode(), infer_schema=False).write_ndjson()


def read(tmp_path, content, name="in.csv", **settings):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    stream = Stream(time="at", subject="who", missing=["NA"], **settings)
    pieces = list(read_events([tmp_path / name], stream, ["x"]))
    return pl.concat(pieces) if pieces else pl.DataFrame()


def rows(events):
    return events.select("who", "at", "x").rows()


@pytest.mark.parametrize("block", [1 << 20, 64])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN + ",,\n",
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(HEAD, " WHO,At,x "),
        CLEAN.replace("007", '"007"'),
        "Export of ward 4\n\n" + CLEAN,
        "\n".join([HEAD, *(f'"{n}",{row}' for n, row in enumerate(ROWS))]),
        "\n".join([HEAD, *(f"{row}," for row in ROWS)]),
        "\n".join([f"{HEAD},note", *(f'{row},"two\nlines, ""quoted"""' for row in ROWS)]),
        "\n".join([f"{HEAD},note", *(f'{row},5" pipe' for row in ROWS)]),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
    ],
)
def test_files_as_people_save_them_read_as_the_clean_one(tmp_path, monkeypatch, content, block):
    monkeypatch.setattr(sources, "BLOCK_BYTES", block)
    assert rows(read(tmp_path, content)) == EXPECTED


@pytest.mark.parametrize(
    ("name", "content", "settings"),
    [
        ("in.csv.gz", gzip.compress(CLEAN.encode()), {}),
        ("in.txt", "\n".join(ROWS), {"columns": ["who", "at", "x"]}),
        ("in.csv", CLEAN, {"columns": ["x", "at", "other", "who"]}),
        ("in.csv", CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        ("in.jsonl", JSON, {}),
        (
            "in.jsonl",
            JSON.replace("\n", "\r\n\n").replace('"1.5"', "1.5").replace("who", "Who"),
            {},
        ),
        ("piped", JSON, {}),
    ],
)
def test_other_formats_and_settings(tmp_path, name, content, settings):
    assert rows(read(tmp_path, content, name, **settings)) == EXPECTED


def test_parquet_keeps_its_types(tmp_path):
    pl.DataFrame({"WHO": [7], "at": [datetime(2024, 3, 1)], "x": [1.5]}).write_parquet(
        tmp_path / "t"
    )
    events = read(tmp_path, (tmp_path / "t").read_bytes(), "in.parquet")
    assert rows(events) == [("7", datetime(2024, 3, 1, tzinfo=UTC), 1.5)]


@pytest.mark.parametrize("content", ["", "\n\n", HEAD])
def test_an_empty_file_has_no_events(tmp_path, content):
    assert read(tmp_path, content).is_empty()


def test_rows_know_their_line_across_blank_lines_and_line_breaks(tmp_path):
    content = f'{HEAD}\n\n"a\nb",1,1\nc,2,2\n'
    assert read(tmp_path, content)[LINE].to_list() == [3, 5]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("in.csv", CLEAN + "a,1\n", "in.csv, line 5: 2 fields where 3 are expected"),
        ("in.csv", CLEAN + "a,1,2,5\nb,1\n", "in.csv, line 5: 4 fields"),
        ("in.csv", CLEAN + 'a,1,"open\n', "in.csv, line 5: .*quotes"),
        ("in.csv", CLEAN + "a,01/02/2024,1\n", "in.csv, line 5: '01/02/2024' is not .*time_format"),
        ("in.csv", CLEAN + "a,,1\n", "in.csv, line 5: the time \\(at\\) is blank"),
        ("in.csv", CLEAN.encode("cp1252"), 'in.csv, line 4: not utf-8 text.*encoding = "cp1252"'),
        ("in.csv", CLEAN.replace("who", "whom"), "line 1: there is no column 'who'. Did you mean"),
        ("in.csv", "who,at,x,x\na,1,2,3\n", "2 columns are named 'x'"),
        ("in.csv", "\n".join(ROWS), "no header, list its columns"),
        ("in.jsonl", JSON + "{oops\n", "in.jsonl, line 4: not valid JSON"),
        ("in.jsonl", JSON + "[1]\n", "in.jsonl, line 4: each line must hold one JSON object"),
        ("in.parquet", CLEAN, "in.parquet: cannot be read as Parquet"),
        ("in.csv.gz", CLEAN, "in.csv.gz: cannot be read"),
    ],
)
def test_a_fault_names_file_line_and_cause(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, name)
