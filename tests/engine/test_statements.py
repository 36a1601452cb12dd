"""Pasted statements: in a targets file, and on a frame with none."""

import re
from datetime import date, datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from patternveil import InputError, Matcher, MatchError, Targets, match_files, match_recognize
from patternveil.query import syntax as s
from patternveil.runtime.matchers import MatcherFactory
from tests.engine.generating import ATTRIBUTES, random_query, random_stream
from tests.engine.helpers import events, frame_of, match, targets_of
from tests.engine.reference import SkipError, TooSlowError, output_rows

ROWS = events("abcab", n=[5, 4, 3, 2, 1], note=["p", "q", "r", "s", "t"])
PAIRS = "PATTERN (A B) DEFINE A AS kind = 'a'"
EVERY = f"""SELECT * FROM db.t MATCH_RECOGNIZE (PARTITION BY id ORDER BY time
            MEASURES CLASSIFIER() AS role ALL ROWS PER MATCH WITH UNMATCHED ROWS {PAIRS}) AS m;"""
FIXED = ["target", "subject", "start", "end", "row_time"]


def test_all_rows_have_the_inputs_columns_even_if_unmatched():
    found = match(EVERY, ROWS)
    assert found.columns == [*FIXED, "id", "time", "role", "kind", "n", "note"]
    assert found.select(ROWS.columns).equals(ROWS)
    assert found["role"].to_list() == ["A", "B", None, "A", "B"]


def test_a_list_picks_and_renames():
    listed = EVERY.replace("*", 'm.note AS "the note", ROLE, n k')
    assert match(listed, ROWS).drop(FIXED).row(2, named=True) == {
        "the note": "r",
        "ROLE": None,
        "k": 3,
    }


def test_a_statement_with_no_partition_has_one():
    rows = events("ab", subjects="pq")
    assert match(f"SELECT * FROM t MATCH_RECOGNIZE ({PAIRS})", rows).height == 1
    assert match(f"MATCH_RECOGNIZE ({PAIRS});", rows).height == 0


@pytest.mark.parametrize("singly", [False, True])
def test_a_stream_keeps_the_columns_of_its_first_input(singly):
    targets = targets_of(EVERY)
    matcher = Matcher.restore(targets, Matcher(targets).save())
    with pytest.raises(InputError, match="time"):
        matcher.push(ROWS.drop("time", "note"))
    found = []
    for part in ROWS.iter_slices(1):
        found += matcher.push_event(part.to_dicts()[0]) if singly else matcher.push(part).to_dicts()
        matcher = Matcher.restore(targets, matcher.save())
    assert found + matcher.finish().to_dicts() == match(EVERY, ROWS).to_dicts()


def test_with_no_heading_the_columns_are_those_that_are_declared_or_named():
    factory = MatcherFactory(targets_of(EVERY, extra='[attributes.n]\ntype = "number"'))
    found = factory.matcher(0).push(ROWS)
    assert found.columns == factory.matcher(0).finish().columns
    assert found.columns == [*FIXED, "id", "time", "role", "n", "kind"]


@pytest.mark.parametrize("ending", ["csv", "ndjson", "json", "parquet"])
def test_files_give_their_columns(ending, tmp_path):
    rows = ROWS.cast({"n": pl.String})
    getattr(rows, f"write_{ending}")(path := tmp_path / f"in.{ending}")
    assert pl.concat(match_files(targets_of(EVERY), path)).equals(match(EVERY, rows))


def test_a_column_cannot_take_the_name_of_a_fixed_one():
    with pytest.raises(InputError, match=r"'start' is reserved.*rename this one with AS"):
        match(EVERY, ROWS.with_columns(start=1))
    file = f"stream = {{subject = 'subject', time = 'time'}}\ntarget.t.query = '''{EVERY}'''"
    matcher = Matcher(Targets.parse(file.replace("BY id", "BY subject")))
    assert matcher.match(ROWS.rename({"id": "subject"})).columns[:6] == [*FIXED, "time"]


