from contextlib import suppress
from random import Random

import pytest

from patternveil.errors import QueryError
from patternveil.query import syntax as s
from patternveil.query.checks import check_query
from patternveil.query.parser import MAX_CHARACTERS, parse_expression, parse_query
from patternveil.query.tokens import cut
from tests.engine.generating import ATTRIBUTES, random_query
from tests.engine.helpers import targets_of

A, B, C = map(s.Variable, "ABC")
X, Y = s.Column("x"), s.Column("y")


@pytest.mark.parametrize(
    ("text", "tree"),
    [
        ("A B | C", s.Alternation((s.Concatenation((A, B)), C))),
        ("A B -> C | A", s.Alternation((s.FollowedBy((s.Concatenation((A, B)), C)), A))),
        ("A->NOT C->B", s.FollowedBy((A, s.Absence(C), B))),
        ("A*->B", s.FollowedBy((s.Repetition(A, 0, None), B))),
        ("A+?", s.Repetition(A, 1, None, greedy=False)),
        ("A??", s.Repetition(A, 0, 1, greedy=False)),
        ("A{3}", s.Repetition(A, 3, 3)),
        ("A{,3}?", s.Repetition(A, 0, 3, greedy=False)),
        ("A{,}", s.Repetition(A, 0, None)),
        ("^{-A-}$", s.Concatenation((s.Anchor("^"), s.Exclusion(A), s.Anchor("$")))),
        ("permute(A, B C)", s.Permutation((A, s.Concatenation((B, C))))),
        ("() /* nothing */ -- at all\n", s.Concatenation(())),
        ("permute LAST", s.Concatenation((s.Variable("permute"), s.Variable("LAST")))),
    ],
)
def test_pattern(text, tree):
    assert parse_query(f"PATTERN ({text})").pattern == tree


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("x + y * 2 - 1", "(x + (y * 2)) - 1"),
        ("NOT x = 1 AND y = 2 OR x = 3", "((NOT (x = 1)) AND (y = 2)) OR (x = 3)"),
        ("x BETWEEN 1 AND 2 AND y", "(x BETWEEN 1 AND 2) AND y"),
        ("x != 1", "x <> 1"),
        ("x NOT IN (1)", "NOT (x IN (1))"),
        ("x IS NOT NULL", "NOT (x IS NULL)"),
        ("CASE x WHEN 1 THEN y END", "CASE WHEN x = 1 THEN y ELSE NULL END"),
        ("IF(x, 1, 2)", "CASE WHEN x THEN 1 ELSE 2 END"),
        ("x || y", "concat(x, y)"),
        ("MOD(x, 2)", "x % 2"),
        ("EXTRACT(HOUR FROM x)", "HOUR(x)"),
        ("INTERVAL '1.5' MINUTE", "90 seconds"),
        ("RUNNING LAST(x, 0)", "LAST(x)"),
        ("PREV(x, 1)", "PREV(x)"),
        ("COUNT()", "COUNT(*)"),
        ('"x"', "`x`"),
    ],
)
def test_spellings_of_one_expression(text, same):
    assert parse_expression(text) == parse_expression(same)


def test_true_is_not_the_number_one():
    assert parse_expression("TRUE") != parse_expression("1")


def test_quotes_are_doubled_inside_quotes():
    expected = s.Comparison("=", s.Column('a"b'), s.Literal("it's"))
    assert parse_expression("\"a\"\"b\" = 'it''s'") == expected


@pytest.mark.parametrize(
    "name",
    [
        *("date", "timestamp", "value", "time", "hour", "end", "count", "interval", "final"),
        *("running", "case", "area", "order", "row", "pattern", "first", "extract", "größe"),
    ],
)
def test_column_named_like_a_keyword(name):
    query = parse_query(
        f"PARTITION BY {name} MEASURES {name} AS {name} PATTERN (A) "
        f"DEFINE A AS {name} IN (1, {name}) AND CASE WHEN A.{name} > 1 THEN TRUE END OR 1 < {name}"
    )
    assert [node.name for node in s.walk(query) if isinstance(node, s.Column)] == [name] * 6


def test_clauses_in_any_order_with_or_without_the_wrapper():
    standard = parse_query(
        "MATCH_RECOGNIZE (PARTITION BY x ORDER BY t ASC MEASURES y AS m ALL ROWS PER MATCH SHOW "
        "EMPTY MATCHES AFTER MATCH SKIP TO LAST B PATTERN (A B) WITHIN INTERVAL '10' MINUTE "
        "WITHIN 20 EVENTS SUBSET U = (A, B) DEFINE A AS y)"
    )
    assert standard == s.Query(
        s.Concatenation((A, B)),
        (s.Definition("A", Y),),
        (s.Measure("m", Y),),
        (s.Subset("U", (A, B)),),
        (X,),
        (s.SortKey(s.Column("t")),),
        s.Rows.ALL,
        s.Skip(s.SkipTo.LAST, "B"),
        600_000_000,
        20,
    )
    assert standard == parse_query(
        "pattern (A B) define A as y within 20 rows within 10m measures y as m subset U = (A, B) "
        "after match skip to B all rows per match order by t partition by (x)"
    )


