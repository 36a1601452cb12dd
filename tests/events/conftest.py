import polars as pl
import pytest

from patternveil.events.reading import read_events
from patternveil.events.schema import Stream


@pytest.fixture
def read(tmp_path):
    """Saves the content as a file, and reads its columns who, at and x."""

    def read(content, name="in.csv", **settings):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        stream = Stream(**{"time": "at", "subject": "who", "missing": ["NA"]} | settings)
        pieces = list(read_events([tmp_path / name], stream, ["x"]))
        return pl.concat(pieces) if pieces else pl.DataFrame()

    return read
