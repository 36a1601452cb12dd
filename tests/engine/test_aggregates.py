"""Lists, the aggregates that pick a row, distinct counts, and CAST."""

import json
from datetime import UTC, datetime

import polars as pl
import pytest

from patternveil import InputError, Matcher, match_files, write_frames
from patternveil.engine import gathering
from patternveil.engine.loop.compiling import Switch, switch
from tests.engine.helpers import events, match, spans, targets_of

ROWS = events("abab", x=[3.0, None, 7.0, 7.0], u=[None, 20, 30, 20], note=["p", "q", None, "=r"])
DECLARED = '[attributes.x]\ntype = "number"'
SHAPE = "PATTERN ((A | B)+) DEFINE A AS kind = 'a'"


def measured(measure, rows="ALL ROWS PER MATCH", shape=SHAPE, **declared):
    found = match(f"MEASURES {measure} AS m {rows} {shape}", ROWS, extra=DECLARED, **declared)
    return found["m"].to_list()


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("ARRAY_AGG(B.x)", [None, [None], [None], [None, 7]]),
        ("FINAL ARRAY_AGG(DISTINCT u)", [[None, 20, 30]] * 4),
        ("ARRAY_AGG(A.x ORDER BY A.x DESC)", [[3], [3], [7, 3], [7, 3]]),
        ("LISTAGG(note || CLASSIFIER(), '; ')", ["pA", "pA; qB", "pA; qB", "pA; qB; =rB"]),
        ("LISTAGG(kind) WITHIN GROUP (ORDER BY kind DESC)", ["a", "ba", "baa", "bbaa"]),
        ("LISTAGG(CAST(u AS VARCHAR), '')", [None, "20", "2030", "203020"]),
        ("CONCAT_WS('/', ARRAY_AGG(note))", ["p", "p/q", "p/q", "p/q/=r"]),
        ("CONCAT_WS(note, kind, NULL, '')", ["ap", "bq", None, "b=r"]),
        ("MAX_BY(note, x)", ["p", "p", None, None]),
        ("MIN_BY(kind, -x)", ["a"] * 4),
        ("MAX_BY(u, CLASSIFIER())", [None, 20, 20, 20]),
        ("ARBITRARY(u)", [None, 20, 20, 20]),
        ("COUNT(DISTINCT u)", [0, 1, 2, 2]),
        ("COUNT(DISTINCT x * 0 * (x - 5))", [1, 1, 1, 1]),
        ("MAX(kind || CAST(MATCH_NUMBER() AS VARCHAR))", ["a1", "b1", "b1", "b1"]),
        ("CLASSIFIER() = 'nobody'", [False] * 4),
        ("COUNT_IF(x > 3)", [0, 0, 1, 2]),
        ("BOOL_AND(A.x < 5)", [True, True, False, False]),
        ("BOOL_OR(B.x > 5)", [None, None, None, True]),
        ("VARIANCE(A.x + 1e12)", [None, None, 8, 8]),
        ("STDDEV_POP(A.x)", [0, 0, 2, 2]),
        ("FINAL STDDEV(u + 0 * x)", [50**0.5] * 4),
        ("ARRAY[x, COUNT(*)]", [[3, 1], [None, 2], [7, 3], [7, 4]]),
        ("ARRAY[time - FIRST(time)]", [[0], [1], [2], [3]]),
        ("ARRAY['one', 'two'][COUNT(*)]", ["one", "two", None, None]),
        ("ARRAY_AGG(kind) = ARRAY['a', 'b']", [False, True, False, False]),
        ("ARRAY[3, 1] <> ARRAY_AGG(x)", [True, None, True, True]),
        ("ARRAY_AGG(A.kind) IN (ARRAY['b'], ARRAY['a', 'a'])", [False, False, True, True]),
        ("CONTAINS(ARRAY_AGG(x), 7)", [False, None, True, True]),
        ("CONTAINS(ARRAY['b', 'c'], kind)", [False, True, False, True]),
        ("CARDINALITY(ARRAY_AGG(B.x))", [None, 1, 1, 2]),
        ("CARDINALITY(ARRAY_DISTINCT(ARRAY_AGG(x)))", [1, 2, 3, 3]),
        ("ELEMENT_AT(ARRAY_SORT(ARRAY_AGG(-x)), 1)", [-3, -3, -7, -7]),
        ("ARRAY_AGG(time)[-1] - ARRAY_AGG(time)[2]", [None, 0, 1, 2]),
        ("ARRAY_JOIN(ARRAY_AGG(x), '>')", ["3", "3", "3>7", "3>7>7"]),
        ("ARRAY_JOIN(ARRAY[kind, note], '', '?')", ["ap", "bq", "a?", "b=r"]),
    ],
)
def test_measure_row_by_row(measure, expected):
    assert measured(measure) == expected


