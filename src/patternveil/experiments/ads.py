"""Taobao's Ad Display/Click tables with the paper's patterns, and a stand-in for them.

Both sets are Alibaba's (Tianchi data sets 56 and 649), and are read from a folder. The paper names
only the attributes that each pattern combines, so the values that they test are chosen here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from patternveil.errors import InputError
from patternveil.events.frames import find_columns
from patternveil.events.ordering import by_time
from patternveil.events.times import INSTANT
from patternveil.experiments.scenario import Scenario, Shape
from patternveil.planning.policy import Policy
from patternveil.privacy.tables import Codes
from patternveil.query.targets import Targets

TABLES = {
    "raw_sample.csv": ("user", "time_stamp", "adgroup_id", "clk"),
    "user_profile.csv": ("userid", "final_gender_code", "age_level", "new_user_class_level"),
    "ad_feature.csv": ("adgroup_id", "cate_id", "price"),
}
STAND_IN = "UserBehavior.csv"

_STREAM = 'stream = {subject = "user", time = "time"}\n'
_LEADING_GOODS = 50
_GOODS = [*(f"g{rank}" for rank in range(1, _LEADING_GOODS + 1)), "other"]
_POPULAR = f"goods IN {tuple(_GOODS[:10])}"
_NICHE = f"goods IN {tuple(_GOODS[5:25])}"
_HIGHEST_PRICE = 1000
_PROFILE = {
    "gender": ("final_gender_code", ["1", "2"]),
    "age": ("age_level", list("0123456")),
    "city": ("new_user_class_level", list("1234")),
}
_INTEREST = "behaviour IN ('cart', 'fav')"
_BEHAVIOURS = ["pv", "cart", "fav", "buy"]


@dataclass(frozen=True)
class Shop:
    """A shop's events with their patterns. Every pattern is a condition on one event."""

    dataset: str
    events: pl.DataFrame
    policy: Policy
    targets: Targets

    @classmethod
    def read(cls, folder: Path) -> Self:
        if all((folder / name).is_file() for name in TABLES):
            return cls.of_tables(*(_read_table(folder / n, own) for n, own in TABLES.items()))
        if (folder / STAND_IN).is_file():
            return cls._of_behaviour(folder / STAND_IN)
        raise InputError(f"{folder}: this needs {', '.join(TABLES)}, or else {STAND_IN}.")

    @classmethod
    def of_tables(cls, shown: pl.DataFrame, users: pl.DataFrame, ads: pl.DataFrame) -> Self:
        """One event for each ad that was shown. Many users have no profile, or part of one."""
        ads = ads.unique("adgroup_id", keep="first").with_columns(_goods(ads["cate_id"]))
        users = users.unique("userid", keep="first").rename({"userid": "user"})
        joined = shown.join(users, "user", "left", maintain_order="left").join(
            ads, "adgroup_id", "left", maintain_order="left"
        )
        events = joined.select(
            "user",
            _instants("time_stamp"),
            pl.col("goods").fill_null("other"),
            *(
                pl.when(pl.col(column).is_in(values))
                .then(column)
                .otherwise(pl.lit("unknown"))
                .alias(name)
                for name, (column, values) in _PROFILE.items()
            ),
            clicked=pl.when(pl.col("clk") == 1).then(pl.lit("yes")).otherwise(pl.lit("no")),
            price=pl.col("price").fill_null(0).clip(0, _HIGHEST_PRICE),
        )
        categories = {name: [*values, "unknown"] for name, (_, values) in _PROFILE.items()}
        attributes = _declared({"goods": _GOODS, "clicked": ["no", "yes"], **categories})
        attributes += f'price = {{type = "number", min = 0, max = {_HIGHEST_PRICE}, step = 1}}\n'
        private = {
            "value_of_interests": "clicked = 'yes' AND price > 300",
            "gender": "gender = '2'",
            "resident_city": "city = '1'",
            "clicked_ads": "clicked = 'yes'",
        }
        target = {
            "city_and_interests": f"city IN ('1', '2') AND clicked = 'yes' AND {_POPULAR}",
            "gender_and_clicks": "gender = '2' AND clicked = 'yes'",
            "age_and_views": f"age IN ('3', '4') AND {_POPULAR}",
        }
        return cls("ads", by_time(events, "time"), *_patterns(attributes, private, target))

    @classmethod
    def _of_behaviour(cls, path: Path) -> Self:
        """It has no profiles and no prices, so only the patterns' parts about goods remain."""
        columns = ("user", "item", "category", "behaviour", "seconds")
        rows = _read_text(path, has_header=False)
        if rows.width != len(columns):
            raise InputError(f"{path}: expected five columns and no header: {', '.join(columns)}.")
        rows.columns = list(columns)
        # The public sample ends in the middle of a line.
        rows = rows.head(-1) if rows["seconds"][-1] is None else rows
        _refuse(path, rows["behaviour"], ~rows["behaviour"].is_in(_BEHAVIOURS), 1)
        events = rows.with_columns(_numbers(path, rows["seconds"], 1)).select(
            "user", _instants("seconds"), _goods(rows["category"]), "behaviour"
        )
        private = {"interests": f"{_INTEREST} AND {_NICHE}", "purchases": "behaviour = 'buy'"}
        target = {
            "interests": f"{_INTEREST} AND {_POPULAR}",
            "purchases": "behaviour = 'buy'",
            "views": f"behaviour = 'pv' AND {_POPULAR}",
        }
        attributes = _declared({"goods": _GOODS, "behaviour": _BEHAVIOURS})
        return cls("ads-stand-in", by_time(events, "time"), *_patterns(attributes, private, target))

    @property
    def is_stand_in(self) -> bool:
        return self.dataset != "ads"

    def scenario(self, seed: int, users: int | None = None) -> Scenario:
        """Of all users, or of so many random ones."""
        everyone = self.events["user"].unique().sort()
        chosen = everyone.gather(np.random.default_rng(seed).permutation(len(everyone))[:users])
        events = self.events.filter(pl.col("user").is_in(chosen.implode()))
        return Scenario.of(events, self.policy, self.targets, Shape(), seed)


