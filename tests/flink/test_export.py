"""What is exported and what is refused, and the command. None of this needs Flink."""

import subprocess
import sys
from itertools import combinations
from random import Random

import polars as pl
import pytest

from patternveil.query.flink.exclusion import exclude_each_other
from patternveil.query.flink.script import to_flink
from patternveil.query.rows import to_polars
from tests.flink.cases import AWKWARD
from tests.flink.running import targets_of

KINDS = "DEFINE A AS kind = 'a', B AS kind = 'b'"
REFUSED = {
    "ALL ROWS PER MATCH PATTERN (A)": "no ALL ROWS PER MATCH",
    "PATTERN (PERMUTE(A, B))": "no PERMUTE",
    "PATTERN (A B | C)": "no alternation",
    "PATTERN ((A B)+ C)": "group only a fixed number",
    "PATTERN ((A B){51})": "more than 100 steps",
    "PATTERN (^ A)": "no anchor ^",
    "PATTERN (A*? B?)": "no empty matches",
    f"PATTERN (A B+) {KINDS}": "ends in a greedy quantifier on B",
    f"PATTERN (A B+ C??) {KINDS}": "ends in a greedy quantifier on B",
    f"PATTERN (A -> NOT B) WITHIN 1 HOUR {KINDS}": "fires at a deadline",
    "PATTERN (A+ B) DEFINE A AS x > 1, B AS x > 2": "greedy A may have to give rows back",
    f"PATTERN (A+ B? C) {KINDS}": "greedy A may have to give rows back",
    f"PATTERN (A+ -> B) {KINDS} AND x > A.x": "greedy A may have to give rows back",
    "PATTERN (A+ B) DEFINE A AS x > LAST(A.x, 1), B AS x <= LAST(A.x, 1)": "give rows back",
    "PATTERN (A -> B -> C) DEFINE C AS x > B.x": "a condition looks back",
    "PATTERN (A -> B C) DEFINE B AS x > A.x": "a condition looks back",
    "PATTERN (A+? B) DEFINE B AS SUM(A.x) > 9": "a condition looks back",
    "MEASURES B.x AS m PATTERN (A -> B -> NOT N -> C)": "the output depends on it",
    "AFTER MATCH SKIP TO B PATTERN (A -> B -> NOT N -> C)": "the output depends on it",
    "MEASURES SUM(A.x) AS m PATTERN (A B A)": "reads the rows of A",
    "MEASURES A.x AS m PATTERN ((A | B) C)": "reads the rows of A",
    "PATTERN (A -> NOT N -> B) DEFINE N AS SUM(N.x) > 1": "reads the rows of N",
    "PATTERN (A) DEFINE A AS x > PREV(x)": "PREV only",
    "PATTERN (A+? A) DEFINE A AS x > PREV(x)": "PREV only",
    "PATTERN (A B) DEFINE A AS x > NEXT(x)": "no NEXT",
    "AFTER MATCH SKIP TO FIRST A PATTERN (A B)": "can find no row or the match's first",
    "AFTER MATCH SKIP TO B PATTERN (A B*? C)": "can find no row or the match's first",
    "MEASURES MATCH_NUMBER() AS m PATTERN (A)": "no MATCH_NUMBER()",
    "MEASURES CLASSIFIER() AS m PATTERN (A)": "no CLASSIFIER()",
    "MEASURES ARRAY_AGG(x) AS list PATTERN (A)": "ARRAY_AGG is not known to agree",
    "MEASURES LISTAGG(kind) AS m PATTERN (A)": "LISTAGG is not known to agree",
    "MEASURES ARRAY[x] AS m PATTERN (A)": "ARRAY is not known to agree",
    "PATTERN (A) DEFINE A AS REGEXP_LIKE(w, 'a')": "REGEXP_LIKE is not known to agree",
    "PATTERN (A) DEFINE A AS WEEK(time) = 1": "WEEK is not known to agree",
    "MEASURES DATE_TRUNC('day', time) AS m PATTERN (A)": "DATE_TRUNC is not known to agree",
    "PATTERN (A) DEFINE A AS ARRAY_AGG(x) = ARRAY[1]": "ARRAY_AGG is not known to agree",
    "PATTERN (A) DEFINE A AS CONTAINS(ARRAY_AGG(x), 1)": "ARRAY_AGG is not known to agree",
    "PATTERN (A) DEFINE A AS STDDEV(x) > 1": "VAR_SAMP is not known to agree",
    "PATTERN (A) DEFINE A AS MAX_BY(x, x) > 1": "MAX_BY is not known to agree",
    "PATTERN (A) DEFINE A AS COUNT(DISTINCT x) > 1": "COUNT(DISTINCT ...) is not known",
    "PATTERN (A) DEFINE A AS CAST(x AS VARCHAR) = '1'": "Flink's CAST",
    "ORDER BY time, x PATTERN (A)": "may break ties otherwise",
    "ORDER BY time DESC PATTERN (A)": "must begin with the time",
    "MEASURES time + 1 MICROSECOND AS m PATTERN (A)": "whole milliseconds",
    "MEASURES time + x * 1 SECOND AS m PATTERN (A)": "whole milliseconds",
    "MEASURES ROUND(x, y) AS m PATTERN (A)": "ROUND agrees only for constants",
    "MEASURES SUBSTRING(w, -1) AS m PATTERN (A)": "SUBSTRING agrees only for constants",
    "MEASURES MAX(id) AS m PATTERN (A)": "only against a constant",
    "PATTERN (A) DEFINE A AS w < '😀'": "only against a constant",
    "PATTERN (A) DEFINE A AS (x > 1) < (x > 2)": "conditions in order",
    "PATTERN (A) DEFINE A AS x % 2 = 1": "remainder",
    f"PATTERN (A) DEFINE A AS {'ROUND(' * 12}x{')' * 12} = 1": "20,000 characters",
    "PARTITION BY x PATTERN (A) DEFINE A AS x > 1": "PARTITION BY 'x' is not text",
    'PATTERN (A) DEFINE A AS "a\tb" > 1': "cannot quote the name",
}


