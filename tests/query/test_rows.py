import math
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from patternveil.errors import QueryError
from patternveil.events.areas import Area, distance_metres
from patternveil.events.schema import Location, Number, Schema, Stream, Text
from patternveil.query.checks import check_condition
from patternveil.query.numeric import haversine
from patternveil.query.parser import parse_expression
from patternveil.query.printing import format_expression
from patternveil.query.rows import to_polars
from patternveil.query.terms import conjuncts, is_row_local, without_variables

SCHEMA = Schema(
    Stream(time="t", timezone="Europe/Oslo"),
    {"x": Number(), "s": Text(), "pos": Location(longitude="lon", latitude="lat")},
    {"box": Area(box=(0, 0, 2, 2))},
    closed=True,
)
TIMES = [datetime(2024, month, 7, 22, 30, tzinfo=UTC) for month in (1, 7, 7)]
ROWS = pl.DataFrame(
    {
        "t": TIMES,
        "x": [3.0, -2.5, None],
        "s": ["a.c", " B%\n", None],
        "lon": [1.0, 2.0, None],
        "lat": [1.0, 1.0, 1.0],
    }
)
T, F, N = True, False, None


def truths(text, rows=ROWS):
    condition = check_condition(parse_expression(text), SCHEMA)
    return rows.with_columns(truth=to_polars(condition, SCHEMA))["truth"].to_list()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("NOT x > 0", [F, T, N]),
        ("x > 0 OR TRUE", [T, T, T]),
        ("x > 0 AND FALSE", [F, F, F]),
        ("x > 0 OR NULL", [T, N, N]),
        ("x = NULL", [N, N, N]),
        ("x IN (3, 4)", [T, F, N]),
        ("x NOT IN (3, NULL)", [F, N, N]),
        ("x BETWEEN NULL AND 0", [F, N, N]),
        ("x BETWEEN -2.5 AND 3", [T, T, N]),
        ("CASE WHEN x > 0 THEN 1 ELSE 2 END = 2", [F, T, T]),
        ("COALESCE(x, 0) = 0", [F, F, T]),
        ("NULLIF(x, 3) IS NULL", [T, F, T]),
        ("GREATEST(x, 0) = 0", [F, T, N]),
        ("x / 10 = 0.3", [T, F, N]),
        ("7 / 2 = 3.5", [T, T, T]),
        ("x % 2 = -0.5", [F, T, N]),
        ("ROUND(x) = -3 AND ROUND(1250, -2) = 1300 AND ROUND(0.125, 2) = 0.13", [F, T, N]),
        ("s LIKE 'a.c'", [T, F, N]),
        ("s LIKE 'a_'", [F, F, N]),
        ("s LIKE '%!%_' ESCAPE '!'", [F, T, N]),
        ("LOWER(TRIM(s)) = 'b%'", [F, T, N]),
        ("LENGTH(s || 'é') = 4", [T, F, N]),
        ("SUBSTRING(s, 2, 1) = '.' AND SUBSTRING(s, -1) = 'c'", [T, F, N]),
        ("SUBSTRING(s, 0) = '' AND SUBSTRING(s, 9) = '' AND SUBSTRING(s, 1, -1) = ''", [T, T, N]),
        ("SUBSTRING('abc', x) = 'c'", [T, F, N]),
        ("STARTS_WITH(s, 'a')", [T, F, N]),
        ("pos IN AREA 'box'", [T, F, N]),
        ("POINT(lat, 0) IN AREA 'box'", [T, T, T]),
        ("pos IS NULL", [F, F, T]),
        ("DISTANCE(pos, POINT(1, 2)) BETWEEN 111194 AND 111196", [T, F, N]),
        ("HOUR(t) = 23 AND WEEKDAY(t) = 7 AND DAY(t) = 7", [T, F, F]),
        ("HOUR(t) = 0 AND WEEKDAY(t) = 1 AND MINUTE(t) = 30", [F, T, T]),
        ("t = '2024-01-07 23:30'", [T, F, F]),
        ("t - TIMESTAMP '2024-01-07 22:00Z' = 2 * 15 MINUTES", [T, F, F]),
    ],
)
def test_condition(text, expected):
    assert truths(text) == expected


@pytest.mark.parametrize(
    "text", ["x / 0", "x % 0", "SQRT(-ABS(x))", "LN(x - x)", "ASIN(x)", "EXP(999) * 0 + x"]
)
def test_what_is_no_number_is_null(text):
    assert truths(f"{text} IS NULL") == [T, T, T]


@pytest.mark.parametrize(
    "text",
    [
        "HOUR(t + x * 1 DAY) > 1",
        "SUBSTRING(s, x, x) = 'a'",
        "ROUND(x, x) > POWER(x, x)",
        "DISTANCE(POINT(x, x), pos) > 1",
    ],
)
def test_no_value_raises_and_nan_is_null(text):
    extremes = [math.nan, math.inf, -math.inf, 1e308, -1e308, 5e-324, 0.0, 4e6, -1e6]
    rows = ROWS.head(1).drop("x").join(pl.DataFrame({"x": extremes}), how="cross")
    results = truths(text, rows)
    assert results[0] is None
    assert results == [truths(text, row)[0] for row in rows.iter_slices(1)]
    assert truths(text, rows.clear()) == []