@pytest.mark.parametrize("arguments", ["(x), '', kind", "(DISTINCT x), '', '3'", "(x), '', NULL"])
def test_a_text_for_null_is_refused_where_it_would_differ_from_trinos(arguments):
    assert measured("ARRAY_JOIN(ARRAY_AGG(x), '', '3')") == ["3", "33", "337", "3377"]
    with pytest.raises(InputError, match="text for NULL must be a constant"):
        measured(f"ARRAY_JOIN(ARRAY_AGG{arguments})")


def test_excluded_rows_and_gaps_are_gathered():
    hidden = "PATTERN (A {- B -} -> C) DEFINE C AS note = '=r'"
    assert measured("ARRAY_AGG(CLASSIFIER())", shape=hidden) == [
        ["A"],
        ["A", "B", None],
        ["A", "B", None, "C"],
    ]


def test_an_empty_match_has_no_list_and_counts_nothing():
    never = "PATTERN (A*) DEFINE A AS FALSE"
    assert measured("ARRAY_AGG(x)", "", never) == [None] * 4
    assert measured("COUNT(DISTINCT x)", "", never) == [0] * 4


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("COUNT(DISTINCT u) < 2", [(0, 1), (2, 2), (3, 3)]),
        ("MAX_BY(kind, u) IS NULL OR MAX_BY(kind, u) = 'b'", [(0, 1), (3, 3)]),
        ("LISTAGG(kind || note, ', ') IN ('ap', 'ap, bq')", [(0, 2)]),
        ("CONCAT_WS('-', ARRAY_AGG(note)) = ''", [(2, 2)]),
        ("COUNT(DISTINCT kind) = COUNT(*)", [(0, 1), (2, 3)]),
        ("COUNT(DISTINCT u) * 4 < COALESCE(x, 9)", [(0, 1), (2, 2), (3, 3)]),
        ("COUNT(DISTINCT u) < 101", [(0, 3)]),
        ("LISTAGG(kind) <> 'ab' || kind", [(0, 1), (2, 3)]),
        ("LISTAGG(kind) >= LISTAGG(DISTINCT kind) AND LISTAGG(kind) < 'abab'", [(0, 2)]),
        (
            "LISTAGG(kind, '%') WITHIN GROUP (ORDER BY time) NOT LIKE '%b!%_' ESCAPE '!'",
            [(0, 1), (2, 3)],
        ),
        ("LENGTH(LISTAGG(note, 'é😀')) < 5", [(0, 2), (3, 3)]),
        ("STARTS_WITH('a-b-c', ARRAY_JOIN(ARRAY_AGG(kind), '-'))", [(0, 1), (2, 3)]),
        ("ARRAY_AGG(kind) <> ARRAY['a', 'b', 'a']", [(0, 1), (2, 3)]),
        ("ARRAY_AGG(x) = ARRAY[x] OR ARRAY_AGG(x) = ARRAY[PREV(x), x]", [(0, 0), (2, 3)]),
        ("NOT CONTAINS(ARRAY_AGG(kind), NEXT(kind))", [(0, 0), (1, 1), (2, 2)]),
        ("VAR_POP(x) < 4", [(0, 1), (2, 3)]),
        ("ANY_VALUE(x) = 3", [(0, 3)]),
        ("LOWER(CLASSIFIER()) || kind LIKE 'aa'", [(0, 0), (2, 2)]),
        ("CAST(SUM(x) / 4 AS INTEGER) = 1", [(0, 1)]),
    ],
)
def test_in_define(condition, expected):
    assert spans(match(f"PATTERN (A+) DEFINE A AS {condition}", ROWS)) == expected


