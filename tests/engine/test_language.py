"""One clause at a time on one small table, with every row of the answer spelt out."""

from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from patternveil.engine.matcher import Matcher, MatchError
from patternveil.query.functions import OF_ONE_NUMBER
from tests.engine.helpers import by_kind, events, match, spans, targets_of

LEVELS = events("......", x=[5.0, 4.0, 2.0, 3.0, 3.0, 1.0])
MOVES = {"D": "x < PREV(x)", "U": "x > PREV(x)", "F": "x = PREV(x)", "L": "x <= PREV(x)"}


def labelled(pattern, clauses="", rows="ALL ROWS PER MATCH"):
    """Each match as its first row's number and its labels; `_` is a gap, and `-` no label."""
    defined = ", ".join(
        f"{name} AS {test}"
        for name, test in MOVES.items()
        if name in pattern.replace("PERMUTE", "")
    )
    matches = match(
        f"MEASURES CLASSIFIER() AS label, MATCH_NUMBER() AS n, COUNT(*) AS rows {rows} "
        f"PATTERN ({pattern}) {clauses} {defined and 'DEFINE'} {defined}",
        LEVELS,
    )
    texts = {}
    for row in matches.iter_rows(named=True):
        second = row["row_time"].second
        key = row["n"] or -second
        texts[key] = texts.get(key, str(second)) + (row["label"] or ("_" if row["rows"] else "-"))
    return " ".join(texts.values())


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("A D+ U", "0ADDU"),
        ("D | L", "1D 2D 4L 5D"),
        ("L | D", "1L 2L 4L 5L"),
        ("A+ D", "0AAAAAD"),
        ("A+? D", "0AD 2AAAD"),
        ("D*", "0- 1DD 3- 4- 5D"),
        ("D*?", "0- 1- 2- 3- 4- 5-"),
        ("D? A", "0A 1DA 3A 4A 5A"),
        ("D?? U", "2DU"),
        ("A{4}", "0AAAA"),
        ("A{2,4}", "0AAAA 4AA"),
        ("A{2,4}?", "0AA 2AA 4AA"),
        ("(A L){2,}", "1ALAL"),
        ("PERMUTE(U, D)", "2DU"),
        ("PERMUTE(L, D)", "1LD 4LD"),
        ("PERMUTE(D, L)", "1DL 4LD"),
        ("^A", "0A"),
        ("A A$", "4AA"),
        ("A^", ""),
        ("$A", ""),
        ("A {- D+ -} U", "0AU"),
        ("D A D", ""),
        ("D A A D", "2DAAD"),
        ("()* | D", "0- 1- 2- 3- 4- 5-"),
        ("(D ()*)+", "1DD 5D"),
        ("^+ | D", "0- 1D 2D 5D"),
        ("(A?){2,}", "0AAAAAA"),
        ("(() | D)* U", "1DDU"),
        ("D -> F", "1D__F"),
        ("D -> D", "1DD"),
        ("D -> NOT U -> F", ""),
        ("A -> NOT D -> F", "2A_F"),
        ("A -> NOT L -> F", "2A_F"),
        ("A -> NOT D -> NOT U -> F", "3AF"),
    ],
)
def test_pattern(pattern, expected):
    assert labelled(pattern) == expected


@pytest.mark.parametrize(
    ("skip", "expected"),
    [
        ("PAST LAST ROW", "0ABBC"),
        ("TO NEXT ROW", "0ABBC 1ABBC 2ABBC"),
        ("TO FIRST B", "0ABBC 1ABBC 2ABBC"),
        ("TO LAST B", "0ABBC 2ABBC"),
        ("TO B", "0ABBC 2ABBC"),
        ("TO FIRST S", "0ABBC 1ABBC 2ABBC"),
        ("TO S", "0ABBC"),
    ],
)
def test_after_match_skip(skip, expected):
    assert labelled("A B{2} C", f"SUBSET S = (B, C) AFTER MATCH SKIP {skip}") == expected


