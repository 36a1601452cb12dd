"""The aggregates that the loop has no registers for, from the rows of whole matches.

For these the loop writes out every row of every match. All but the lists take linear time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from patternveil.arrays import Mask
from patternveil.engine.loop.layout import Floats, Integers
from patternveil.errors import InputError
from patternveil.query import syntax as s
from patternveil.query.functions import SPREADS
from patternveil.query.numeric import NUMERIC

# With ALL ROWS PER MATCH, a match's lists grow with the square of its length.
MAX_LISTED = 50_000_000


@dataclass(frozen=True)
class Matches:
    """For each row that the loop wrote: the range of its match's rows, and whether it is one."""

    starts: Integers
    stops: Integers
    is_taken: Mask

    @classmethod
    def of(cls, counts: Floats) -> Self:
        """From the running COUNT(*), which is 0 in an empty match and NaN for an unmatched row."""
        is_first = ~(counts > 1)
        edges = np.append(np.flatnonzero(is_first), len(counts))
        numbers = np.cumsum(is_first)
        return cls(edges[numbers - 1], edges[numbers], counts > 0)

    def spans(self, is_member: Mask, shown: Integers, final: bool) -> "Spans":
        before = np.concatenate([[0], np.cumsum(is_member)])
        stops = self.stops[shown] if final else shown + 1
        return Spans(self.starts[is_member], before[self.starts[shown]], before[stops])


@dataclass(frozen=True)
class Spans:
    """Each value's match, and for each row of output the range of values that it aggregates."""

    matches: Integers
    low: Integers
    high: Integers

    def aggregate(
        self, node: s.Aggregate, values: pl.Series, keys: Sequence[pl.Series]
    ) -> pl.Series:
        match node:
            case s.Gathering("ARRAY_AGG" | "LISTAGG"):
                return self._listed(node, values, keys)
            case s.Gathering("COUNT"):
                pairs = pl.DataFrame({"match": self.matches, "value": values}).to_struct()
                return self._count(pairs.is_first_distinct() & values.is_not_null())
            case s.Gathering("ANY_VALUE"):
                return self._best(values, values.is_not_null().cast(pl.Int8).replace(0, None), True)
            case s.Gathering(keys=(key,)):
                return self._best(values, keys[0], key.descending)
            case s.Gathering(function):
                return self._variance(values, SPREADS[function])
            case s.Aggregate("MIN" | "MAX"):
                return self._best(values, values, node.function == "MAX")
        counts = self._count(values.is_not_null())
        if node.function == "COUNT":
            return counts
        sums = self._sums(values, counts)
        return (sums / counts if node.function == "AVG" else sums).fill_nan(None)

    def _by_match(self, values: pl.Series, formula: pl.Expr) -> pl.Series:
        rows = pl.DataFrame({"match": self.matches, "value": values})
        return rows.select(formula.over("match")).to_series()

    def _sums(self, values: pl.Series, counts: pl.Series) -> pl.Series:
        running = self._by_match(values.fill_null(0), pl.col("value").cum_sum())
        return running.gather(_where(counts.to_numpy() > 0, self.high - 1))

    def _variance(self, values: pl.Series, lost: int) -> pl.Series:
        """From the distances to a match's first value, as the values' own squares lose digits."""
        counts = self._count(values.is_not_null())
        gaps = values - self._by_match(values, pl.col("value").drop_nulls().first())
        total, squares = (self._sums(each, counts).to_numpy() for each in (gaps, gaps * gaps))
        with np.errstate(all="ignore"):
            spread = np.maximum(squares - total * total / counts.to_numpy(), 0)
            return pl.Series(NUMERIC["/"](spread, counts.to_numpy() - lost), nan_to_null=True)

    def _count(self, counts: pl.Series) -> pl.Series:
        before = np.concatenate([[0], np.cumsum(counts.to_numpy())])
        return pl.Series(before[self.high] - before[self.low]).cast(pl.Float64)

    def _best(self, values: pl.Series, keys: pl.Series, greatest: bool) -> pl.Series:
        """The value at the first row with the best key. Rows with no key do not count."""
        keys = keys.cast(pl.Int8) if keys.dtype == pl.Boolean else keys
        ranks = keys.rank("dense", descending=not greatest).fill_null(0).cast(pl.Int64).to_numpy()
        # Any row of a later match beats all before it, so one running maximum serves every match.
        records = np.maximum.accumulate(np.append(0, self.matches * (len(ranks) + 1) + ranks))
        is_record = (records[1:] > records[:-1]) & (ranks > 0)
        holders = np.where(is_record, np.arange(len(ranks)), -1)
        chosen = np.maximum.accumulate(np.append(-1, holders))[self.high]
        return values.gather(_where(chosen >= self.low, chosen))

    def _listed(self, node: s.Gathering, values: pl.Series, keys: Sequence[pl.Series]) -> pl.Series:
        lengths = self.high - self.low
        if np.bincount(self.low, lengths).max(initial=0) > MAX_LISTED:
            raise InputError(
                f"{node.function} would give more than {MAX_LISTED:,} values for one match. Use "
                "ONE ROW PER MATCH, or shorten the matches with WITHIN."
            )
        # A span that is not empty is known by its end.
        ends, firsts = np.unique(self.high[lengths > 0], return_index=True)
        sizes = lengths[lengths > 0][firsts]
        at = np.arange(sizes.sum()) + np.repeat(ends - sizes.cumsum(), sizes)
        rows = pl.DataFrame({"end": np.repeat(ends, sizes), "value": values.gather(at)})
        if keys:
            rows = rows.sort(
                ["end", *(pl.lit(key.gather(at)).alias(str(n)) for n, key in enumerate(keys))],
                descending=[False, *(key.descending for key in node.keys)],
                nulls_last=[False, *(not key.nulls_first for key in node.keys)],
                maintain_order=True,
            )
        if node.distinct:
            rows = rows.unique(keep="first", maintain_order=True)
        lists = rows.group_by("end", maintain_order=True).agg("value")["value"]
        if node.function == "LISTAGG":
            lists = lists.list.drop_nulls()
            lists = lists.list.join(node.separator).set(lists.list.len() == 0, None)
        return lists.gather(_where(lengths > 0, np.searchsorted(ends, self.high)))


def _where(is_known: Mask, positions: Integers) -> pl.Series:
    return pl.Series(positions, dtype=pl.Int64).set(pl.Series(~is_known), None)
