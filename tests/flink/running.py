"""Running an exported script on Flink, and comparing its matches with the matcher's."""

import json
from collections import Counter
from datetime import datetime

import polars as pl

from patternveil import Matcher, Targets, write_frames
from patternveil.query.flink.script import to_flink


def targets_of(queries, declarations="", stream=""):
    """Each target is named by its query, which failures then show."""
    named = queries if isinstance(queries, dict) else {query: query for query in queries}
    tables = (f"[target.{_toml(name)}]\nquery = {_toml(query)}" for name, query in named.items())
    head = f'[stream]\nsubject = "id"\ntime = "time"\n{stream}\n{declarations}'
    return Targets.parse("\n".join([head, *tables]))


def _toml(text):
    return json.dumps(text, ensure_ascii=False)


class Comparison:
    """Both engines' matches by target, as counts of rows. Only the script's paths are changed."""

    def __init__(self, ask, folder, targets, events, edit=lambda statement: statement):
        script = to_flink(targets)
        assert not script.refusals
        write_frames([events], folder / "events.jsonl")
        statements = [edit(each) for each in script.statements]
        ask(statements=[each.replace("'path' = '", f"'path' = '{folder}/") for each in statements])
        ours = Matcher(targets).match(events)
        times = [name for name, kind in ours.schema.items() if kind == pl.Datetime]
        parts = (folder / "matches").glob("part-*")
        theirs = [json.loads(line) for part in parts for line in part.read_bytes().splitlines()]
        for row in theirs:
            row |= {name: row[name] and datetime.fromisoformat(row[name]) for name in times}
        self.ours = _by_target(targets, ours.to_dicts())
        self.theirs = _by_target(targets, theirs)

    def check(self, *names):
        for name in names:
            assert self.theirs[name] == self.ours[name], name


def _by_target(names, rows):
    found = {name: Counter() for name in names}
    for row in rows:
        cells = ((key, _rounded(value)) for key, value in row.items() if value is not None)
        found[row["target"]][tuple(sorted(each for each in cells if each[0] != "target"))] += 1
    return found


def _rounded(value):
    """Java's logarithms and sines may differ from NumPy's in the last bit."""
    is_number = isinstance(value, float) or value in ("Infinity", "-Infinity")
    return float(f"{float(value):.13g}") if is_number else value