def test_rows_with_no_time(tmp_path):
    query = "ORDER BY n MEASURES SUM(n) AS total, LISTAGG(note) AS notes PATTERN (A B)"
    targets, rows = Targets.parse(f"target.t.query = '{query}'"), ROWS.drop("time")
    found = Matcher(targets).match(rows)
    assert found.drop("target").rows() == [("", None, None, 3, "ts"), ("", None, None, 7, "rq")]
    rows.write_csv(path := tmp_path / "in.csv")
    assert pl.concat(match_files(targets, path)).equals(found)
    with pytest.raises(InputError, match="stream"):
        Targets.parse("target.t.query = 'PATTERN (A)'")


PRICES = pl.DataFrame(
    {
        "firm": pl.Series([None, "", "", None, ""], dtype=pl.Categorical),
        "day": [date(2024, 5, day) for day in (2, 3, 1, 1, 2)],
        "price": pl.Series([9, 6, 4, 8, 5], dtype=pl.Int16),
        "serial": [2**60 + n for n in range(5)],
        "tags": [["x"], [], None, ["y"], ["z"]],
    }
)
RISE = "PATTERN (A B+) DEFINE B AS price > PREV(price)"


def test_a_frame_gives_what_a_database_would():
    measures = "A.day AS start, LAST(serial) AS last, SUM(price) AS total, ARRAY_AGG(day) AS days"
    found = match_recognize(PRICES, f"PARTITION BY firm ORDER BY day MEASURES {measures} {RISE}")
    first, second, third = (date(2024, 5, day) for day in (1, 2, 3))
    assert found.rows() == [
        ("", first, 2**60 + 1, 15, [first, second, third]),
        (None, first, 2**60, 17, [first, second]),
    ]
    assert found.dtypes[:4] == [pl.Categorical, pl.Date, pl.Int64, pl.Int64]


def test_a_frames_dates_and_long_integers_are_spelt_in_full():
    measures = "CAST(A.day AS VARCHAR) AS day, LISTAGG(CAST(serial AS VARCHAR)) AS serial"
    found = match_recognize(PRICES[1], f"MEASURES {measures}, CAST(day AS DATE) AS d PATTERN (A)")
    assert found.rows() == [("2024-05-03", str(2**60 + 1), date(2024, 5, 3))]


def test_a_frames_columns_come_back_as_they_were():
    query = f"ORDER BY serial DESC ALL ROWS PER MATCH WITH UNMATCHED ROWS {RISE}"
    assert match_recognize(PRICES, query).select(PRICES.columns).equals(PRICES.reverse())
    assert match_recognize(PRICES.clear(), query).select(PRICES.columns).schema == PRICES.schema


@pytest.mark.parametrize("zone", [None, ZoneInfo("Asia/Tokyo")])
def test_a_frames_times_keep_their_zone(zone):
    times = [datetime(2024, 5, 1, hour, tzinfo=zone) for hour in (1, 2, 9)]
    frame = pl.DataFrame({"at": times, "wait": timedelta(minutes=1)})
    query = """ORDER BY at MEASURES HOUR(B.at) AS hour, B.at + wait AS due
               PATTERN (A B) WITHIN 1 HOUR AFTER MATCH SKIP TO NEXT ROW"""
    assert match_recognize(frame, query).rows() == [(2, times[1] + timedelta(minutes=1))]


def test_text_is_read_as_time_where_the_query_needs_that():
    frame = pl.DataFrame({"at": ["2024-05-01 10:00", "2024-05-01 09:00"]})
    query = "ORDER BY at MEASURES {} AS m PATTERN (A B)"
    assert match_recognize(frame, query.format("B.at")).item() == "2024-05-01 10:00"
    assert match_recognize(frame, query.format("B.at - A.at")).item() == 3600
    with pytest.raises(InputError, match="row 1: 'soon' is no time"):
        match_recognize(pl.DataFrame({"at": ["soon"]}), query.format("B.at - A.at"))


