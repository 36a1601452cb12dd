"""How many answers one episode can influence.

The answer for the window [jw, (j + 1)w) is a function of one subject's events from jw − L on, up to
the window's end, where L is the target's look-back. Events within [t, t + E] can therefore reach
only the windows j with t < (j + 1)w and jw − L ≤ t + E. Those run from ⌊t / w⌋ to
⌊(t + E + L) / w⌋, so they are at most ⌈(E + L) / w⌉ + 1. A horizon answers no more than its own.
"""

import math

from patternveil.errors import InputError
from patternveil.privacy.form import Form
from patternveil.query import syntax as s
from patternveil.query.readings import readings
from patternveil.query.targets import Target

MAX_LOOK_BACK_WINDOWS = 10_000
# An exact target costs no budget, so it may see enough to settle which rows its matches skip.
_EXACT_REACH = 3


def influenced(episode: int, look_back: int, form: Form) -> int:
    assert form.window
    windows = -(-(episode + look_back) // form.window) + 1
    return min(windows, form.horizon_windows or windows)


def look_back(target: Target, form: Form) -> int:
    """Any length is sound, since a window is matched on nothing else. This one suits the query."""
    assert form.window
    query, whole = target.query.syntax, (form.horizon_windows or 0) * form.window
    rows = min(_longest(query.pattern), query.within_events or math.inf)
    looks_before = any(reading.offset < 0 for reading in readings(target.query))
    if rows <= 1 and not looks_before and not isinstance(query.pattern, s.FollowedBy):
        return 0
    if query.within_micros is None and rows == math.inf and not whole:
        raise InputError(
            f"the target {target.name!r} can span any length of time, so one event could change "
            'any number of answers. Add WITHIN and a duration to its query, or horizon = "..." '
            "under [release]."
        )
    length = query.within_micros
    if length is None:
        length = whole if rows == math.inf else form.window
    if target.name in (form.exact or ()):
        length *= _EXACT_REACH
    if (length := min(length, whole or length)) > MAX_LOOK_BACK_WINDOWS * form.window:
        raise InputError(
            f"the target {target.name!r} reaches back over {MAX_LOOK_BACK_WINDOWS:,} windows. "
            "Shorten its WITHIN, or use longer windows."
        )
    return length


def _longest(pattern: s.Node) -> float:
    """The most rows that a match can span."""
    match pattern:
        case s.Variable():
            return 1
        case s.FollowedBy():
            return math.inf
        case s.Alternation(options):
            return max(map(_longest, options))
        case s.Repetition(body, _, maximum):
            rows = _longest(body)
            return 0 if 0 in (rows, maximum) else rows * (maximum or math.inf)
    return sum(map(_longest, s.children(pattern)))
