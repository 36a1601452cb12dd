from dataclasses import replace

import pytest

from patternveil.errors import QueryError
from patternveil.events.areas import Area
from patternveil.events.schema import Category, Location, Number, Schema, Stream, Text
from patternveil.query.checks import check_condition, check_query
from patternveil.query.parser import parse_expression, parse_query
from patternveil.query.printing import format_expression
from patternveil.query.syntax import Type

CLOSED = Schema(
    Stream(time="Time", subject="id"),
    {
        "Kind": Category(values=("Lactate", "ICU")),
        "flag": Category(values=("0", "1", "true")),
        "Value": Number(),
        "note": Text(),
        "pos": Location(longitude="lon", latitude="lat"),
    },
    {"Ward": Area(box=(0, 0, 1, 1))},
    closed=True,
)
OPEN = replace(CLOSED, closed=False)


def checked(text, schema=CLOSED):
    return check_query(parse_query(text), schema)


@pytest.mark.parametrize(
    ("written", "resolved"),
    [
        ('"VALUE" > up.value', "Value > Up.Value"),
        ("kind = ' lactate '", "Kind = 'Lactate'"),
        ("'icu' <> PREV(kind)", "'ICU' <> PREV(Kind)"),
        ("kind IN ('icu', NULL)", "Kind IN ('ICU', NULL)"),
        ("COALESCE(kind, 'none') IN ('NONE', 'icu')", "COALESCE(Kind, 'none') IN ('none', 'ICU')"),
        ("flag IN (0, 1, TRUE)", "flag IN ('0', '1', 'true')"),
        ("PREV(CLASSIFIER()) = 'UP'", "PREV(CLASSIFIER()) = 'Up'"),
        ("note = 'As Is'", "note = 'As Is'"),
        ("id = 17", "id = '17'"),
        ("time >= '2024-05-17'", "Time >= TIMESTAMP '2024-05-17'"),
        ("POS IN AREA 'ward' AND LON > 1", "pos IN AREA 'Ward' AND lon > 1"),
    ],
)
def test_names_and_values_get_their_declared_spelling(written, resolved):
    query = checked(f"PATTERN (Up B UP) DEFINE b AS {written}")
    assert query.variables == ("Up", "B")
    assert format_expression(query.conditions["B"]) == resolved


