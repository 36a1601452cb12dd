import subprocess
import sys

import pytest

from patternveil.errors import InputError
from patternveil.events.areas import Area
from patternveil.events.schema import Category, Number, Schema, Stream, Text
from patternveil.query.syntax import Type
from patternveil.query.targets import Targets

STREAM = '[stream]\ntime = "t"\nsubject = "id"\n'
ONE = '[target.one]\nquery = "PATTERN (A)"\n'


def test_resolution_defaults_to_the_window_and_else_to_the_exact_time():
    targets = Targets.parse(f"""version = 1
        {STREAM}
        [target.windowed]
        query = "PATTERN (A) WITHIN 2 SECONDS DEFINE A AS x > 1 AND id = 'a'"
        [target.counted]
        query = "PATTERN (A) WITHIN 2 EVENTS DEFINE A AS X < y"
        [target.stated]
        query = "PATTERN (A) WITHIN 2 SECONDS"
        resolution = "1m"
        weight = 2
    """)
    assert [(name, each.resolution, each.weight) for name, each in targets.items()] == [
        ("windowed", 2_000_000, 1),
        ("counted", None, 1),
        ("stated", 60_000_000, 2),
    ]
    assert targets.columns == ("x", "y")


def test_one_target_can_settle_a_type_for_another():
    targets = Targets.parse(f"""{STREAM}
        [target.first]
        query = "PATTERN (A B) DEFINE B AS x = A.x"
        [target.second]
        query = "PATTERN (A) DEFINE A AS x > 1"
    """)
    assert targets["first"].query.columns == {"x": Type.NUMBER}


def test_inherits_what_it_does_not_declare():
    attributes = {"kind": Category(values=("Up",)), "x": Number()}
    policy = Schema(Stream(time="t"), attributes, {"here": Area(box=(0, 0, 1, 1))}, closed=True)
    targets = Targets.parse(f'{STREAM}[attributes.X]\ntype = "text"\n{ONE}', inherit=policy)
    assert targets.schema.attributes == {"kind": attributes["kind"], "X": Text()}
    assert targets.schema.areas == policy.areas
    assert not targets.schema.closed


def test_a_policys_bounds_are_accepted_and_ignored():
    number = '[attributes.x]\ntype = "number"\nmin = 0\nmax = 1\nstep = 0.1\n'
    assert Targets.parse(STREAM + number + ONE).schema.attributes == {"x": Number()}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STREAM, "target: missing"),
        (f"version = 2\n{STREAM}{ONE}", "line 1: version"),
        (
            f"{STREAM}{ONE}wieght = 1",
            "line 6: target.one.wieght: unknown key. Did you mean 'weight'",
        ),
        (f"{STREAM}{ONE}max_partial_matches = 0", "target.one.max_partial_matches"),
        (f"{STREAM}{ONE}weight = 0", "target.one.weight"),
        (f'{STREAM}{ONE}resolution = "0s"', "target.one.resolution"),
        (f'{STREAM}[attributes.T]\ntype = "number"\n{ONE}', "attributes.T: is already the time"),
        (f'{STREAM}[attributes.x]\ntype = "float"\n{ONE}', "attributes.x.type: must be one of"),
        (
            f'{STREAM}{ONE}[target.two]\nquery = """\nPATTERN (A)\nDEFINE B AS x > 1\n"""',
            "line 9: target.two.query, line 2, column 8: 'B' is no variable",
        ),
        (
            f'{STREAM}[target.a]\nquery = "MEASURES 1 AS m PATTERN (A)"\n'
            '[target.b]\nquery = "MEASURES t AS m PATTERN (A)"',
            "target.b.query, line 1, column 10: 'm' is a time here and a number in an earlier",
        ),
    ],
)
def test_fault_names_the_file_line_and_key(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        Targets.load(tmp_path / "mine.toml")


def test_reading_targets_loads_neither_the_engine_nor_numba():
    script = f"""
import sys
from patternveil.query import printing, rows, targets
targets.Targets.parse({STREAM + ONE!r})
sys.exit(any(name.startswith(("numba", "patternveil.engine")) for name in sys.modules))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
