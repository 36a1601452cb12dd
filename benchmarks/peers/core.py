"""Runs queries on pycer, the Python binding of CORE, from a CSV file to its text of matches."""

import re
import time
from pathlib import Path
from typing import Any

import polars as pl
import pycer
from serving import serve

# The times of a match's first and last event, then the last event's subject and row number.
MATCH = re.compile(r"^\[(\d+),(\d+)\].*attributes: \[(\d+) (\d+) ", re.MULTILINE)


def run(request: dict[str, Any]) -> dict[str, Any]:
    # The filters read only the third column.
    read = request["columns"][2]
    kind, value = (
        ("string", pycer.PyStringValue) if read == "kind" else ("double", pycer.PyDoubleValue)
    )
    server = pycer.PyOfflineServer()
    fields = f"id:int, n:int, {read}:{kind}, t:primary_time"
    event_type = (
        server.declare_stream(f"CREATE STREAM S {{ EVENT E {{ {fields} }} }}").events_info[0].id
    )
    server.add_query(request["query"])

    start = time.perf_counter()
    rows = pl.read_csv(
        request["source"], has_header=False, new_columns=request["columns"], try_parse_dates=True
    ).select("id", pl.row_index(), read, pl.col("t").dt.epoch("ns"))
    event, whole = pycer.PyEvent, pycer.PyIntValue
    # CORE matches in a thread of its own, while Python makes the next events.
    for piece in rows.iter_slices(10_000):
        server.send_events(
            [
                event(event_type, [whole(subject), whole(n), value(cell), (at := whole(t))], at)
                for subject, n, cell, t in piece.iter_rows()
            ]
        )
    output = server.get_output()
    seconds = time.perf_counter() - start

    _write_earliest(output, Path(request["out"], "part-0"))
    return {"seconds": seconds}


def _write_earliest(output: str, path: Path) -> None:
    """CORE reports every start that leads to an end. The standard keeps the earliest."""
    columns = dict.fromkeys(("t0", "t1", "id", "n"), pl.String)
    found = pl.DataFrame(MATCH.findall(output), columns, orient="row").cast(pl.Int64)
    earliest = found.group_by("id", "n").agg(pl.col("t0", "t1").min().cast(pl.Datetime("ns")))
    earliest.drop("n").write_csv(path, include_header=False, datetime_format="%F %T%.3f")


if __name__ == "__main__":
    serve(run)