def test_nodes_know_their_place():
    query = parse_query("PATTERN (A)\nDEFINE A AS 'two\nlines' = x")
    (column,) = (node for node in s.walk(query) if isinstance(node, s.Column))
    assert (column.line, column.column) == (3, 10)


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        ("", (1, 1), "ends too soon"),
        ("DEFINE A AS x", (1, 1), "has no PATTERN"),
        ("PATERN (A)", (1, 1), "Did you mean PATTERN?"),
        ("PATTERN (A B", (1, 13), "A ')' is missing"),
        ("PATTERN (A))", (1, 12), "closes nothing"),
        ("PATTERN (A ->)", (1, 14), "Expected a pattern variable"),
        ("PATTERN (A NOT C B)", (1, 12), "stands between arrows"),
        ("PATTERN (A -> NOT C+ -> B)", (1, 20), "NOT takes one variable"),
        ("PATTERN (A OR B)", (1, 12), "write A | B for either"),
        ("PATTERN (A{3,2})", (1, 11), "upper bound"),
        ("PATTERN (A{0})", (1, 11), "upper bound"),
        ("PATTERN (A{1.5})", (1, 12), "whole number"),
        ("PATTERN (A) PATTERN (B)", (1, 13), "appears twice"),
        ("PATTERN (A) WITHIN 10", (1, 22), "a unit such as MINUTES"),
        ("PATTERN (A) WITHIN 2 MONTHS", (1, 22), "a unit such as MINUTES"),
        ("PATTERN (A) WITHIN 0 EVENTS", (1, 13), "at least 1 event"),
        ("PATTERN (A) WITHIN INTERVAL '-1' DAY", (1, 20), "negative"),
        ("PATTERN (A) WITHIN 9999999 DAYS", (1, 20), "1,000 years"),
        ("PATTERN (A B)\nDEFINE A AS x > 1\n  B AS y", (3, 3), "Put a comma before it"),
        ("PATTERN (A) DEFINE A AS x == 1", (1, 28), "single ="),
        ("PATTERN (A) DEFINE A AS 1 < x < 3", (1, 31), "cannot be chained"),
        ("PATTERN (A, B)", (1, 11), "not commas"),
        ("PATTERN (A) DEFINE A AS x = \u2018a\u2019", (1, 29), "curly quote"),
        ("PATTERN (A) DEFINE A AS x && y", (1, 27), "Write AND"),
        ("PATTERN (A) DEFINE A AS x = 'a", (1, 29), "never ends"),
        ("PATTERN (A) /* x", (1, 13), "comment never ends"),
        ("PATTERN (A) DEFINE A AS x >", (1, 28), "Expected a value"),
        ("PATTERN (A) DEFINE A AS 1e999 > x", (1, 25), "too large"),
        ("PATTERN (A) DEFINE A AS PREV(x, -1)", (1, 25), "whole n from 0"),
        ("PATTERN (A) DEFINE A AS PREV(x, y)", (1, 25), "whole n from 0"),
        ("PATTERN (A) DEFINE A AS MAX(x, y)", (1, 25), "use GREATEST"),
        ("PATTERN (A) DEFINE A AS SUM(*)", (1, 25), "only COUNT takes *"),
        ("PATTERN (A) DEFINE A AS FINAL PREV(x)", (1, 25), "goes only before"),
        ("PATTERN (A) DEFINE A AS MATCH_NUMBER(x)", (1, 25), "Write MATCH_NUMBER()"),
        ("WITH 5 MINUTES PATTERN (A)", (1, 1), "Did you mean WITHIN"),
        ("PATTERN (A); PATTERN (B)", (1, 12), "can only end the query"),
        ("SELECT", (1, 1), "write SELECT ... FROM"),
        ("SELECT * FROM t", (1, 16), "expected MATCH_RECOGNIZE"),
        ("SELECT *, x FROM t MATCH_RECOGNIZE (PATTERN (A))", (1, 8), "* must stand alone"),
        ("SELECT t.x FROM t MATCH_RECOGNIZE (PATTERN (A)) m", (1, 8), "does not name the result"),
        ("SELECT x FROM t MATCH_RECOGNIZE (PATTERN (A)", (1, 45), "')' is missing"),
        ("ORDER BY t NULLS PATTERN (A)", (1, 18), "Expected FIRST or LAST"),
    ],
)
def test_error_says_where_and_how_to_mend(text, place, cause):
    with pytest.raises(QueryError) as caught:
        parse_query(text)
    assert cause in caught.value.cause
    assert (caught.value.line, caught.value.column) == place


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("subqueries", "SELECT * FROM (SELECT * FROM t) MATCH_RECOGNIZE (PATTERN (A))"),
        ("subqueries", "SELECT (SELECT 1) FROM t MATCH_RECOGNIZE (PATTERN (A))"),
        ("subqueries", "PATTERN (A) DEFINE A AS EXISTS (SELECT * FROM t)"),
        ("WITH names a subquery", "WITH t AS (SELECT 1) SELECT * FROM t"),
        ("joins", "SELECT * FROM t LEFT JOIN u ON x = y MATCH_RECOGNIZE (PATTERN (A))"),
        ("joins", "SELECT a + 1 FROM t MATCH_RECOGNIZE (PATTERN (A)) m, u"),
        ("WHERE", "SELECT * FROM t MATCH_RECOGNIZE (PATTERN (A)) WHERE x"),
        ("ORDER BY", "SELECT * FROM t MATCH_RECOGNIZE (PATTERN (A)) AS m ORDER BY x;"),
        ("expressions", "SELECT a, ABS(b) FROM t MATCH_RECOGNIZE (PATTERN (A))"),
        ("DISTINCT", "SELECT DISTINCT a FROM t MATCH_RECOGNIZE (PATTERN (A))"),
        ("subqueries", "PATTERN (A) DEFINE A AS x IN (SELECT 1)"),
        ("OVERFLOW", "MEASURES LISTAGG(x, ',' ON OVERFLOW TRUNCATE) AS n PATTERN (A)"),
        ("Lambdas", "PATTERN (A) DEFINE A AS ANY_MATCH(ARRAY_AGG(x), v -> v > 1)"),
        ("unit", "PATTERN (A) DEFINE A AS DATE_DIFF('month', PREV(t), t) > 1"),
        ("FROM", "PATTERN (A) DEFINE A AS TRIM('a' FROM x) = ''"),
        ("OVER", "MEASURES SUM(x) OVER () AS n PATTERN (A)"),
        ("FILTER", "MEASURES SUM(x) FILTER (WHERE y) AS n PATTERN (A)"),
        ("WHERE", "PATTERN (A) WHERE x"),
        ("SEEK", "SEEK PATTERN (A)"),
        ("INITIAL", "INITIAL PATTERN (A)"),
        ("ILIKE", "PATTERN (A) DEFINE A AS x ILIKE 'a'"),
    ],
)
def test_unsupported_syntax_is_refused_by_name(name, text):
    with pytest.raises(QueryError, match=f"{name}.*not supported"):
        parse_query(text)


