from random import Random

import pytest

from patternveil.query.parser import parse_expression, parse_query
from patternveil.query.printing import format_expression
from tests.engine.generating import random_query


@pytest.mark.parametrize(
    "text",
    [
        "kind = 'it''s' AND (x > 4 OR y IS NOT NULL)",
        "x - (y - 1) - -2 * (x + y)",
        "-(-x)",
        "NOT (x AND y) AND (x AND y)",
        "(x < 1) = (NOT y)",
        '"two words" > "null" + "case" + "a""b" + date',
        "pos NOT IN AREA 'north' OR x NOT BETWEEN 1 AND 2.5 OR x NOT LIKE 'a!%' ESCAPE '!'",
        "time - TIMESTAMP '2024-05-17 08:30:00' > -90 SECONDS",
        "FINAL COUNT(A.*) + PREV(FINAL FIRST(A.x, 2), 0) + 1E-07",
        "CASE WHEN CLASSIFIER(U) = 'A' THEN TRUE ELSE NULL END",
    ],
)
def test_plain_text_is_printed_as_written(text):
    assert format_expression(parse_expression(text)) == text


def test_generated_expressions_parse_back_to_equal_trees():
    random = Random(2)
    for _ in range(200):
        query = parse_query(random_query(random))
        conditions = [each.condition for each in query.definitions]
        for expression in [*conditions, *(each.expression for each in query.measures)]:
            assert parse_expression(format_expression(expression)) == expression
