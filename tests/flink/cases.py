"""Queries that each try one rule or function on Flink."""

AREAS = """
[attributes]
x.type = "number"
row.type = "number"
pos = {type = "location", longitude = "lon", latitude = "lat"}
[areas]
box.box = [1, 0, 3, 2]
polygon.polygon = [[-1, 0], [3, 0], [3, 3], [1.5, 0.5], [0, 3]]
circle = {center = [1, 1], radius = 120000}
blocks.blocks = {bounds = [0, 0, 3, 3], grid = [3, 3], cells = [0, 2, 3, 4, 8]}
"""
_KINDS = "A AS kind = 'a', B AS kind = 'b'"
_ROWS = "MEASURES FIRST(row) AS first_row, row AS last_row"

PATTERNS = {
    "window_includes_its_end": f"{_ROWS} PATTERN (A -> B) WITHIN 1 SECOND DEFINE {_KINDS}",
    "window_of_no_length": f"{_ROWS} PATTERN (A -> B) WITHIN 0 SECONDS DEFINE {_KINDS}",
    "window_under_a_millisecond": f"PATTERN (A B) WITHIN 999 MICROSECONDS DEFINE {_KINDS}",
    "window_of_years": f"PATTERN (A -> B) WITHIN 2000 DAYS DEFINE {_KINDS}",
    "window_of_events": f"{_ROWS} PATTERN (A -> B) WITHIN 3 EVENTS DEFINE {_KINDS}",
    "match_behind_an_endless_attempt": "PATTERN (A -> B) DEFINE B AS x > A.x",
    "first_way_of_a_held_match": "PATTERN (A B+? C) WITHIN 9 SECONDS DEFINE C AS x > A.x",
    "default_skip": f"{_ROWS} PATTERN (A A) DEFINE A AS kind = 'a'",
    "unknown_is_not_forbidden": f"PATTERN (A -> NOT C -> B) DEFINE {_KINDS}, C AS x > 1",
    "forbidden_row_reads_back": f"PATTERN (A -> NOT C -> B) DEFINE {_KINDS}, C AS x > A.x",
    "first_middle_row": f"MEASURES B.row AS m PATTERN (A -> B -> C) DEFINE {_KINDS}, C AS x = 3",
    "later_middle_row": f"{_ROWS} PATTERN (A -> B -> NOT A -> C) DEFINE {_KINDS}, C AS x = 3",
    "greedy_run": f"MEASURES SUM(A.x) AS m PATTERN (A+ B) DEFINE {_KINDS} AND SUM(A.x) > 2",
    "greedy_run_then_gap": f"MEASURES COUNT(A.*) AS m PATTERN (A{{2,}} -> B) DEFINE {_KINDS}",
    "runs_told_apart_by_an_earlier_row": "PATTERN (A B+ C) DEFINE B AS x > A.x, C AS A.x >= x",
    "group_and_exclusion": f"MEASURES A.row AS m PATTERN ((A {{- B -}}){{2}}) DEFINE {_KINDS}",
    "subset": "MEASURES AVG(U.x) AS m PATTERN ((A | B)+ C) SUBSET U = (A, B) "
    f"DEFINE {_KINDS}, C AS kind = 'c'",
    "previous_row": "MEASURES PREV(row) AS m PATTERN (A B{2}) DEFINE B AS x > PREV(x)",
    "long_list": f"PATTERN (A) DEFINE A AS row IN {tuple(range(0, 1800, 2))}",
    "statement": "SELECT word AS said, last_row FROM t MATCH_RECOGNIZE (PARTITION BY word "
    f"ORDER BY time {_ROWS} PATTERN (A B) DEFINE {_KINDS}) AS m;",
    "one_partition": f"PARTITION BY () {_ROWS} PATTERN (A B) DEFINE {_KINDS}",
    "other_partition": f"PARTITION BY word, kind {_ROWS} PATTERN (A B) DEFINE B AS x > A.x",
}