def generated_tables(events: int, seed: int) -> Iterator[pl.DataFrame]:
    """Random tables with the columns that are read. They say nothing of real utility."""
    random, users, ads = np.random.default_rng(seed), max(events // 25, 4), 500

    def ids(numbers: Codes) -> pl.Series:
        return pl.Series(numbers).cast(pl.String)

    yield pl.DataFrame(
        {
            "user": ids(random.integers(users, size=events)),
            "time_stamp": 1_494_000_000 + random.integers(8 * 86_400, size=events),
            "adgroup_id": ids(random.integers(ads, size=events)),
            "clk": (random.random(events) < 0.05).astype(np.int64),
        }
    )
    profiles = {column: random.choice(values, users) for column, values in _PROFILE.values()}
    yield pl.DataFrame({"userid": ids(np.arange(users)), **profiles})
    yield pl.DataFrame(
        {
            "adgroup_id": ids(np.arange(ads)),
            "cate_id": ids(random.geometric(0.04, ads)),
            "price": random.lognormal(5, 1, ads).round(1),
        }
    )


def _read_text(path: Path, has_header: bool) -> pl.DataFrame:
    try:
        return pl.read_csv(path.absolute(), has_header=has_header, infer_schema=False, glob=False)
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: cannot be read as CSV: {cause}.") from None


def _read_table(path: Path, wanted: tuple[str, ...]) -> pl.DataFrame:
    rows = _read_text(path, has_header=True)
    positions = find_columns(wanted, rows.columns, str(path))
    columns = (rows.to_series(at).alias(name) for name, at in zip(wanted, positions, strict=True))
    return pl.DataFrame(
        [_numbers(path, c, 2) if c.name in ("time_stamp", "clk", "price") else c for c in columns]
    )


def _numbers(path: Path, cells: pl.Series, first_line: int) -> pl.Series:
    numbers = cells.cast(pl.Float64, strict=False)
    _refuse(path, cells, ~numbers.is_between(0, 1e11), first_line)
    return numbers


def _refuse(path: Path, cells: pl.Series, is_faulty: pl.Series, first_line: int) -> None:
    for row in is_faulty.fill_null(True).arg_true().head(1):
        raise InputError(
            f"{path}, line {row + first_line}: {cells[row] or ''!r} cannot be read as "
            f"{cells.name}. Mend or remove the line."
        )


def _instants(seconds: str) -> pl.Expr:
    return (pl.col(seconds).cast(pl.Int64) * 1_000_000).cast(INSTANT).alias("time")


def _goods(categories: pl.Series) -> pl.Expr:
    """The largest categories by their rank, which is taken as public, and the rest as one."""
    counts = categories.drop_nulls().value_counts().sort("count", categories.name, descending=True)
    names = dict(zip(counts[categories.name], _GOODS[:-1], strict=False))
    return pl.col(categories.name).replace_strict(names, default="other").alias("goods")


def _declared(categories: dict[str, list[str]]) -> str:
    lines = (f'{name} = {{type = "category", values = {v}}}\n' for name, v in categories.items())
    return "[attributes]\n" + "".join(lines)


def _patterns(
    attributes: str, private: dict[str, str], target: dict[str, str]
) -> tuple[Policy, Targets]:
    def sections(table: str, conditions: dict[str, str], rest: str) -> str:
        return "".join(
            f'[{table}.{name}]\nquery = "PATTERN (E) DEFINE E AS {condition}"\n{rest}'
            for name, condition in conditions.items()
        )

    policy = Policy.parse(_STREAM + attributes + sections("private", private, "epsilon = 1.0\n"))
    return policy, Targets.parse(_STREAM + sections("target", target, ""))