def test_pandas_and_arrow_frames():
    pandas = pytest.importorskip("pandas")
    table = PRICES.drop("firm", "tags")
    query = f"ORDER BY price MEASURES LAST(day) AS day, COUNT(*) AS n {RISE}"
    for frame in (pandas.DataFrame(table.to_dicts()), table.to_arrow(), table.lazy()):
        assert match_recognize(frame, query).rows() == [(date(2024, 5, 2), 5)]


@pytest.mark.parametrize(
    ("frame", "query", "cause"),
    [
        (PRICES, "MEASURES prize AS m PATTERN (A)", "line 1, column 10.*Did you mean 'price'"),
        (PRICES, "PATTERN (A)", "no column. Add MEASURES"),
        (PRICES, "MEASURES 1 AS m PATTERN (A) WITHIN 1 DAY", "needs ORDER BY"),
        (PRICES, "ORDER BY price MEASURES 1 AS m PATTERN (A) WITHIN 1 DAY", "order of time"),
        (PRICES, f"SELECT price FROM t MATCH_RECOGNIZE ({RISE})", "ONE ROW PER MATCH gives no"),
        (PRICES.with_columns(DAY=1), RISE, "'day' and 'DAY' are one name"),
        (RISE, PRICES, "the frame and then the query"),
        ([1], RISE, "expected a Polars, pandas or Arrow frame"),
    ],
)
def test_bad_input(frame, query, cause):
    with pytest.raises(InputError, match=cause):
        match_recognize(frame, query)


def test_a_failure_names_no_target():
    with pytest.raises(MatchError, match=r"^AFTER MATCH SKIP cannot go to A"):
        match_recognize(PRICES, f"MEASURES 1 AS m AFTER MATCH SKIP TO A {RISE}")


def test_frames_agree_with_the_reference():
    compared = 0
    for seed in range(150):
        random = Random(seed)
        text, rows = random_query(random), random_stream(random)
        if "PARTITION" in text or re.search("^ORDER BY (x|y|time DESC)", text, re.M):
            continue
        text = f"PARTITION BY id {text}" + " ORDER BY time" * (not text.startswith("ORDER"))
        query = targets_of(text, extra=ATTRIBUTES)["t0"].query
        try:
            expected = sorted(output_rows(query, rows), key=lambda row: row["subject"])
        except (SkipError, TooSlowError):
            continue
        found = pl.DataFrame(each.to_physical() for each in match_recognize(frame_of(rows), text))
        shown = {"subject": "id"} | {each.name: each.name for each in query.syntax.measures}
        shown |= {} if query.syntax.rows is s.Rows.ONE else {"row_time": "time"}
        wanted = [tuple(row[name] for name in shown) for row in expected]
        assert found.select(shown.values()).rows() == wanted, text
        compared += bool(wanted)
    assert compared > 40


@pytest.mark.parametrize("dtype", [pl.Datetime("ns"), pl.Duration("ns"), pl.Int64])
@pytest.mark.parametrize(("way", "expected"), [("ASC", [1, 2, 3]), ("DESC", [3, 2, 1])])
def test_a_key_that_is_finer_than_the_matcher_sorts_exactly_with_a_warning(dtype, way, expected):
    frame = pl.DataFrame({"x": [3, 1, 2]}).with_columns(t=(pl.col("x") + 17 * 10**17).cast(dtype))
    query = f"ORDER BY t {way} MEASURES ARRAY_AGG(x) AS xs PATTERN (A+)"
    with pytest.warns(UserWarning, match="some values of 't' differ by less"):
        assert match_recognize(frame, query).rows() == [(expected,)]


VISITS = pl.DataFrame(
    {
        "who": [*"aaabb"],
        "at": [datetime(2024, 1, 1, 0, m) for m in (0, 1, 5, 0, 9)],
        "x": [1, 2, 0, 3, 7],
    }
)
AROUND = """SELECT {} FROM t MATCH_RECOGNIZE (PARTITION BY who ORDER BY at
  MEASURES CLASSIFIER() AS role, at - FIRST(at) AS took, ARRAY_AGG(x) AS xs
  ALL ROWS PER MATCH WITH UNMATCHED ROWS PATTERN (A B) DEFINE B AS x > A.x) AS m {};"""