def test_row_local_terms_of_a_definition():
    terms = conjuncts(parse_expression("x > 1 AND (A.x < 9 AND B.x > 2) AND (PREV(x) > 1 OR s)"))
    assert [is_row_local(term, "A") for term in terms] == [T, T, F, F]
    assert format_expression(without_variables(terms[1])) == "x < 9"


def test_a_circle_and_the_distance_function_measure_alike():
    points = np.random.default_rng(0).uniform(-1, 1, (4, 500)) * [[180], [90], [180], [90]]
    metres = pl.select(distance_metres(*(pl.lit(pl.Series(each)) for each in points))).to_series()
    assert metres.to_numpy() == pytest.approx(haversine(*points), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x IS DISTINCT FROM 3", [F, T, T]),
        ("x IS NOT DISTINCT FROM lon - 4.5", [F, T, T]),
        (r"REGEXP_LIKE(s, '^a\.|z')", [T, F, N]),
        ("REPLACE(s, '.', '$0') = 'a$0c'", [T, F, N]),
        ("REPLACE(s, 'a.') = 'c'", [T, F, N]),
        ("REPLACE('é.', SUBSTRING(s, 9), '-') = '-é-.-'", [T, T, N]),
        ("REPLACE('', '', s) = s", [T, T, N]),
        ("SPLIT_PART(s, '.', 2) = 'c'", [T, N, N]),
        ("SPLIT_PART('p//r', '/', x) = 'r'", [T, N, N]),
        ("STRPOS('éé' || s, '.') = lon * 4", [T, F, N]),
        ("POSITION('.' IN s) = 0 AND STRPOS(s, '') = 1", [F, T, N]),
        ("SUBSTRING(s FROM 2 FOR 1) = 'B'", [F, T, N]),
        ("LTRIM(s) || RTRIM(s) = 'B%\n B%'", [F, T, N]),
        ("LOG(2, x + 5) = 3 AND FLOOR(PI()) = BIGINT '3' AND DECIMAL '0.5' < 1", [T, F, N]),
        ("TRY(1 / (x - 3)) IS NULL", [T, F, T]),
        ("QUARTER(t) * 1e5 + WEEK(t) * 1e3 + DAY_OF_YEAR(t) IN (101007, 328190)", [T, T, T]),
        ("FROM_UNIXTIME(TO_UNIXTIME(t)) = t AND TO_UNIXTIME(t) = 1704666600", [T, F, F]),
        ("DATE(t) = DATE '2024-07-08'", [F, T, T]),
        ("DATE_TRUNC('week', t) IN (DATE '2024-01-01', DATE '2024-07-08')", [T, T, T]),
        ("DATE_TRUNC('HOUR', t) = t - 30 MINUTES", [T, T, T]),
        ("DATE_ADD('month', x, t) = TIMESTAMP '2024-04-07 23:30'", [T, F, N]),
        ("DATE_ADD('month', 1, DATE '2024-01-31') = DATE '2024-02-29'", [T, T, T]),
        ("DATE_ADD('minute', x, t) - t IN (3 MINUTES, -2 MINUTES)", [T, T, N]),
        ("DATE_ADD('year', x * 1e300, t) IS NULL", [T, T, T]),
        ("DATE_DIFF('hour', t, t + x * 30 MINUTES) = SIGN(x)", [T, T, N]),
        # The clocks go forward in between.
        ("DATE_DIFF('day', DATE '2024-03-31', DATE '2024-04-01') = 1", [T, T, T]),
        ("DATE_DIFF('hour', DATE '2024-03-31', DATE_ADD('day', 1, '2024-03-31')) = 23", [T, T, T]),
        ("UTC_OFFSET(t) = 2 HOURS", [F, T, T]),
    ],
)
def test_functions_of_trino(text, expected):
    assert truths(text) == expected
    assert truths(text, ROWS.clear()) == []
    parsed = parse_expression(text)
    assert parse_expression(format_expression(parsed)) == parsed


@pytest.mark.parametrize(("mark", "added"), [("a", 249), ("", 250)])
def test_no_value_makes_replace_use_up_the_memory(mark, added):
    rows = pl.DataFrame({"s": ["a" * 399, "a" * 402]})
    grown = f"REPLACE(s, '{mark}', '{'a' * 250}')"
    length = 399 + added * (399 + (not mark))
    assert truths(f"LENGTH({grown}) = {length}", rows) == [T, N]
    assert truths(f"REPLACE({grown}, 'a', {grown}) IS NULL", rows) == [T, T]


@pytest.mark.parametrize("pattern", ["s", "'('", "'(?=a)'", "'(a{999}){999}{999}'"])
def test_a_regular_expression_cannot_fail_on_a_row(pattern):
    with pytest.raises(QueryError, match=r"constant pattern|no regular expression"):
        truths(f"REGEXP_LIKE(s, {pattern})")