def test_a_location_is_read_as_its_two_columns():
    query = checked("PATTERN (A) DEFINE A AS pos IN AREA 'ward' AND kind = 'ICU'")
    assert query.columns == {"lon": Type.NUMBER, "lat": Type.NUMBER, "Kind": Type.TEXT}


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("valeu > 1", "no declared column. Did you mean 'Value'"),
        ('kind = "ICU"', "no declared column.* put it in single quotes: 'ICU'"),
        ("kind = 'Lactat'", "no value of 'Kind'. Did you mean 'Lactate'"),
        ("kind NOT IN ('ICU', 'IUC')", "no value of 'Kind'"),
        ("LAST(A.kind) <> 'x'", "no value of 'Kind'"),
        ("flag = 2", "no value of 'flag'"),
        ("C.value > 1", "no variable of the PATTERN"),
        ("pos IN AREA 'Wad'", "no area under .areas.. Did you mean 'Ward'"),
        ("value", "expected a condition here, not a number"),
        ("value > '4'", "Remove the quotes"),
        ("note = 4", "Put it in single quotes"),
        ("note + 'a' = 'b'", "Join texts with"),
        ("time - A.time > 5", "with its unit"),
        ("time + 5 > time", "with its unit"),
        ("time > 'noon'", "is no time"),
        ("value IN AREA 'ward'", "expected a location"),
        ("pos = A.pos", "no single value"),
        ("SUM(note) > 1", "expected a number"),
        ("SKEWNESS(value) > 1", "SKEWNESS is not supported"),
        ("LAG(value) > 1", "Use PREV"),
        ("ABS(1, 2) > 1", "takes 1 argument"),
        ("note LIKE 'a!' ESCAPE '!'", "must be followed by"),
        ("note LIKE 'a' ESCAPE ''", "exactly one character"),
        ("FINAL LAST(value) > 1", "FINAL cannot stand in DEFINE"),
        ("SUM(PREV(value)) > 1", "PREV cannot stand inside SUM"),
        ("LAST(SUM(value)) > 1", "SUM cannot stand inside LAST"),
        ("PREV(PREV(value)) > 1", "PREV cannot stand inside PREV"),
        ("PREV(1 + LAST(value)) > 1", "LAST cannot stand inside PREV"),
        ("SUM(A.value + B.value) > 1", "same variable"),
        ("PREV(A.value + value) > 1", "same variable"),
        ("PREV(1) > 1", "needs a column"),
        ("LAST(value, 101) > 1", "at most 100"),
        ("A.note || note = 'a'", "CONCAT can only take columns of one row"),
        ("HOUR(MAX(time)) = 1", "HOUR can only take columns of one row"),
        ("MAX(CLASSIFIER()) LIKE 'A%'", "LIKE can only take columns of one row"),
        ("POINT(A.lon, lat) IN AREA 'ward'", "IN AREA can only take columns of one row"),
    ],
)
def test_faulty_condition_is_refused(condition, cause):
    with pytest.raises(QueryError, match=cause):
        checked(f"PATTERN (A B) DEFINE B AS {condition}")


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("PATTERN (A) DEFINE B AS TRUE", "no variable of the PATTERN"),
        ("PATTERN (A) DEFINE A AS TRUE, a AS TRUE", "defined twice"),
        ("PATTERN (A) SUBSET a = (A)", "names both"),
        ("PATTERN (A) SUBSET U = (A), V = (U)", "no variable"),
        ("PATTERN (A) SUBSET U = (A) DEFINE U AS TRUE", "no variable"),
        ("AFTER MATCH SKIP TO B PATTERN (A)", "no variable"),
        ("MEASURES 1 AS m, 2 AS M PATTERN (A)", "names two measures"),
        ("MEASURES 1 AS End PATTERN (A)", "reserved"),
        ("MEASURES pos AS p PATTERN (A)", "Measure its two columns"),
        ("ORDER BY value PATTERN (A) WITHIN 1 HOUR", "Put the stream's time first"),
        ("PARTITION BY pos PATTERN (A)", "cannot take a location"),
        ("PATTERN (NOT C -> A)", "needs something before it"),
        ("PATTERN (A | NOT C)", "needs something before it"),
        ("PATTERN (A -> NOT C)", "needs a deadline"),
        ("PATTERN ((A -> NOT C) B) WITHIN 1 HOUR", "not a group"),
        ("PATTERN (A -> NOT C | B) WITHIN 1 HOUR", "not a group or an alternative"),
        ("MEASURES C.value AS v PATTERN (A -> NOT C -> B)", "stands only after NOT"),
        ("PATTERN (A -> NOT C -> B) SUBSET U = (C)", "stands only after NOT"),
        ("ALL ROWS PER MATCH WITH UNMATCHED ROWS PATTERN ({- A -})", "cannot be combined"),
        (f"PATTERN ({' '.join(f'V{n}' for n in range(61))})", "at most 60 variables"),
        ("PATTERN (A{1000000000})", "too large"),
        ("PATTERN (((){1000}){1000})", "too large"),
        ("PATTERN (PERMUTE(A, B, C, D, E, F, G, H, I, J, K, L))", "too large"),
        ("PATTERN ((A?){5000})", "too large"),
    ],
)
def test_faulty_query_is_refused(query, cause):
    with pytest.raises(QueryError, match=cause):
        checked(query)


@pytest.mark.parametrize(
    ("condition", "types"),
    [
        ("a > 1 AND b = 'x' AND c", {"a": Type.NUMBER, "b": Type.TEXT, "c": Type.BOOLEAN}),
        ("a = b AND b = c AND PREV(c) = 1", dict.fromkeys("abc", Type.NUMBER)),
        ("a > PREV(a) AND a = b", dict.fromkeys("ab", Type.NUMBER)),
        ("a > PREV(a) AND a LIKE 'x%'", {"a": Type.TEXT}),
        ("COALESCE(a, b) = note", dict.fromkeys(["a", "b", "note"], Type.TEXT)),
        ("Speed + SPEED > 1", {"Speed": Type.NUMBER}),
    ],
)
def test_use_decides_the_type_of_an_undeclared_column(condition, types):
    query = checked(f"PATTERN (A) DEFINE A AS {condition}", OPEN)
    assert (query.columns, query.untyped) == (types, set())


def test_a_column_that_is_only_compared_for_equality_or_passed_on_stays_untyped():
    query = checked("MEASURES b AS b PATTERN (A) DEFINE A AS a = PREV(a)", OPEN)
    assert query.untyped == {"a", "b"}


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("a > 1 AND a = 'x'", "used as text here and as a number elsewhere"),
        ("a IN AREA 'ward'", 'type = "location"'),
        ("a > time", "cannot be a time"),
        ("__line > 1", "cannot name a column"),
    ],
)
def test_impossible_use_of_an_undeclared_column_is_refused(condition, cause):
    with pytest.raises(QueryError, match=cause):
        checked(f"PATTERN (A) DEFINE A AS {condition}", OPEN)


@pytest.mark.parametrize("text", ["A.value > 1", "PREV(value) > 1", "COUNT(*) > 1"])
def test_a_lone_condition_cannot_refer_to_a_match(text):
    with pytest.raises(QueryError, match="about one event"):
        check_condition(parse_expression(text), CLOSED)
