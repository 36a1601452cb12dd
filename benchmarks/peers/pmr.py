"""Runs queries on pandas-match-recognize, from a CSV file to a frame of matches."""

import os
import time
from pathlib import Path
from typing import Any

import pandas as pd
from serving import serve

os.environ["PRODUCTION_MODE"] = "true"  # Read on import. It turns off the debugging code.
from pandas_match_recognize import match_recognize


def run(request: dict[str, Any]) -> dict[str, Any]:
    start = time.perf_counter()
    events = pd.read_csv(request["source"], names=request["columns"], engine="pyarrow")
    events["t"] = events["t"].astype("datetime64[ms]").astype("int64")
    matches = match_recognize(request["query"], events)
    seconds = time.perf_counter() - start
    if len(matches):
        times = {name: pd.to_datetime(matches[name], unit="ms") for name in ("t0", "t1")}
        table = matches[["id"]].assign(**times)
        table.to_csv(Path(request["out"], "part-0"), header=False, index=False)
    return {"seconds": seconds}


if __name__ == "__main__":
    serve(run)
