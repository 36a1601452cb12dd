from datetime import UTC, datetime
from tempfile import TemporaryFile

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from patternveil import InputError, files, write_frames
from patternveil.events import ordering, spelling
from patternveil.events.formulas import guard, may_need_guards
from patternveil.events.reading import read_events
from patternveil.events.schema import Stream
from patternveil.events.writing import write_unseen

TEXTS = ["=1+1", "@x", "+a", "-2+3", "'=x", "-5", "it's", 'a,"b"\nc', "'"]
EVENTS = pl.DataFrame({"at": datetime(2024, 3, 1, 10, 0, 0, 250, tzinfo=UTC), "note": TEXTS})


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl", "parquet"])
def test_what_is_written_reads_back(tmp_path, suffix):
    assert write_frames(EVENTS.iter_slices(4), tmp_path / f"out.{suffix}") == len(TEXTS)
    events = pl.concat(read_events([tmp_path / f"out.{suffix}"], Stream(time="at"), ["note"]))
    assert events.select("at", "note").equals(EVENTS)


def test_text_that_a_spreadsheet_would_run_stays_text(tmp_path):
    write_frames([EVENTS], tmp_path / "out.csv")
    written = pl.read_csv(tmp_path / "out.csv")
    assert written["note"][:6].to_list() == ["'=1+1", "'@x", "'+a", "'-2+3", "''=x", "-5"]
    assert written["at"][0] == "2024-03-01T10:00:00.000250Z"


def test_headers_and_categories_are_guarded_too(tmp_path):
    events = EVENTS.select("at", pl.col("note").cast(pl.Categorical).alias("=SUM(A1)"))
    write_frames([events], tmp_path / "out.csv")
    header, first, *_ = (tmp_path / "out.csv").read_text().splitlines()
    assert (header, first.split(",")[1]) == ("at,'=SUM(A1)", "'=1+1")
    (read,) = read_events([tmp_path / "out.csv"], Stream(time="at"), ["=SUM(A1)"])
    assert read["=SUM(A1)"].to_list() == TEXTS


def test_a_failure_leaves_the_earlier_file_and_no_draft(tmp_path):
    def failing():
        yield EVENTS
        raise InputError("bad row")

    (tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(InputError, match="bad row"):
        write_frames(failing(), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("name", ["out.doc", "out.xlsx", "out.gpx"])
def test_an_unknown_extension_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="must end in"):
        write_frames([EVENTS], tmp_path / name)


@settings(max_examples=40)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=90), st.integers(1, 20), st.integers(1, 9))
def test_sorting_on_disk_is_a_stable_sort(times, piece_rows, merged_rows):
    events = pl.DataFrame({"at": times}).with_row_index()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ordering, "RUN_BYTES", 150)
        patch.setattr(ordering, "BLOCKS_PER_RUN", 4)
        patch.setattr(ordering, "PIECE_ROWS", merged_rows)
        ordered = pl.concat(ordering.in_time_order(events.iter_slices(piece_rows), "at"))
    assert ordered.equals(events.sort("at", "index"))


@settings(max_examples=60)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=60), st.integers(1, 20))
def test_ordering_as_pieces_come_is_a_stable_sort_or_fails(lags, piece_rows):
    events = pl.DataFrame({"at": [n // 2 - lag for n, lag in enumerate(lags)]}).with_row_index()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ordering, "RUN_BYTES", 16)
        try:
            ordered = pl.concat(ordering.nearly_in_time_order(events.iter_slices(piece_rows), "at"))
        except ordering.NotInOrderError:
            assert piece_rows <= 2 * max(lags)
        else:
            assert ordered.equals(events.sort("at", "index"))


@pytest.mark.parametrize("step", [1, 999, 1000, 333_000, 10**6, 86_399_999_000, 10**12])
@pytest.mark.parametrize(
    "first", [-1_500_000, 1_700_000_000 * 10**6, -30_610_224_000_100_000, 253_402_300_799 * 10**6]
)
def test_a_time_is_spelt_alike_among_many_and_among_few(tmp_path, monkeypatch, first, step):
    monkeypatch.setattr(spelling, "_ROWS_IN_CACHE", 400)
    micros = pl.Series("at", [first + n // 3 * step for n in range(1500)])
    for blanks in ([], [0, 700]):
        times = micros.cast(pl.Datetime("us", "UTC")).scatter(blanks, None)
        write_frames([times.to_frame()], tmp_path / "out.csv")
        expected = times.dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ").fill_null("").to_list()
        assert (tmp_path / "out.csv").read_text().splitlines()[1:] == expected


@pytest.mark.parametrize("odd", [None, -0.0, 0.125, 1e-7, 1e20, np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("first", "scale"), [(-40, 1), (-3, 10), (11_635, 100), (999_999_900, 1)])
def test_a_number_is_spelt_alike_among_many_and_among_few(tmp_path, first, scale, odd):
    numbers = pl.Series("x", (first + np.arange(2000) % 90) / scale)
    assert spelling.spelt_if_repeated(numbers).dtype == pl.String
    for place in (0, 1500):
        rows = numbers.clone().scatter(place, odd).to_frame().with_row_index()
        write_frames([rows], tmp_path / "out.csv")
        assert (tmp_path / "out.csv").read_text() == rows.write_csv()


@pytest.mark.parametrize("span", [50, 2**16, 2**40, 2**63])
def test_many_times_are_sorted_as_few_are(span):
    micros = np.random.default_rng(span).integers(-span, span, 1000).repeat(3)
    events = pl.Series("at", micros).cast(pl.Datetime("us")).to_frame().with_row_index()
    expected = events.sort(pl.col("at").to_physical(), "index")["index"]
    assert ordering.by_time(events, "at")["index"].equals(expected)


@pytest.mark.parametrize("can_link", [True, False])
@pytest.mark.parametrize("mode", [None, 0o600])
def test_an_unseen_file_appears_as_another_would(tmp_path, monkeypatch, mode, can_link):
    if not can_link:
        monkeypatch.setattr(files, "_unnamed_in", lambda folder: TemporaryFile(dir=folder))  # noqa: SIM115
    paths = tmp_path / "seen.csv", tmp_path / "unseen.csv"
    for path, write in zip(paths, (write_frames, write_unseen), strict=True):
        if mode:
            path.touch(mode)
        write([EVENTS], path)
    assert len({(path.stat().st_mode, path.read_bytes()) for path in paths}) == 1
    assert set(tmp_path.iterdir()) == set(paths)


def test_the_glance_for_formulas_misses_none():
    starts = (chr(code) for code in range(0x10000) if not 0xD800 <= code < 0xE000)
    cells = pl.Series([start + rest for start in starts for rest in ("x", "=x")])
    formulas = cells.filter(pl.select(guard(pl.lit(cells))).to_series() != cells)
    assert len(formulas) > 20
    for first in ("a", "7", "@", None):
        assert all(may_need_guards(pl.Series([first, None, each])) for each in formulas)
    assert not may_need_guards(pl.Series(["a", None, "7", "Ü"]))


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_time_of_another_zone_is_written_in_utc(tmp_path, suffix):
    local = EVENTS.select(pl.col("at").first().dt.convert_time_zone("Asia/Tokyo"))
    write_frames([local.with_columns(all=pl.concat_list("at"))], tmp_path / f"out.{suffix}")
    assert (tmp_path / f"out.{suffix}").read_text().count("2024-03-01T10:00:00.000250Z") == 2
