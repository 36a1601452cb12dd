import pytest

from patternveil import InputError, Policy
from tests.policies import WARD


def line_of(text, policy):
    return policy[: policy.index(text)].count("\n") + 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "epsilon = 2.0",
            "epsilom = 2.0",
            "private.shock.epsilom: unknown key. Did you mean 'epsilon'",
        ),
        (
            "epsilon = 2.0",
            "epsilon = -1",
            "private.shock.epsilon: must be greater than or equal to 0",
        ),
        ("epsilon = 2.0", "epsilon = nan", "private.shock.epsilon: must be a finite number"),
        ("epsilon = 2.0", "epsilon = true", "private.shock.epsilon: must be a valid number"),
        ('type = "text"', 'type = "string"', "attributes.note.type: must be one of 'number'"),
        ("max = 10", "max = 0", "attributes.level.max: must be above min"),
        ("step = 0.5", "cover = [[4.2, 10]]\nstep = 0.5", "cover: 4.2 lies between two steps"),
        ("step = 0.5", "step = 3", "attributes.level.step: must divide"),
        ("step = 0.5", "step = 1e-9", "attributes.level.step: gives more than a million"),
        ('slot = "10s"', 'slot = "soon"', "attributes.kind.slot: 'soon' is not a duration"),
        ('kinds = ["icu", "psych"]', 'kinds = ["icy"]', "kinds: 'icy' is not among .* mean 'icu'"),
        ('["a", "b", "c", "d", "e"]', '["a", " A"]', "values: ' A' is empty or repeats"),
        ('[["a", "b"], ["c", "d"]]', '[["a", "b"], ["b", "c"]]', "cover: a value lies in two"),
        ('[["a", "b"], ["c", "d"]]', '[["a", "b"], ["c"]]', "cover: group 2 has fewer than two"),
        (
            'cover = ["west"]',
            'cover = ["wets"]',
            "there is no \\[areas.wets\\]. Did you mean 'west'",
        ),
        ("bounds = [0, 0, 4, 4]", "bounds = [4, 0, 0, 4]", "bounds: must be \\[west, south"),
        ('missing = ["NA"]', 'timezone = "Mars"', "stream.timezone: 'Mars' is no time zone"),
        (
            "kind = 'lab' AND",
            "kind = 'labb' AND",
            "line 2, column 20: 'labb' is no value of 'kind'",
        ),
        ("age > 60 AND level", "age > 60 AND levle", "column 38: 'levle' is no declared column"),
        ("AREA 'clinic'", "AREA 'clinik'", "'clinik' is no area"),
    ],
)
def test_a_fault_is_reported_at_its_line(old, new, message):
    policy = WARD.replace(old, new)
    with pytest.raises(InputError, match=f"^ward.toml, line {line_of(new, policy)}: .*{message}"):
        Policy.parse(policy, "ward.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("step = 0.5", "", "attributes.level: a number that gets noise needs min, max and step"),
        ("grid = [4, 4]", "", "attributes.place: a location that gets noise needs bounds and grid"),
        ('slot = "10s"', "", "attributes.kind.slot: missing"),
        ('protect = "presence"', "", 'attributes.kind.kinds: needs protect = "presence"'),
        ("age > 60", "note = 'x'", "attributes.note: .* text cannot be protected"),
        ('longitude = "lon"', 'longitude = "level"', "'level' is already"),
        ('time = "at"', "", "stream.time: missing"),
        ('missing = ["NA"]', 'missing = ["a"]', "'a' is also under missing"),
        ("[stream]", "version = 2\n[stream]", "version: must be 1"),
        ("[stream]", "[stream", "line 2: not valid TOML"),
    ],
)
def test_a_fault_names_its_key_and_its_mend(old, new, message):
    with pytest.raises(InputError, match=message):
        Policy.parse(WARD.replace(old, new))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_policy_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "p.toml").write_bytes(WARD.replace("\n", "\r\n").encode(encoding))
    assert Policy.load(tmp_path / "p.toml") == Policy.parse(WARD)


def test_patterns_share_a_channel_whatever_the_order_of_their_terms():
    first = "PATTERN (A) DEFINE A AS age > 60 AND kind = 'round' AND level > 1"
    second = "PATTERN (B) DEFINE B AS B.kind = 'ROUND' AND level < 1 AND age > 60"
    head = WARD.partition("[private.")[0]
    private = '[private.{}]\nepsilon = 1\nquery = "{}"\n'
    policy = Policy.parse(head + private.format("a", first) + private.format("b", second))
    assert policy.counts("a") == policy.counts("b") == ((1, 0, 0),)