@pytest.mark.parametrize("query", REFUSED)
def test_a_target_is_refused_with_its_reason_and_the_others_are_kept(query):
    script = to_flink(targets_of({"odd": query, "plain": "PATTERN (A)"}))
    assert list(script.refusals) == ["odd"]
    assert REFUSED[query] in script.refusals["odd"]
    assert "'plain'" in str(script)
    assert "'odd'" not in str(script)


def test_conditions_said_to_exclude_each_other_share_no_row():
    random = Random(0)
    values = [None, *(half / 2 for half in range(-1, 6))]
    rows = pl.DataFrame({"x": values}).join(pl.DataFrame({"y": values}), how="cross")

    def condition(depth):
        if depth and random.random() < 0.6:
            form = random.choice(["({} AND {})", "({} OR {})", "NOT ({})"])
            return form.format(condition(depth - 1), condition(depth - 1))
        form = random.choice(["x {} {}", "{1} {0} x", "x IN ({1}, 2)", "x BETWEEN {1} AND 1"])
        symbol = random.choice(["<", "<=", "=", "<>", ">=", ">"])
        return "x IS NULL" if random.random() < 0.1 else form.format(symbol, random.choice("012y"))

    defined = {f"V{at}": condition(2) for at in range(50)}
    definitions = ", ".join(f"{name} AS {each}" for name, each in defined.items())
    targets = targets_of({"t": f"PATTERN ({' '.join(defined)}) DEFINE {definitions}"})
    query = targets["t"].query
    fits = rows.with_columns(
        to_polars(each, query.schema).alias(name) for name, each in query.conditions.items()
    )
    proved = [pair for pair in combinations(defined, 2) if exclude_each_other(query, *pair)]
    assert len(proved) > 100
    for one, other in proved:
        assert not (fits[one] & fits[other]).any(), (defined[one], defined[other])


def test_text_adds_no_line_and_no_control_character_to_the_script():
    plain = str(to_flink(targets_of({"t": "PATTERN (A) DEFINE A AS w = 'x'"})))
    for text in AWKWARD:
        literal = text.replace("'", "''")
        script = str(to_flink(targets_of({text: f"PATTERN (A) DEFINE A AS w = '{literal}'"})))
        assert script.count("\n") == plain.count("\n")
        assert script.isascii()
        assert script.replace("\n", "").isprintable()


@pytest.fixture
def export(tmp_path):
    def run(queries, *options):
        tables = (f'target.{name}.query = "{query}"' for name, query in queries.items())
        (tmp_path / "t.toml").write_text("\n".join(['stream.time = "time"', *tables]))
        command = [sys.executable, "-m", "patternveil", "export", "t.toml", "--to", "flink-sql"]
        return subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True)

    return run


def test_the_script_goes_to_standard_output(export):
    done = export({"good": "PATTERN (A)"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "MATCH_RECOGNIZE" in done.stdout


def test_status_1_says_that_the_script_lacks_a_target(export, tmp_path):
    done = export({"good": "PATTERN (A)", "bad": "PATTERN (A+)"}, "-o", "out.sql")
    assert (done.returncode, done.stdout) == (1, "")
    assert "t.toml: target 'bad' is left out: the pattern ends in a greedy" in done.stderr
    assert "'good'" in (tmp_path / "out.sql").read_text()


def test_status_2_and_no_script_when_every_target_is_refused(export, tmp_path):
    (tmp_path / "out.sql").write_text("earlier")
    done = export({"bad": "PATTERN (A+)"}, "-o", "out.sql")
    assert done.returncode == 2
    assert "target 'bad'" in done.stderr
    assert (tmp_path / "out.sql").read_text() == "earlier"


def test_the_targets_file_is_never_overwritten(export):
    done = export({"good": "PATTERN (A)"}, "-o", "t.toml")
    assert done.returncode == 2
    assert "an input too" in done.stderr
