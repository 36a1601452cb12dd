"""Exported scripts on a real Flink. One session serves all, and each job runs many targets."""

import shutil
from random import Random

import polars as pl
import pytest

from benchmarks.sessions import installed_flink, session
from patternveil import Targets
from patternveil.events.reading import read_events
from tests.flink import cases, generating
from tests.flink.running import Comparison, targets_of


@pytest.fixture(scope="module")
def compare(lacking, tmp_path_factory):
    python = installed_flink()
    if not python or not all(map(shutil.which, ("java", "ip", "unshare"))):
        lacking("Flink, Java or iproute2 is absent. Run .ci/flink")
    # The jobs are too short to repay Java's optimising compiler.
    quick_start = {"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"}
    with session(python, "flink.py", patience=600, variables=quick_start) as ask:
        yield lambda *inputs, **options: Comparison(
            ask, tmp_path_factory.mktemp("flink"), *inputs, **options
        )


@pytest.fixture(scope="module")
def events():
    random = Random(1)
    frame = generating.random_events(random)
    places = [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, -1.0, None]
    choices = {"word": cases.WORDS, "lon": places, "lat": places}
    return frame.with_columns(
        pl.Series(name, random.choices(values, k=frame.height)) for name, values in choices.items()
    )


def with_cases(queries):
    return targets_of(queries, cases.AREAS, 'timezone = "Europe/Oslo"\nmissing = ["NA"]')


def test_sepsis(compare, shared):
    targets = Targets.load(shared / "examples/sepsis/targets.toml")
    log = read_events([shared / "data/sepsis/sepsis.csv"], targets.stream, targets.columns)
    events = pl.concat(log).select(*targets.stream.key_columns, *targets.columns)
    typed = events.cast(dict.fromkeys(("leucocytes", "lacticacid"), pl.Float64))
    compared = compare(targets, typed.sort("timestamp", maintain_order=True))
    for name in targets:
        assert compared.ours[name].total() > 50
        compared.check(name)


@pytest.fixture(scope="module")
def patterns(compare, events):
    return compare(with_cases(cases.PATTERNS), events)


@pytest.mark.parametrize("rule", cases.PATTERNS)
def test_pattern_rule(patterns, rule):
    assert patterns.ours[rule]
    patterns.check(rule)


def test_the_comparison_notices_a_window_that_leaves_out_its_end(compare, events):
    targets = with_cases({"window": cases.PATTERNS["window_includes_its_end"]})
    compared = compare(targets, events, edit=lambda sql: sql.replace(":01.001", ":01.000"))
    with pytest.raises(AssertionError):
        compared.check("window")


def test_expressions(compare, events):
    """All are measures, which tell NULL from FALSE. Flink compiles DEFINE in another way."""
    expressions = [*cases.CONDITIONS, *cases.NUMBERS, *cases.OTHER_VALUES]
    measures = ", ".join(f"{each} AS m{at}" for at, each in enumerate(expressions))
    queries = [f"PATTERN (A) DEFINE A AS {each}" for each in cases.CONDITIONS]
    targets = with_cases([*queries, f"MEASURES {measures} PATTERN (A B)"])
    compare(targets, events).check(*targets)


def test_users_text_stays_text(compare, events):
    """As a target's name, a literal, a subject, and the name of a column, variable and measure."""
    texts = pl.Series(cases.AWKWARD * 3)
    frame, queries = events.head(len(texts)).with_columns(id=texts, word=texts), {}
    for text in cases.AWKWARD:
        literal = "'" + text.replace("'", "''") + "'"
        column = text if text.isprintable() else "row"
        name = '"' + column.replace('"', '""') + '"'
        frame = frame.with_columns(pl.col("row").alias(column))
        queries[text] = (
            f"MEASURES {literal} AS said, SUM({name}.{name}) AS {name} PATTERN ({name} B) "
            f"DEFINE {name} AS word = {literal} AND id = {literal}, B AS {name}.{name} >= 0"
        )
    compared = compare(with_cases(queries), frame)
    assert all(compared.ours[text] for text in queries)
    compared.check(*queries)


def test_generated_queries(compare, events):
    queries = generating.exportable_queries(Random(0), 40, events)
    compare(with_cases(queries), events).check(*queries)