@pytest.mark.parametrize(
    "name", ["cast", "try_cast", "distinct", "desc", "nulls", "group", "select", "with", "listagg"]
)
def test_a_name_like_a_word_of_statements_is_still_a_name(name):
    uses = ["COUNT(@)", "SUM(@ - 1)", "SUM(@ % 2)", "MAX(@ NOT IN (1))", "COUNT(@.*)", "ABS(@.@)"]
    text = f"ORDER BY @ MEASURES {' + '.join(uses)} AS @ PATTERN (@ (@)) DEFINE @ AS @"
    assert parse_query(text.replace("@", name)) == parse_query(text.replace("@", f'"{name}"'))


def test_a_column_named_like_unsupported_syntax_is_not_blamed():
    with pytest.raises(QueryError, match="single ="):
        parse_expression("filter == 1")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x" * (MAX_CHARACTERS + 1), "at most 100,000 characters"),
        ("ABS(" * 5000 + "x" + ")" * 5000, "levels deep"),
        ("NOT " * 5000 + "x", "levels deep"),
        ("x" + " + x" * 5000, "levels deep"),
        ("NULLIF(" * 30 + "x" + ", 1)" * 30, "terms"),
        ("CASE " * 30 + "x" + " WHEN 1 THEN 1 WHEN 2 THEN 2 END" * 30, "terms"),
        ("CASE" + " WHEN x THEN 1" * 201 + " END", "at most 200 WHENs"),
    ],
    ids=range(7),
)
def test_huge_expression_is_refused(text, cause):
    with pytest.raises(QueryError, match=cause):
        parse_expression(text)


def test_long_lists_and_idle_brackets_are_no_nesting():
    assert len(parse_expression(" OR ".join(["x"] * 3000)).operands) == 3000
    assert parse_expression("(" * 3000 + "x" + ")" * 3000) == X


def test_mangled_queries_give_query_errors_and_nothing_else():
    random = Random(1)
    schema = targets_of("PATTERN (A)", extra=ATTRIBUTES).schema
    queries = [random_query(random) for _ in range(60)]
    odd = [
        "'",
        '""',
        "''",
        "\0",
        "٣",
        "1e400",
        "9" * 5000,
        "NULL",
        "POINT(x, y)",
        "ß",
        "\ud800",
        "/*",
    ]
    vocabulary = [*odd * 20, *(piece.text for query in queries for piece in cut(query))]
    accepted = 0
    for _ in range(2500):
        words = random.choice(queries).replace("(", " ( ").replace(")", " ) ").split()
        for _ in range(random.randint(1, 2)):
            at = random.randrange(len(words))
            words[at : at + random.randint(0, 1)] = random.choices(
                vocabulary, k=random.randint(0, 1)
            )
        with suppress(QueryError):
            check_query(parse_query(" ".join(words)), schema)
            accepted += 1
    assert 100 < accepted < 2000