@pytest.mark.parametrize(
    ("listed", "rest", "expected"),
    [
        ("COALESCE(role, '-') || who", "", {"_col0": ["Aa", "Ba", "-a", "Ab", "Bb"]}),
        ("m.x * 2 twice, xs", "WHERE took > 5 MINUTES", {"twice": [14], "xs": [[3, 7]]}),
        ("took / 2 AS half", "WHERE role = 'B' ORDER BY 1 DESC", {"half": [270, 30]}),
        ("-x AS x", "ORDER BY x LIMIT 2", {"x": [-7, -3]}),
        ("-x AS x", "ORDER BY m.x LIMIT 2", {"x": [0, -1]}),
        ("x", "ORDER BY role DESC NULLS FIRST, at DESC LIMIT ALL", {"x": [0, 7, 2, 1, 3]}),
        ("DISTINCT role", "ORDER BY role", {"role": ["A", "B", None]}),
        ("role IS DISTINCT FROM 'A' AS b", "WHERE who = 'a'", {"b": [False, True, True]}),
        ("CAST(at AS DATE) AS day", "LIMIT 1", {"day": [date(2024, 1, 1)]}),
        ("x", "WHERE FALSE ORDER BY x + 1", {"x": []}),
    ],
)
def test_a_frames_statement_goes_on_with_the_result(listed, rest, expected):
    assert match_recognize(VISITS, AROUND.format(listed, rest)).to_dict(as_series=False) == expected


def test_a_star_can_stand_beside_an_expression():
    found = match_recognize(VISITS, AROUND.format("m.*, x + 1 AS y", ""))
    assert found.drop("y").equals(match_recognize(VISITS, AROUND.format("*", "")))
    assert found["y"].to_list() == [2, 3, 1, 4, 8]


@pytest.mark.parametrize(
    ("listed", "rest", "cause"),
    [
        ("COUNT(*)", "", "aggregates and the functions of a match are not supported"),
        ("who", "GROUP BY who", "GROUP BY is not supported"),
        ("who", "WHERE x > 1 UNION SELECT 1", "UNION is not supported"),
        ("who", "WHERE x IN (SELECT 1)", "subqueries are not supported"),
        ("who", ", u", "joins are not supported"),
        ("who", "LIMIT 1 WHERE x > 1", "once each, in that order"),
        ("who", "LIMIT -1", "whole number"),
        ("who", "ORDER BY 2", "no column 2"),
        ("who", "ORDER BY", "ends too soon"),
        ("who", "WHERE t.x > 1", "'t' does not name the result"),
        ("who, rol || ''", "", "line 1, column 13: 'rol' is no declared column"),
        ("*, x + 1 AS x", "", "selected twice"),
        ("who,", "", "ends too soon"),
    ],
)
def test_what_a_frames_statement_cannot_do(listed, rest, cause):
    with pytest.raises(InputError, match=cause):
        match_recognize(VISITS, AROUND.format(listed, rest))


def test_a_list_of_times_has_the_zone_of_its_column_wherever_that_stands():
    zoned = VISITS.head(1).with_columns(pl.col("at").dt.replace_time_zone("Europe/Oslo"))
    found = match_recognize(zoned, "MEASURES ARRAY[NULL, at] AS m PATTERN (A)")
    assert found["m"].to_list() == [[None, zoned["at"].item()]]


@pytest.mark.parametrize(
    ("listed", "expected"),
    [
        ("true", {"true": [4]}),
        ("case k, true is", {"k": [5], "is": [4]}),
        ("NULL k", {"k": [None]}),
    ],
)
def test_a_list_of_names_can_have_keywords(listed, expected):
    query = f"SELECT {listed} FROM t MATCH_RECOGNIZE (ALL ROWS PER MATCH PATTERN (A))"
    found = match_recognize(pl.DataFrame({"true": [4], "case": [5]}), query)
    assert found.to_dict(as_series=False) == expected
