"""The short cut for times, against the general reader."""

from datetime import datetime, timedelta
from random import Random

import polars as pl
import pytest

from patternveil.engine import times
from patternveil.events.schema import Stream
from patternveil.events.times import as_instants

UTC = Stream(time="t")


@pytest.mark.parametrize("zone", ["UTC", "Europe/Oslo"])
@pytest.mark.parametrize("endings", [[""], ["Z", "+05:30", "-11:00"], ["", "Z"]])
def test_regular_times_are_read_as_the_general_reader_does(zone, endings):
    random, stream = Random(0), Stream(time="t", timezone=zone)

    def written():
        time = datetime(1600, 1, 1) + timedelta(seconds=random.uniform(0, 2e10))
        text = time.isoformat(random.choice("T "), "microseconds")
        return text[: random.choice([19, *range(21, 27)])] + random.choice(endings)

    # The last two do not exist in Oslo, or come twice.
    edges = ["2000-02-29 23:59:59", "2024-03-31 02:30:00", "2024-10-27 02:30:00"]
    cells = pl.Series("t", [*(written() for _ in range(5000)), *(e + endings[0] for e in edges)])
    assert (times._read(cells) is None) == (endings == ["", "Z"])
    assert times.quick_instants(cells, stream).equals(as_instants(cells, stream), check_names=True)


@pytest.mark.parametrize("text", ["2023-02-28 23:59:50.25-01:30", "1900-12-30T20:00:00.123456Z"])
def test_a_time_with_one_character_changed_is_read_alike_or_left_to_the_general_reader(text):
    changes = ["", "00", *"012369 -:.+TZé"]
    changed = [text[:at] + new + text[at + 1 :] for at in range(len(text)) for new in changes]
    changed += [text[:end] for end in range(len(text))] + ["1900-02-29 00:00:00"]
    cells = pl.Series(changed)
    quick = {
        n: read for n in range(len(cells)) if (read := times._read(cells[n : n + 1])) is not None
    }
    expected = as_instants(cells, UTC)
    assert 50 < len(quick) < len(cells) / 2
    assert [as_instants(read, UTC)[0] for read in quick.values()] == [expected[n] for n in quick]


def test_a_declared_format_is_not_overruled():
    cells = pl.Series("t", ["2024-03-05 00:00:00"] * 200)
    stream = Stream(time="t", time_format="%Y-%d-%m %H:%M:%S")
    assert times.quick_instants(cells, stream)[0].month == 5
