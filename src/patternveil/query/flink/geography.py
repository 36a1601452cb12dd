"""Areas and distances as Flink SQL, with the arithmetic of `events.areas`."""

from itertools import groupby

from patternveil.events.areas import EDGE_SLACK, Area, Blocks
from patternveil.events.globe import EARTH_RADIUS_METRES
from patternveil.query.flink.spelling import chained, number


def distance(lon_a: str, lat_a: str, lon_b: str, lat_b: str) -> str:
    north = f"POWER(SIN(RADIANS({lat_b} - {lat_a}) / 2E0), 2E0)"
    east = f"POWER(SIN(RADIANS({lon_b} - {lon_a}) / 2E0), 2E0)"
    share = f"({north} + COS(RADIANS({lat_a})) * COS(RADIANS({lat_b})) * {east})"
    capped = f"CASE WHEN {share} > 1E0 THEN 1E0 ELSE {share} END"
    return f"({number(2 * EARTH_RADIUS_METRES)} * ASIN(SQRT({capped})))"


def contains(area: Area, x: str, y: str) -> str:
    return f"CASE WHEN {x} IS NOT NULL AND {y} IS NOT NULL THEN {_inside(area, x, y)} END"


def _from_up_to(value: str, low: float, high: float) -> str:
    return f"{value} >= {number(low)} AND {value} < {number(high)}"


def _inside(area: Area, x: str, y: str) -> str:
    if area.blocks:
        return _in_blocks(area.blocks, x, y)
    if area.box:
        west, south, east, north = area.box
        return f"{_from_up_to(x, west, east)} AND {_from_up_to(y, south, north)}"
    if area.polygon:
        crossings = [
            f"CASE WHEN {_from_up_to(y, min(y1, y2), max(y1, y2))} AND {x} < {number(x1)} + "
            f"({y} - {number(y1)}) * {number((x2 - x1) / (y2 - y1))} THEN 1 ELSE 0 END"
            for (x1, y1), (x2, y2) in area.edges
            if y1 != y2
        ]
        return f"MOD({chained('+', crossings or ['0'])}, 2) = 1"
    assert area.center and area.radius
    return f"{distance(x, y, *map(number, area.center))} <= {number(area.radius)}"


def _in_blocks(blocks: Blocks, x: str, y: str) -> str:
    west, south, east, north = blocks.bounds
    across, up = blocks.grid
    column, row = (
        f"FLOOR(({value} - {number(low)}) * {number(count / (high - low))} + {number(EDGE_SLACK)})"
        for value, low, high, count in ((x, west, east, across), (y, south, north, up))
    )
    cell = f"{row} * {number(across)} + {column}"
    numbered = enumerate(sorted(set(blocks.cells)))
    runs = ([each for _, each in run] for _, run in groupby(numbered, lambda at: at[1] - at[0]))
    held = chained("OR", [_from_up_to(cell, run[0], run[-1] + 1) for run in runs])
    return f"{_from_up_to(column, 0, across)} AND {held}"
