"""The rules for ties, window ends and the end of the stream, and when a match is given out."""

import pytest

from patternveil.engine.matcher import Matcher
from tests.engine.helpers import by_kind, events, match, spans, targets_of

MICRO = 1e-6
ABSENT = by_kind("A -> NOT C", "WITHIN 10 SECONDS")


def test_ties_keep_input_order():
    assert spans(match(by_kind("A B"), events("ab", [5, 5]))) == [(5, 5)]
    assert spans(match(by_kind("A B"), events("ba", [5, 5]))) == []


def test_ties_keep_input_order_when_the_rest_is_sorted():
    assert spans(match(by_kind("C A B"), events("abc", [5, 5, 1]))) == [(1, 5)]


def test_an_event_exactly_at_the_windows_end_is_inside():
    query = by_kind("A -> B", "WITHIN 10 SECONDS")
    assert spans(match(query, events("ab", [0, 10]))) == [(0, 10)]
    assert spans(match(query, events("ab", [0, 10 + MICRO]))) == []


def test_a_window_of_no_length_holds_ties():
    assert spans(match(by_kind("A+", "WITHIN 0 SECONDS"), events("aaa", [1, 1, 2]))) == [
        (1, 1),
        (2, 2),
    ]


def test_a_window_of_events_counts_the_rows_of_gaps():
    query = by_kind("A -> B", "WITHIN 3 EVENTS")
    assert spans(match(query, events("a.b"))) == [(0, 2)]
    assert spans(match(query, events("a..b"))) == []


def test_a_greedy_quantifier_stops_at_the_windows_end():
    assert spans(match(by_kind("A+", "WITHIN 2 SECONDS"), events("aaaaa"))) == [(0, 2), (3, 4)]


def test_a_start_that_runs_out_of_time_gives_way_to_a_later_one():
    assert spans(match(by_kind("A+ B", "WITHIN 2 SECONDS"), events("aaaab"))) == [(2, 4)]


def test_a_dead_end_in_one_window_is_none_in_the_next():
    query = "PATTERN (A+ B) WITHIN 3 SECONDS DEFINE B AS x > PREV(x)"
    assert spans(match(query, events("......", x=[0, 0, 0, 0, 0, 1]))) == [(2, 5)]


def test_navigation_sees_beyond_the_window_but_not_beyond_the_partition():
    query = "MEASURES PREV(kind) AS before, NEXT(kind) AS after " + by_kind("B", "WITHIN 1 SECOND")
    matches = match(query, events("abbc", [0, 50, 51, 99], subjects="ppqp"))
    assert matches.select("subject", "before", "after").rows() == [
        ("p", "a", "c"),
        ("q", None, None),
    ]


def test_closing_not_ends_at_its_deadline():
    assert spans(match(ABSENT, events("a.c", [0, 5, 10 + MICRO]))) == [(0, 10)]


def test_closing_not_is_broken_by_an_event_exactly_at_its_deadline():
    assert spans(match(ABSENT, events("ac", [0, 10]))) == []


def test_closing_not_uses_up_none_of_the_rows_that_it_watches():
    assert spans(match(ABSENT, events("aa.", [0, 1, 20]))) == [(0, 10), (1, 11)]


def test_closing_not_in_a_window_of_events_ends_at_the_last_of_them():
    query = by_kind("A -> NOT C", "WITHIN 3 EVENTS")
    assert spans(match(query, events("a..ca.c", [0, 1, 7, 8, 9, 10, 11]))) == [(0, 7)]


def test_the_end_of_the_stream_passes_every_deadline():
    assert spans(match(ABSENT, events("a"))) == [(0, 10)]


def test_a_row_for_which_not_is_null_does_not_break_the_match():
    query = "PATTERN (^A -> NOT C -> B $) DEFINE C AS x > 1"
    assert spans(match(query, events("...", x=[0, None, 0]))) == [(0, 2)]


def moments(query, frame):
    """For each match, the number of events pushed when it came; None if only at the end."""
    matcher = Matcher(targets_of(query))
    came = [n for n, event in enumerate(frame.to_dicts(), 1) for _ in matcher.push_event(event)]
    return came + [None] * matcher.finish().height


@pytest.mark.parametrize(
    ("query", "kinds", "expected"),
    [
        (by_kind("A B"), "ab.", [2]),
        (by_kind("A -> B"), "a.b.", [3]),
        (by_kind("A B+?"), "abb", [2]),
        (by_kind("A B+"), "abb.", [4]),
        (by_kind("A B+"), "abb", [None]),
        (by_kind("A B{1,2}"), "abb.", [3]),
        (by_kind("A B+", "WITHIN 3 EVENTS"), "abbb", [3]),
        (by_kind("A B C | A"), "ab.", [3]),
        (by_kind("A | A B C"), "ab.", [1]),
        (by_kind("A $"), "aa", [None]),
        (by_kind("A -> NOT C", "WITHIN 2 EVENTS"), "a..", [2]),
        ("PATTERN (A) DEFINE A AS NEXT(kind, 2) = 'b'", "..b.", [3]),
        ("MEASURES NEXT(kind) AS k " + by_kind("A"), "a..", [2]),
        ("MEASURES NEXT(A.kind) AS k " + by_kind("A B"), "ab.", [2]),
    ],
)
def test_a_match_comes_as_soon_as_it_is_certain(query, kinds, expected):
    assert moments(query, events(kinds)) == expected


def test_a_dead_end_in_one_window_is_none_in_the_next_though_the_search_paused():
    query = by_kind("A+ (B C | Z)", "WITHIN 3 EVENTS") + ", Z AS NEXT(kind, 3) = 'z'"
    assert moments(query, events("aabc...")) == [6]


def test_a_match_waits_for_earlier_starts_of_its_subject():
    query = "AFTER MATCH SKIP TO NEXT ROW " + by_kind("A -> C | B", "WITHIN 4 EVENTS")
    assert moments(query, events("ab...")) == [4]


@pytest.mark.parametrize("query", [ABSENT, by_kind("A+", "WITHIN 10 SECONDS")])
def test_a_window_closes_once_any_subjects_time_is_past_its_end(query):
    assert moments(query, events("a...", [0, 10, 10 + MICRO, 11], subjects="pqqq")) == [3]


def test_advance_closes_a_window_only_when_it_is_past_its_end():
    matcher = Matcher(targets_of(ABSENT))
    assert matcher.push(events("a")).is_empty()
    assert matcher.advance(10).is_empty()
    assert spans(matcher.advance("1970-01-01T00:00:10.000001Z")) == [(0, 10)]
    assert matcher.finish().is_empty()
