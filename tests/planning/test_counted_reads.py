"""The counts of generated private patterns, against the cells that their matches really read."""

from random import Random

import pytest

from patternveil import InputError, Policy
from patternveil.query.checks import check_query
from patternveil.query.parser import parse_query
from patternveil.query.readings import possible_values
from patternveil.query.syntax import Absence, walk
from tests.engine import reference
from tests.engine.generating import random_query, random_stream
from tests.engine.helpers import SECOND

MAX_EVENTS = 4
POLICY = """
stream = {{subject = "id", time = "time"}}
attributes.x = {{type = "number", min = 0, max = 4, step = 1}}
attributes.y = {{type = "number", min = -2, max = 2, step = 0.5}}
attributes.kind = {{type = "category", values = ["a", "b", "c"], {protect}}}
[private.p]
epsilon = 1
{bound}
query = '''{query} '''
"""
PROTECTIONS = {
    "value": 'protect = "value"',
    "never": 'protect = "never"',
    "presence": 'protect = "presence", kinds = ["b", "c"], slot = "2s"',
}


def private_pattern(query, protect):
    """With max_events only if the query needs it. None if it is refused."""
    for bound in ("", f"max_events = {MAX_EVENTS}"):
        try:
            return Policy.parse(POLICY.format(query=query, protect=protect, bound=bound))
        except InputError:
            continue
    return None


def in_scope(policy, channel, row):
    scope = f"PATTERN (A) DEFINE A AS ({channel.scope or 'TRUE'})"
    query = check_query(parse_query(scope), policy.schema)
    return bool(reference.find_matches(query, [row]))


def assert_passed_over(policy, match, index):
    """Only a NOT reads a cell in none of the pattern's channels: on a row that it rules out."""
    query = policy.patterns["p"].query
    assert any(isinstance(node, Absence) for node in walk(query.syntax))
    assert index not in [row for row, label in zip(match.rows, match.labels, strict=True) if label]


def can_be_negated(policy, kind):
    query = policy.patterns["p"].query
    negated = (node.variable.name for node in walk(query.syntax) if isinstance(node, Absence))
    categories = policy.declarations.public_categories
    return any(kind in possible_values(query, each, categories)["kind"] for each in negated)


def real_cost(policy, match, rows, budgets):
    """What changing every protected cell that the match read would spend."""
    presence, costs = policy.declarations.presence, {}
    for index, column in match.reads:
        row = rows[index]
        if presence and row["kind"] in presence.hidden_kinds:
            # A NOT is as true with an event of another kind as without it.
            if (index, column) in match.ruled_out and not can_be_negated(policy, row["kind"]):
                continue
            for channel in (c for c in budgets if column == "kind" and c.kind == row["kind"]):
                if any(channel in each for each in policy.patterns["p"].occurrences):
                    costs[channel, row["time"] // (2 * SECOND)] = budgets[channel]
                else:
                    assert_passed_over(policy, match, index)
        elif not policy.declarations.is_public(column):
            fitting = [c for c in budgets if c.attribute == column and in_scope(policy, c, row)]
            if fitting:
                costs[index, column] = min(budgets[channel] for channel in fitting)
            else:
                assert_passed_over(policy, match, index)
    return sum(costs.values())


@pytest.mark.parametrize("protect", PROTECTIONS.values(), ids=PROTECTIONS)
def test_no_match_reads_more_than_is_counted_and_many_read_as_much(protect):
    random, checked, tight = Random(protect), 0, 0
    while checked < 150:
        query = random_query(random).replace("ALL ROWS PER MATCH\n", "")
        if not (policy := private_pattern(query, protect)):
            continue
        private, shares = policy.patterns["p"], []
        budgets = {channel: random.choice([0.01, 1.0, 1.0, 7.0]) for channel in policy.channels}
        counted = max(sum(budgets[c] * n for c, n in each.items()) for each in private.occurrences)
        for _ in range(8):
            rows = [row for row in random_stream(random, 7) if row["kind"]]
            try:
                matches = reference.find_matches(private.query, rows)
            except (reference.SkipError, reference.TooSlowError):
                continue
            for match in matches:
                inside = {i for i, _ in match.reads if match.start <= rows[i]["time"] <= match.end}
                if not private.max_events or len(inside | set(match.rows)) <= MAX_EVENTS:
                    shares.append(real_cost(policy, match, rows, budgets) / counted)
        assert max(shares, default=0) < 1 + 1e-9, query
        checked += bool(shares)
        tight += max(shares, default=0) > 1 - 1e-9
    assert tight > 15