CONDITIONS = [
    *("NOT (x > 1 AND flag)", "NOT (x > 1 OR flag)", "x NOT IN (1, 2)", "NOT x IN (1, NULL)"),
    *("CAST(x AS BOOLEAN)", "BOOL_AND(x > 1)", "BOOL_OR(flag)", "CONTAINS(ARRAY[1, lon], x)"),
    *("x IS DISTINCT FROM lon", "word IS NOT DISTINCT FROM kind"),
    *("x IN (0, 1, 2, 3, 4, 5)", "x NOT BETWEEN 0 AND lon", "flag = (x > 1)", "pos IS NULL"),
    *("word = 'a'", "word = 'a '", "word IN ('a', 'Straße')", "word < 'b'", "word IS NULL"),
    *("word LIKE 'a%'", "word LIKE '_'", "word NOT LIKE '%!%%' ESCAPE '!'", r"word LIKE '%\%'"),
    *("STARTS_WITH(word, kind)", "id = 's1'", "time > TIMESTAMP '2024-03-31 03:00:00'"),
    *(f"pos IN AREA '{name}'" for name in ("box", "polygon", "circle", "blocks")),
]
NUMBERS = [
    *("1 / 2 + x * 0.1 - -x", "x / lon", "x / 3", "x / 0", "ABS(x) + SIGN(x)", "ROUND(x)"),
    *("ROUND(x / 7, 2)", "ROUND(row, -1)", "FLOOR(x) + CEIL(x) * 10 + TRUNCATE(x) * 100"),
    *("SQRT(x)", "EXP(x)", "LN(x)", "LOG10(x) + LOG2(x)", "POWER(x, lon)", "ATAN2(x, lon)"),
    *("SIN(x) + COS(x) + TAN(x)", "ASIN(x) + 2 * ACOS(x) + ATAN(x)", "RADIANS(x) + DEGREES(x)"),
    *("COALESCE(x, lon, 9)", "NULLIF(x, lon)", "GREATEST(x, lon, 1)", "LEAST(x, A.x)"),
    *("LENGTH(word)", "CASE WHEN flag THEN 1 WHEN x > 1 THEN x END", "DISTANCE(pos, A.pos)"),
    *(f"{part}(time)" for part in ("YEAR", "MONTH", "DAY", "WEEKDAY", "HOUR", "MINUTE", "SECOND")),
    *("CAST(x * 51 AS TINYINT)", "CAST(x / 7 AS DECIMAL(2, 2))", "CAST(flag AS DOUBLE)"),
    *("time - A.time", "(time - A.time) / 1 SECOND", "COUNT(x)", "MIN(x * 2)", "SUM(1)"),
    *("COUNT_IF(x > 1)", "CARDINALITY(ARRAY_AGG(x))", "ARRAY[5, lon][x]"),
    *("DATE_DIFF('second', A.time, time)", "TO_UNIXTIME(time)", "LOG(2, x) + PI()"),
]
OTHER_VALUES = [
    *("LOWER(word)", "UPPER(word)", "TRIM(word)", "word || '-' || A.kind", "SUBSTRING(word, 2)"),
    *("SUBSTRING(word, 1, 2)", "CASE WHEN flag THEN 'y' ELSE 'maybe' END", "NULL"),
    *("A.time", "MAX(time) + 1 HOUR", "CONCAT_WS(kind, word, '', NULL, A.word)"),
]
WORDS = [
    *("a", "a ", "a\n", "ab", "b", "Straße", "İΣ", "\u2003x\t", "5%", "a\\b", "x|y", "😀", "😀😀b"),
    *("", "NA", None),
]
# Each could end a literal, a name, a comment or a statement, in SQL or in Flink's Java code.
AWKWARD = [
    "it's",
    "'); DROP TABLE events; --",
    'a "b" \\" \\',
    "`x` /* y */ ${z} $1 {0} %s",
    "\\u0022 \\u000a \\0041",
    "line;\nbreak\r\t\x1b\\0041'",
    "blåbær 雪 😀",
]
