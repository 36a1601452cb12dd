"""Files are released as they are read, unless they prove to be out of order."""

import sqlite3
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import polars as pl
import pytest

from patternveil import InputError, Key, Protector, write_frames
from patternveil.cli import app
from patternveil.events import delimited, ordering, sources, writing
from patternveil.events.recording import Recording
from patternveil.producer.key_ledger import FILE_NAME
from tests.privacy.test_protector import PLAN, ward_events

RAW = ward_events(2, 600)
# The first events come last, when much is released already.
LATE = pl.concat([RAW[30:], RAW[:30]])
PROTECT = "protect plan.json raw.csv --key key -o"


@pytest.fixture(autouse=True)
def _small_pieces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PLAN.save("plan.json")
    Key.open("key")
    monkeypatch.setattr(sources, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(ordering, "RUN_BYTES", 5000)


def entries():
    with closing(sqlite3.connect(FILE_NAME)) as database:
        return database.execute("SELECT count(*) FROM releases").fetchone()[0]


@pytest.mark.parametrize(("raw", "is_sorted"), [(RAW, False), (LATE, True)])
@pytest.mark.parametrize("output", ["out.csv", "-", "out.csv --state s"])
def test_only_disorder_puts_raw_events_on_disk(monkeypatch, capfdbinary, raw, is_sorted, output):
    spill, spills = ordering._spill, []
    monkeypatch.setattr(ordering, "_spill", lambda *given: spills.append(1) or spill(*given))
    record, recordings = Recording.__init__, []
    monkeypatch.setattr(Recording, "__init__", lambda *given: recordings.append(record(*given)))
    raw.write_csv("raw.csv")
    app(f"{PROTECT} {output}".split(), standalone_mode=False)
    assert len(recordings) <= 1
    released = capfdbinary.readouterr().out or Path("out.csv").read_bytes()
    write_frames([Protector(PLAN, "key").protect(raw)], "whole.csv")
    assert released == Path("whole.csv").read_bytes()
    assert bool(spills) == is_sorted
    assert entries() == 1


def test_a_second_reading_repeats_no_finding_no_note_and_no_byte(caplog, monkeypatch):
    monkeypatch.setattr(delimited, "note_a_time_of_day", lambda *_: delimited.note("a doubt"))
    LATE.write_csv("raw.csv")
    of_file, of_frame, sizes = Protector(PLAN, "key"), Protector(PLAN, "key"), []
    released = pl.concat(of_file.protect_files("raw.csv", progress=sizes.append))
    assert released.equals(of_frame.protect(LATE))
    counts = [{each.cause: each.count for each in own.findings} for own in (of_file, of_frame)]
    assert counts[0] == counts[1] != {}
    assert caplog.text.count("a doubt") == 1
    assert sum(sizes) == Path("raw.csv").stat().st_size


@pytest.mark.parametrize("output", ["out.csv", "-"])
def test_a_broken_last_line_lets_nothing_out_and_spends_nothing(capfd, output):
    Path("raw.csv").write_text(RAW.write_csv() + "1," * 30 + "1\n")
    with pytest.raises(InputError, match="line 602"):
        app(f"{PROTECT} {output}".split(), standalone_mode=False)
    assert not capfd.readouterr().out
    assert {each.name for each in Path().iterdir()} == {"plan.json", "key", "raw.csv"}


def test_a_file_that_cannot_be_written_spends_nothing(monkeypatch):
    monkeypatch.setattr(writing, "BATCH_ROWS", 10)
    monkeypatch.setattr(writing, "write_csv", Mock(side_effect=InputError("no room")))
    RAW.write_csv("raw.csv")
    with pytest.raises(InputError, match="no room"):
        app(f"{PROTECT} out.csv".split(), standalone_mode=False)
    assert not Path(FILE_NAME).exists()


def test_no_one_can_read_the_attempt_that_is_given_up(monkeypatch):
    write_csv, shown = writing.write_csv, []

    def write_and_look(batch, file, *rest, **named):
        write_csv(batch, file, *rest, **named)
        file.flush()
        shown.append(list(Path("out").iterdir()))

    monkeypatch.setattr(writing, "BATCH_ROWS", 50)
    monkeypatch.setattr(writing, "write_csv", write_and_look)
    LATE.write_csv("raw.csv")
    app(f"{PROTECT} out/r.csv".split(), standalone_mode=False)
    assert len(shown) > pl.read_csv("out/r.csv").height // 50 + 1
    assert not any(shown)
