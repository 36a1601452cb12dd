import re
from datetime import UTC, date, datetime

import polars as pl
import pytest

from patternveil import InputError
from patternveil.events.durations import from_micros, parse_duration, to_micros
from patternveil.events.frames import as_events
from patternveil.events.schema import Stream
from patternveil.events.times import as_instants, parse_instant

TEN = to_micros(datetime(2024, 3, 1, 10, tzinfo=UTC))
SPELLINGS = [
    "2024-03-01T10:00:00Z",
    "2024-03-01 10:00:00",
    " 2024-03-01T10:00:00.000000 ",
    "2024-03-01T11:00:00+01:00",
    "2024-03-01 05:00:00-0500",
    "2024-03-01 10:00",
    "2024-03-01 10:00:00 UTC",
    "2024/03/01 10:00:00",
    *(str(TEN * 1000 // unit) for unit in (10**9, 10**6, 10**3, 1)),
]


def both_ways(cell, **settings):
    stream = Stream(time="at", **settings)
    single = parse_instant(cell, stream)
    assert as_instants(pl.Series([cell]), stream).to_physical().to_list() == [single]
    return single


@pytest.mark.parametrize("cell", [*SPELLINGS, TEN // 10**6, TEN / 1e6, datetime(2024, 3, 1, 10)])
def test_spellings_of_one_instant(cell):
    assert both_ways(cell) == TEN


@pytest.mark.parametrize("cells", [SPELLINGS, SPELLINGS[::-1]])
def test_no_row_changes_the_meaning_of_another(cells):
    instants = as_instants(pl.Series(["junk", *cells]), Stream(time="at")).to_physical()
    assert instants.to_list() == [None, *[TEN] * len(cells)]


@pytest.mark.parametrize(
    ("cell", "settings", "expected"),
    [
        ("2024-03-01 11:00:00", {"timezone": "Europe/Oslo"}, TEN),
        ("2024-03-01T10:00:00Z", {"timezone": "Europe/Oslo"}, TEN),
        ("01/03/2024 10:00", {"time_format": "%d/%m/%Y %H:%M"}, TEN),
        ("2024-03-01T10:00:00Z", {"time_format": "%d/%m/%Y %H:%M"}, TEN),
        ("1500", {"time_format": "epoch_ms"}, 1_500_000),
        ("1/3/2024 10:00:00.5", {"time_format": "%d/%m/%Y %H:%M:%S.%f"}, TEN + 500_000),
        ("45352.4166666667", {"time_format": "excel"}, TEN),
        (45352.5, {"time_format": "excel", "timezone": "Europe/Helsinki"}, TEN),
        (202403011000, {"time_format": "%Y%m%d%H%M"}, TEN),
        (20240301, {"time_format": "epoch_s"}, 20240301 * 10**6),
        (20241301, {}, 20241301 * 10**6),
        (date(1970, 1, 2), {}, parse_duration("1d")),
    ],
)
def test_stream_settings(cell, settings, expected):
    assert both_ways(cell, **settings) == expected


def test_a_repeated_hour_needs_a_setting():
    with pytest.raises(InputError, match="repeated_hour"):
        both_ways("2024-10-27 02:30:00", timezone="Europe/Oslo")
    first, second = (
        both_ways("2024-10-27 02:30:00", timezone="Europe/Oslo", repeated_hour=choice)
        for choice in ("earliest", "latest")
    )
    assert second - first == parse_duration("1h")


def test_a_skipped_hour_is_explained():
    with pytest.raises(InputError, match=r"does not exist in Europe/Oslo.*Etc/GMT-1"):
        both_ways("2024-03-31 02:30:00", timezone="Europe/Oslo", repeated_hour="latest")


@pytest.mark.parametrize(
    ("cell", "formats"),
    [
        ("01/03/2024 10:00", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"]),
        ("31.03.2024 10:00:00", ["%d.%m.%Y %H:%M:%S"]),
        ("3/31/2024 1:00:00 PM", ["%m/%d/%Y %I:%M:%S %p"]),
        ("31/Mar/2024:10:00:00 +0100", ["%d/%B/%Y:%H:%M:%S %z"]),
        ("March 1, 2024", ["%B %d, %Y"]),
        ("2024-03-01 10:00:00,123", ["%Y-%m-%d %H:%M:%S,%3f"]),
        ("20240301T100000Z", ["%Y%m%dT%H%M%SZ"]),
        ("20240301", ["%Y%m%d"]),
        (20240301, ["%Y%m%d"]),
        ("202403011000", ["%Y%m%d%H%M"]),
        (20240301100000, ["%Y%m%d%H%M%S"]),
        ("20240301100000123", ["%Y%m%d%H%M%S%3f"]),
    ],
)
def test_an_unclear_time_is_refused_with_the_formats_that_read_it(cell, formats):
    assert as_instants(pl.Series([cell]), Stream(time="at")).has_nulls()
    with pytest.raises(InputError, match="time_format") as refusal:
        parse_instant(cell, Stream(time="at"))
    assert re.findall(r'"(%[^"]+)"', str(refusal.value)) == formats
    for each in formats:
        assert from_micros(both_ways(cell, time_format=each)).year == 2024


@pytest.mark.parametrize("time_format", ["dd/mm/yyyy", "%H:%M", "%Y-%m-%d %H:%M %Z"])
def test_an_unusable_format_is_refused_when_it_is_declared(time_format):
    with pytest.raises(ValueError, match="time_format"):
        Stream(time="at", time_format=time_format)


@pytest.mark.parametrize("cell", ["nan", "inf", "1e300", "-1e18"])
def test_no_day_number_raises(cell):
    stream = Stream(time="at", time_format="excel", timezone="Europe/Oslo")
    assert as_instants(pl.Series([cell]), stream).has_nulls()


@pytest.mark.parametrize("cell", ["24-03-01 10:00:00", "2024-02-30 10:00:00", "nan", "1e300", None])
def test_what_is_no_time_is_refused(cell):
    with pytest.raises(InputError):
        parse_instant(cell, Stream(time="at"))


@pytest.mark.parametrize(("text", "seconds"), [("90s", 90), ("1h 30m", 5400), ("1.5 Days", 129600)])
def test_durations(text, seconds):
    assert parse_duration(text) == seconds * 10**6


@pytest.mark.parametrize("text", ["", "5", "-1s", "1 month", "0.1us", 5, "9999999w"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(InputError, match="not a duration"):
        parse_duration(text)


def test_a_time_beyond_pythons_calendar_is_refused_with_its_row():
    frame = pl.DataFrame({"at": pl.Series([10**18]).cast(pl.Datetime("us"))})
    with pytest.raises(InputError, match="row 1"):
        as_events(frame, Stream(time="at"), [])