def test_a_list_of_constants_keeps_the_search_linear():
    query = """MEASURES ARRAY_AGG(CLASSIFIER()) AS m PATTERN (^ (A | B | C)* X)
               DEFINE X AS ARRAY_AGG(CLASSIFIER()) = ARRAY['C', 'A', 'B', 'X']"""
    assert match(query, events("a" * 5000))["m"].to_list() == [[*"CABX"]]


@pytest.mark.parametrize(("rows", "loads"), [(100, False), (1000, True)])
def test_long_scans_are_left_to_machine_code(monkeypatch, rows, loads):
    for name, fresh in vars(Switch()).items():
        monkeypatch.setattr(switch, name, fresh)
    query = "PATTERN (A+) DEFINE A AS COUNT(DISTINCT x) = COUNT(*)"
    assert spans(match(query, events("a" * rows, x=range(rows)))) == [(0, rows - 1)]
    assert switch.is_on == loads


def test_a_stream_keeps_the_lists_of_its_partial_matches():
    targets = targets_of(
        """MEASURES LISTAGG(A.page, '>') AS path PATTERN (A+ B)
           DEFINE A AS COUNT(DISTINCT A.page) = COUNT(A.*),
                  B AS CONTAINS(ARRAY_AGG(A.page), page) AND LISTAGG(A.page) LIKE '%ö_'"""
    )
    pages = [f"p{n}" for n in range(150)] + ["ö1", "p7"]
    matcher, found = Matcher(targets), []
    for at, row in enumerate(events("a" * len(pages), page=pages).to_dicts()):
        found += matcher.push_event(row)
        matcher = matcher if at % 7 else Matcher.restore(targets, matcher.save())
    assert [each["path"] for each in found] == [">".join(pages[:-1])]


@pytest.mark.parametrize(
    ("cast", "expected"),
    [
        ("-2.5 AS INTEGER", -3),
        ("127.5 AS TINYINT", None),
        ("1e30 AS BIGINT", None),
        ("' 12 ' AS INT", 12),
        ("'twelve' AS DOUBLE PRECISION", None),
        ("'NaN' AS DOUBLE", None),
        ("1.256 AS DECIMAL(3, 2)", 1.26),
        ("9.996 AS DECIMAL(3, 2)", None),
        ("TRUE AS BIGINT", 1),
        ("'F' AS BOOLEAN", False),
        ("0.1 AS BOOLEAN", True),
        ("NULL AS VARCHAR", None),
        ("-0.0 AS VARCHAR", "0"),
        ("2.5 AS VARCHAR", "2.5"),
        ("CAST(2.5 AS DECIMAL(5, 2)) AS VARCHAR", "2.50"),
        ("1 > 2 AS VARCHAR", "false"),
        ("'abcd' AS VARCHAR(2)", "ab"),
        ("1234 AS VARCHAR(2)", None),
        ("time AS VARCHAR", "1969-12-31 19:00:03.000"),
        ("CAST(time AS DATE) AS VARCHAR", "1969-12-31"),
        ("time AS DATE", datetime(1969, 12, 31, 5, tzinfo=UTC)),
        ("'2024-05-17 08:00:00.6' AS TIMESTAMP(0)", datetime(2024, 5, 17, 12, 0, 1, tzinfo=UTC)),
        ("'noon' AS TIMESTAMP", None),
    ],
)
def test_cast(cast, expected):
    (found,) = measured(f"CAST({cast})", "", stream='timezone = "America/New_York"')
    assert found == expected
    assert type(found) is type(expected)


def test_lists_are_lists_in_files_and_json_in_csv(tmp_path):
    lists = "ARRAY_AGG(B.note) AS notes, ARRAY_AGG(u) AS us, ARRAY_AGG(time) AS times"
    found = match(f"MEASURES {lists} ALL ROWS PER MATCH {SHAPE}", ROWS)
    for ending in ("csv", "jsonl", "parquet", "xes"):
        write_frames([found], tmp_path / f"out.{ending}")
    assert pl.read_parquet(tmp_path / "out.parquet").equals(found)
    lines = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [line["notes"] for line in lines] == [None, ["q"], ["q"], ["q", "=r"]]
    assert lines[1]["us"] == [None, 20]
    assert lines[0]["times"] == ["1970-01-01T00:00:00Z"]
    for row, line in zip(pl.read_csv(tmp_path / "out.csv").to_dicts(), lines, strict=True):
        assert all((row[n] and json.loads(row[n])) == line[n] for n in ("notes", "us", "times"))
    assert 'key="us" value="[null,20]"' in (tmp_path / "out.xes").read_text()


