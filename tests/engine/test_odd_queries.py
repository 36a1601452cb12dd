"""Whatever the checks accept must run."""

from contextlib import suppress
from itertools import islice, product
from random import Random

import pytest

from patternveil.engine.matcher import Matcher
from patternveil.errors import InputError
from patternveil.query.functions import AGGREGATES, NAVIGATIONS, SCALARS
from tests.engine.helpers import events, match, targets_of

ROWS = events("aab", x=[1.0, None, -3.0], u=[1, 0, None], on=[True, None, False])
DECLARED = '[attributes.x]\ntype = "number"\n[attributes.kind]\ntype = "text"'
OPERANDS = [
    *("NULL", "2", "'a'", "TRUE", "1 HOUR", "TIMESTAMP '2024-05-17'", "POINT(1, 2)", "x", "A.x"),
    *("kind", "A.kind", "time", "A.time", "id", "u", "A.u", "on", "CLASSIFIER()", "COUNT(*)"),
    *("POINT(x, A.x)", "(x > A.x)", "MAX(u)", "COALESCE(NULL, NULL)"),
]
MIXES = 6
OF_OWN_SHAPE = {
    "SPLIT_PART": "SPLIT_PART({0}, {0}, {1})",
    "DATE_ADD": "DATE_ADD('month', {0}, {1})",
    "DATE_TRUNC": "DATE_TRUNC('week', {0})",
    "ARRAY": "(ARRAY_AGG({0}) = ARRAY[{1}, NULL])",
    "CONTAINS": "CONTAINS(ARRAY_AGG({0}), {1})",
    "ELEMENT_AT": "ARRAY_AGG({0})[{1}]",
}
FORMS = [
    *(
        f"{name}({{0}})"
        for name in (*AGGREGATES, *NAVIGATIONS, "ABS", "HOUR", "LENGTH", "-", "NOT ")
    ),
    *(
        OF_OWN_SHAPE.get(name, f"{name}({{0}}, {{1}})")
        for name, each in SCALARS.items()
        if each.most > 1 and name != "POINT"
    ),
    *(f"({{0}} {symbol} {{1}})" for symbol in ("+", "-", "*", "/", "%", "=", "<", "AND", "OR")),
    *("ARRAY_AGG({0} ORDER BY {1})", "LISTAGG({0})", "MAX_BY({0}, {1})", "ANY_VALUE({0})"),
    *("DATE_DIFF('day', {0}, {1})", "({0} IS DISTINCT FROM {1})", "STDDEV({0})", "BOOL_OR({0})"),
    *("(COUNT(DISTINCT {0}) > {1})", "CONCAT_WS({0}, ARRAY_AGG({1}))"),
    *(f"CAST({{0}} AS {to})" for to in ("VARCHAR(3)", "INT", "DECIMAL(3, 1)", "BOOLEAN", "DATE")),
    *("({0} IN ({1}, NULL))", "({0} BETWEEN {1} AND {0})", "IF(on, {0}, {1})", "({0} LIKE '%')"),
]


def accepted(form):
    pairs = list(product(OPERANDS, OPERANDS if "{1}" in form else [""]))
    Random(form).shuffle(pairs)
    for pair in pairs:
        value = form.format(*pair)
        test = (
            "TRUE"
            if form.startswith(("ARRAY_AGG({0} ", "CONCAT_WS({0}, ARR"))
            else f"({value}) IS NULL OR TRUE"
        )
        query = f"MEASURES {value} AS m PATTERN (A B) DEFINE B AS {test}"
        with suppress(InputError):
            yield targets_of(query, extra=DECLARED)


@pytest.mark.parametrize("form", FORMS)
def test_any_mix_of_types_is_refused_or_runs(form):
    heights = [Matcher(each).match(ROWS).height for each in islice(accepted(form), MIXES)]
    assert set(heights) == {1}


def test_a_constant_test_against_a_list_serves_every_row():
    query = "MEASURES 1 IN (1, NULL) AS m PATTERN (A) DEFINE A AS 'a' IN ('a', 'b')"
    assert match(query, ROWS)["m"].to_list() == [True] * 3


@pytest.mark.parametrize(
    "condition",
    [
        " OR ".join(f"x = {n}" for n in range(2000)),
        " AND ".join(f"x <> PREV(x) + {n}" for n in range(5, 500)) + " OR x = 1",
        "CASE " + " ".join(f"WHEN x = {n} THEN TRUE" for n in range(200)) + " END",
        "ABS(" * 55 + "x" + ")" * 55 + " = 1",
        "kind NOT LIKE '" + "_%" * 500 + "' AND x = 1",
    ],
    ids=["many terms", "many terms across rows", "many cases", "deep", "long LIKE"],
)
def test_queries_near_the_size_limits_run(condition):
    assert match(f"PATTERN (A) DEFINE A AS {condition}", ROWS).height == 1
