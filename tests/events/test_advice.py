import polars as pl
import pytest

from patternveil import (
    InputError,
    Key,
    Policy,
    Protector,
    Targets,
    make_plan,
    match_files,
    write_frames,
)

STREAM = '[stream]\ntime = "at"\nsubject = "who"\nencoding = "cp1252"\n'
QUERY = 'query = "PATTERN (A) DEFINE A AS x > -1"\n'
POLICY = f"""{STREAM}
[attributes]
x = {{type = "number", min = 0, max = 9, step = 0.5}}
[private.any]
epsilon = 1
{QUERY}"""
TARGETS = f"{STREAM}[target.any]\n{QUERY}"


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "in.csv").write_bytes("who;at;x\nZoë;1;1,5\n".encode("cp1252"))
    return tmp_path / "in.csv"


def test_match_refuses_a_decimal_comma_and_names_the_setting(raw):
    with pytest.raises(InputError, match=r'line 2, .* set decimal = ","'):
        list(match_files(Targets.parse(TARGETS), [raw]))


def test_protect_only_reports_it_and_its_release_is_read_as_utf8(raw, tmp_path):
    policy = Policy.parse(POLICY)
    protector = Protector(make_plan(policy), Key(bytes(32)))
    write_frames(protector.protect_files(raw), tmp_path / "out.csv")
    assert 'set decimal = ","' in str(protector.findings[0])
    matches = match_files(Targets.parse(TARGETS, inherit=policy.schema), [tmp_path / "out.csv"])
    assert pl.concat(matches)["subject"].to_list() == ["Zoë"]


@pytest.mark.parametrize(("time", "is_noted"), [("1.70929E+12", True), ("1.7092872e+09", False)])
def test_a_unix_time_that_a_spreadsheet_rounded_is_noted(tmp_path, caplog, time, is_noted):
    (tmp_path / "in.csv").write_text(f"who,at,x\nann,{time},1\n")
    assert pl.concat(match_files(Targets.parse(TARGETS), [tmp_path / "in.csv"])).height == 1
    assert ("rounded by a spreadsheet" in caplog.text) == is_noted
