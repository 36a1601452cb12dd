"""The channel budgets that the private patterns allow: those with counts · budgets ≤ limits."""

import numpy as np
from numpy.typing import NDArray

from patternveil.privacy.plan import Plan

Budgets = NDArray[np.float64]
Chosen = NDArray[np.bool_]

# Keeps sums of floats on the safe side of the certificate's exact arithmetic.
_MARGIN = 1 - 1e-12


class BudgetSpace:
    def __init__(self, plan: Plan) -> None:
        rows = [(row, each.epsilon) for each in plan.budgets.values() for row in each.occurrences]
        self.counts = np.array([counts for counts, _ in rows], dtype=np.float64)
        self.limits = np.array([limit for _, limit in rows])
        # A hidden kind that no pattern reads has no budget to draw on.
        self.is_counted: Chosen = self.counts.sum(axis=0) > 0

    def filled(self, shares: Budgets, start: Budgets | None = None) -> Budgets:
        """Raise all budgets in proportion to `shares`. Each stops when a pattern of its is full."""
        budgets = np.zeros(len(shares)) if start is None else start.copy()
        shares = np.where(self.is_counted, shares, 0.0)
        while shares.any():
            rates = self.counts @ shares
            rising = np.flatnonzero(rates)
            room = np.maximum(self.limits - self.counts @ budgets, 0)[rising] / rates[rising]
            budgets += room.min() * shares
            shares[self.counts[rising[room.argmin()]] > 0] = 0
        return budgets

    def within(self, budgets: Budgets) -> Budgets:
        """The budgets, each lowered as far as its most overdrawn pattern needs, with a margin."""
        budgets = np.where(self.is_counted, np.maximum(budgets, 0), 0.0)
        spent = self.counts @ budgets
        allowed = np.minimum(
            np.divide(self.limits, spent, where=spent > 0, out=np.ones_like(spent)), 1
        )
        factors = np.where(self.counts > 0, allowed[:, None], 1).min(axis=0)
        lowered: Budgets = budgets * factors * _MARGIN
        return lowered
