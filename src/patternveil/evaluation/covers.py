"""What a cover leaves hidden of a private pattern: whether it happened, or only which values."""

from enum import Enum

import numpy as np
import polars as pl

from patternveil.events.areas import Mask
from patternveil.events.schema import columns_of
from patternveil.planning.policy import Policy
from patternveil.privacy.domains import LocationDomain
from patternveil.query import syntax as s
from patternveil.query.checks import CheckedQuery
from patternveil.query.readings import columns_in, row_terms
from patternveil.query.rows import to_polars


class Hides(Enum):
    WHETHER = "whether"
    PARTLY = "partly"
    WHICH = "which"
    NOTHING = "nothing"
    UNDECIDED = "undecided"


def what_is_hidden(policy: Policy, pattern: str) -> Hides:
    """A pattern can be denied if one row that it needs could have had a value that fails it."""
    private = policy.patterns[pattern]
    query, needed = private.query, _needed(private.query.syntax.pattern)
    channels = {channel for counts in private.occurrences for channel in counts}
    covered = {
        c.attribute
        for c in channels
        if getattr(policy.schema.attributes[c.attribute], "cover", None)
    }
    if not covered:
        return Hides.WHETHER
    verdicts = set()
    for variable in needed:
        for name in {channel.attribute for channel in channels if channel.kind is None}:
            if (fitting := _fitting(policy, query, variable, name)) is not None:
                verdicts.add(_verdict(policy, name, fitting))
    has_other_tests = any(channel.attribute not in covered for channel in channels) or not verdicts
    if Hides.WHETHER not in verdicts and has_other_tests:
        every_way = all(any(c.kind for c in counts) for counts in private.occurrences)
        return Hides.WHETHER if every_way else Hides.UNDECIDED
    return next(verdict for verdict in Hides if verdict in verdicts)


def _needed(pattern: s.Node) -> set[str]:
    """The variables that every occurrence has a row of."""
    match pattern:
        case s.Variable(name):
            return {name}
        case s.Absence() | s.Repetition(minimum=0):
            return set()
        case s.Alternation(options):
            return set.intersection(*map(_needed, options))
    return set().union(*map(_needed, s.children(pattern)))


def _fitting(policy: Policy, query: CheckedQuery, variable: str, name: str) -> Mask | None:
    """The codes that pass the variable's tests of one attribute, or None if it has none."""
    domain, columns = policy.domains[name], columns_of(name, policy.schema.attributes[name])
    terms = [term for term in row_terms(query, variable) if columns_in(term) <= {name, *columns}]
    if not terms:
        return None
    values = pl.DataFrame(dict(zip(columns, domain.decode(np.arange(domain.size)), strict=True)))
    can_pass = np.ones(domain.size, bool)
    for term in terms:
        area = term.operand if isinstance(term, s.Not) else term
        if isinstance(area, s.InArea) and isinstance(domain, LocationDomain):
            # A cell that the area only clips is no alibi.
            touching = domain.cells_touching(query.schema.areas[area.area])
            passing = np.isin(np.arange(domain.size), touching, invert=area is not term)
        else:
            passes = values.select(to_polars(term, query.schema)).to_series().fill_null(False)
            passing = passes.to_numpy().astype(bool)
        can_pass &= passing
    return can_pass


def _verdict(policy: Policy, name: str, fitting: Mask) -> Hides:
    deniable, grouped = np.zeros_like(fitting), np.zeros_like(fitting)
    for members in policy.domains[name].groups:
        grouped[members], deniable[members] = True, not fitting[members].all()
    if deniable[fitting].any():
        return Hides.WHETHER if deniable[fitting].all() else Hides.PARTLY
    return Hides.WHICH if fitting.any() and grouped[fitting].all() else Hides.NOTHING