def test_lists_stay_lists_where_files_store_their_column_differently(tmp_path):
    ROWS.head(2).write_parquet(first := tmp_path / "first.parquet")
    ROWS.tail(2).write_csv(second := tmp_path / "second.csv")
    targets = targets_of("MEASURES ARRAY_AGG(u) AS us PATTERN (A B)")
    found = pl.concat(match_files(targets, [first, second]))
    assert found["us"].to_list() == [[None, "20"], ["30", "20"]]


def test_a_list_keeps_its_type_in_a_stream_before_any_match():
    matcher = Matcher(targets_of(f"MEASURES ARRAY_AGG(u) AS us {SHAPE}"))
    assert matcher.push(ROWS).schema["us"] == pl.List(pl.Int64)
    assert matcher.finish()["us"].to_list() == [[None, 20, 30, 20]]


def test_lists_that_outgrow_memory_are_an_error(monkeypatch):
    monkeypatch.setattr(gathering, "MAX_LISTED", 9)
    assert measured("ARRAY_AGG(x)", "") == [[3, None, 7, 7]]
    with pytest.raises(InputError, match="more than 9 values for one match"):
        measured("ARRAY_AGG(x)")


@pytest.mark.parametrize(
    ("clause", "cause"),
    [
        ("DEFINE A AS UPPER(LISTAGG(kind)) = 'A'", "LISTAGG's values can only be compared"),
        ("DEFINE A AS LISTAGG(kind ORDER BY x) = 'a'", "LISTAGG gives its values in the order"),
        ("DEFINE A AS ARRAY_AGG(x) = ARRAY['a']", "Remove the quotes"),
        ("DEFINE A AS ARRAY_AGG(x) < ARRAY[1]", "a list can only be"),
        ("DEFINE A AS CONTAINS(kind, 'a')", "CONTAINS takes ARRAY_AGG"),
        ("MEASURES ARRAY_AGG(ARRAY[x]) AS m", "a list can only be"),
        ("MEASURES ARRAY[ARRAY_AGG(x)] AS m", "a list can only be"),
        ("MEASURES CARDINALITY(x) AS m", "Write CARDINALITY.ARRAY_AGG"),
        ("MEASURES\n SUM(COUNT_IF(x > 1)) AS m", "line 2, column 6: COUNT cannot stand inside"),
        ("DEFINE A AS CAST(SUM(x) AS VARCHAR) = '1'", "can only take columns of one row"),
        ("MEASURES PREV(ARRAY[x]) AS m", "a list can only be a whole measure"),
        ("MEASURES CONCAT_WS('', 'a', ARRAY_AGG(kind)) AS m", "a list can only be"),
        ("MEASURES LISTAGG(x) AS m", "Write CAST"),
        ("MEASURES LISTAGG(kind, kind) AS m", "LISTAGG.text, 'separator'"),
        ("MEASURES MAX_BY(A.x, x) AS m", "of the same variable"),
        ("MEASURES MAX_BY(x, SUM(x)) AS m", "SUM cannot stand inside MAX_BY"),
        ("MEASURES SUM(DISTINCT x) AS m", "DISTINCT is not supported in SUM"),
        ("MEASURES CAST(time AS BIGINT) AS m", "cannot make BIGINT of a time"),
        ("MEASURES CAST(x AS JSON) AS m", "CAST to JSON is not supported"),
        ("MEASURES CAST(x AS DECIMAL(2, 3)) AS m", "no more after the point"),
        ("MEASURES MATCH_ROWTIME() AS m", "use LAST of the time column"),
    ],
)
def test_refusal(clause, cause):
    with pytest.raises(InputError, match=cause):
        targets_of(f"{clause} PATTERN (A+)", extra=DECLARED)


def test_lists_of_one_name_have_one_type():
    with pytest.raises(InputError, match="in an earlier target"):
        targets_of(*(f"MEASURES ARRAY_AGG({v}) AS m PATTERN (A)" for v in ("time", "x + 1")))