@pytest.mark.parametrize(("to", "cause"), [("A", "match's first row"), ("U", "no such row")])
def test_a_skip_with_nowhere_to_go_is_an_error(to, cause):
    with pytest.raises(MatchError, match=f"target 't0', subject 's', from 1970.*{cause}"):
        labelled("A D U?", f"AFTER MATCH SKIP TO {to}")


@pytest.mark.parametrize(
    ("option", "pattern", "expected"),
    [
        ("OMIT EMPTY MATCHES", "D*", "1DD 5D"),
        ("WITH UNMATCHED ROWS", "D+", "0- 1DD 3- 4- 5D"),
        ("WITH UNMATCHED ROWS AFTER MATCH SKIP TO NEXT ROW", "D U F", "0- 1- 2DUF 5-"),
    ],
)
def test_rows_per_match(option, pattern, expected):
    assert labelled(pattern, rows=f"ALL ROWS PER MATCH {option}") == expected


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("x", [4, 2, 3]),
        ("D.x", [4, 2, 2]),
        ("U.x", [None, None, 3]),
        ("FINAL LAST(D.x, 1)", [4, 4, 4]),
        ("LAST(x, 1)", [None, 4, 2]),
        ("FIRST(x, 2)", [3, 3, 3]),
        ("FIRST(x, 3)", [None, None, None]),
        ("PREV(x, 2)", [None, 5, 4]),
        ("NEXT(x, 3)", [3, 1, None]),
        ("PREV(FIRST(D.x))", [5, 5, 5]),
        ("LAST(COALESCE(U.x, 0))", [0, 0, 3]),
        ("SUM(x)", [4, 6, 9]),
        ("FINAL AVG(D.x * 2)", [6, 6, 6]),
        ("MIN(x) + MAX(U.x)", [None, None, 5]),
        ("COUNT(U.*)", [0, 0, 1]),
        ("COUNT(NULLIF(x, 2))", [1, 1, 2]),
        ("SUM(IF(CLASSIFIER() = 'D', 1, 10))", [1, 2, 12]),
        ("LOWER(CLASSIFIER()) || COALESCE(NEXT(CLASSIFIER()), '$')", ["dD", "dU", "u$"]),
        ("CLASSIFIER(D)", ["D", "D", "D"]),
        ("time - FIRST(time) + 500 MILLISECONDS", [0.5, 1.5, 2.5]),
        ("'constant'", ["constant"] * 3),
    ],
)
def test_measure(measure, expected):
    query = f"""MEASURES {measure} AS m ALL ROWS PER MATCH PATTERN (D+ U)
                DEFINE D AS x < PREV(x), U AS x > PREV(x)"""
    assert match(query, LEVELS)["m"].to_list() == expected


def test_a_condition_that_fails_later_makes_the_search_relabel_earlier_rows():
    query = """MEASURES CLASSIFIER() AS label ALL ROWS PER MATCH PATTERN ((A | B)* Z $)
               DEFINE Z AS SUM(A.x) = 7 AND COUNT(A.*) = 2 AND FIRST(CLASSIFIER()) = 'B'"""
    assert "".join(match(query, LEVELS)["label"]) == "BABABZ"


def test_output_has_the_measures_of_all_targets():
    targets = targets_of(
        "MEASURES COUNT(*) AS n, x > 1 AS high PATTERN (^A)",
        "MEASURES x AS n, time AS at ALL ROWS PER MATCH WITH UNMATCHED ROWS PATTERN (^A)",
        "MEASURES COUNT(*) * 2 AS twice PATTERN (^A)",
    )
    zero, one = (datetime(1970, 1, 1, second=second, tzinfo=UTC) for second in (0, 1))
    matches = Matcher(targets).match(LEVELS.head(2))
    assert matches.columns == [
        "target",
        "subject",
        "start",
        "end",
        "row_time",
        "n",
        "high",
        "at",
        "twice",
    ]
    assert matches.rows() == [
        ("t0", "s", zero, zero, None, 1.0, True, None, None),
        ("t1", "s", zero, zero, zero, 5.0, None, zero, None),
        ("t2", "s", zero, zero, None, None, None, None, 2),
        ("t1", "s", None, None, one, None, None, None, None),
    ]
    assert matches["twice"].dtype == pl.Int64
    assert Matcher(targets).match(LEVELS.clear()).schema == matches.schema


