"""The numeric functions of the language, on arrays of floats in which NaN stands for NULL."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from patternveil.arrays import Floats
from patternveil.events.globe import EARTH_RADIUS_METRES


def _logarithm(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    return lambda x: np.where(x > 0, function(x), np.nan)


def _round(x: Floats, digits: Floats | float = 0.0) -> Floats:
    """Halves go away from zero, as in SQL."""
    scale = 10.0 ** np.trunc(digits)
    rounded = np.copysign(np.floor(np.abs(x) * scale + 0.5) / scale, x)
    return np.where(np.abs(x) * scale >= 2.0**52, x, rounded)


def haversine(lon_a: Any, lat_a: Any, lon_b: Any, lat_b: Any) -> Any:
    """Metres along a great circle. The matcher's loop compiles this same function."""
    north = np.sin(np.radians(lat_b - lat_a) / 2) ** 2
    east = np.sin(np.radians(lon_b - lon_a) / 2) ** 2
    share = north + np.cos(np.radians(lat_a)) * np.cos(np.radians(lat_b)) * east
    return 2 * EARTH_RADIUS_METRES * np.arcsin(np.sqrt(np.minimum(share, 1.0)))


NUMERIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda x, y: np.where(y == 0, np.nan, x / y),
    "%": np.fmod,
    "ABS": np.abs,
    "SIGN": np.sign,
    "FLOOR": np.floor,
    "CEIL": np.ceil,
    "TRUNCATE": np.trunc,
    "ROUND": _round,
    "SQRT": np.sqrt,
    "EXP": np.exp,
    "LN": _logarithm(np.log),
    "LOG10": _logarithm(np.log10),
    "LOG2": _logarithm(np.log2),
    "POWER": lambda x, y: np.where(np.isnan(x) | np.isnan(y), np.nan, x**y),
    "SIN": np.sin,
    "COS": np.cos,
    "TAN": np.tan,
    "ASIN": np.arcsin,
    "ACOS": np.arccos,
    "ATAN": np.arctan,
    "ATAN2": np.arctan2,
    "RADIANS": np.radians,
    "DEGREES": np.degrees,
    "DISTANCE": haversine,
}
