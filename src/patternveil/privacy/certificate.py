"""From the exact ratios of tables to the ε that a private pattern gets. All rounding is upward."""

import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, Context, Decimal
from fractions import Fraction

_UPWARD = Context(prec=50, rounding=ROUND_CEILING)


def float_above(exact: Fraction) -> float:
    """The least float that is not below `exact`."""
    nearest = float(exact)
    return nearest if nearest >= exact else math.nextafter(nearest, math.inf)


def epsilon_of(ratio: Fraction) -> float:
    """An upper bound on ln(ratio), tight to the last bit or two of a float."""
    if ratio == 1:
        return 0.0
    quotient = _UPWARD.divide(Decimal(ratio.numerator), Decimal(ratio.denominator))
    # ln rounds to nearest whatever the context says, so the next decimal up is a bound.
    return float_above(Fraction(_UPWARD.next_plus(_UPWARD.ln(quotient))))


def spent(occurrences: Iterable[Sequence[int]], epsilons: Sequence[float]) -> float:
    """The most that one occurrence costs. Each says how many events it reads in each channel.

    Neighbouring streams agree on all that is public, so the same rows get the same tables in the
    same order. Each draw uses a word of its own, so the chance of a release is the product of its
    draws' chances. Draws whose value is equal in both streams cancel, and each of the others
    changes the product by at most its table's ratio. The logarithm of that bound is this sum.
    """
    exact = [Fraction(epsilon) for epsilon in epsilons]
    costs = (
        sum((count * each for count, each in zip(counts, exact, strict=True)), Fraction())
        for counts in occurrences
    )
    return float_above(max(costs))