def test_an_empty_match_starts_and_ends_at_its_row():
    matches = match("MEASURES COUNT(*) AS n, x AS x " + by_kind("A*"), events("ba", x=[1, 2]))
    assert spans(matches) == [(0, 0), (1, 1)]
    assert matches.select("n", "x").rows() == [(0, None), (1, 2)]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("room", [("1|", 0, 1), ("", 2, 3)]),
        ("room, id", [("|p", 2, 3)]),
        ("id, kind", [("p|a", 0, 2)]),
        ("()", [("", 0, 1), ("", 2, 3)]),
    ],
)
def test_partition_by_other_columns_puts_their_values_in_subject(keys, expected):
    frame = events("aaaa", subjects="pqpp", room=["1|", "1|", None, None])
    matches = match(f"PARTITION BY {keys} PATTERN (A B)", frame)
    found = zip(matches["subject"], spans(matches), strict=True)
    assert [(subject, *span) for subject, span in found] == expected


def test_keys_that_hold_the_separator_stay_apart():
    frame = events("aa", a=["x|y", "x"], b=["z", "y|z"])
    assert match("PARTITION BY a, b PATTERN (A)", frame)["subject"].to_list() == [
        r"x\|y|z",
        r"x|y\|z",
    ]


def test_locations_across_rows():
    declared = """[attributes.pos]\ntype = "location"\nlongitude = "lon"\nlatitude = "lat"
                  [areas.town]\nbox = [0, 0, 1, 1]"""
    query = """MEASURES ROUND(DISTANCE(A.pos, B.pos) / 1000) AS km PATTERN (A -> B)
               DEFINE A AS pos NOT IN AREA 'town',
                      B AS PREV(pos) IN AREA 'town' AND DISTANCE(pos, A.pos) > 200000
                           AND POINT(lon, A.lat) IS NOT NULL"""
    frame = events(".....", lon=[0.0, 0.0, None, 0.0, 0.0], lat=[2.0, 0.5, 0.0, 0.5, 0.0])
    matches = match(query, frame, extra=declared)
    assert (spans(matches), matches["km"].to_list()) == ([(0, 4)], [222])


@pytest.mark.parametrize(
    "call",
    [
        *(f"{name}(@)" for name in (*OF_ONE_NUMBER, "ABS", "ROUND", "-")),
        *(f"{name}(@, y)" for name in ("POWER", "ATAN2", "ROUND", "MOD", "NULLIF", "LEAST")),
        *("@ / y", "DISTANCE(POINT(@, y), POINT(y, 1))"),
    ],
)
def test_the_loop_computes_a_function_as_polars_does(call):
    values = [None, 0.0, 1.0, -1.0, 0.5, -2.5, 2.0, 1234.567, 1e300, np.inf]
    pairs = pl.DataFrame({"x": values}).join(pl.DataFrame({"y": values}), how="cross")
    frame = events("." * pairs.height).hstack(pairs)
    # Reading x through an aggregate forces the call into the loop.
    by_polars, by_loop = call.replace("@", "x"), call.replace("@", "MAX(x)")
    query = f"""MEASURES {by_polars} AS v PATTERN (A)
                DEFINE A AS {by_polars} IS NULL AND {by_loop} IS NULL
                OR {by_polars} = {by_loop} OR ABS({by_loop} / ({by_polars}) - 1) < 1e-12"""
    matches = match(query, frame)
    assert matches.height == frame.height
    assert matches["v"].null_count() < 70
