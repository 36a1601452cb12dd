"""Named map areas, and distance on the globe."""

import math
from typing import Annotated, Any, Self

import numpy as np
import polars as pl
from pydantic import AfterValidator, Field, model_validator

from patternveil.arrays import Floats, Mask
from patternveil.documents import KeyFaultError, Section
from patternveil.events.globe import EARTH_RADIUS_METRES

# A share of a cell's width. It keeps a point on a cell's edge from rounding into the cell before.
EDGE_SLACK = 1e-9
# In degrees. It is more than that slack, and than any error of rounding, on any grid.
ROUNDING = 1e-6

Longitude = Annotated[float, Field(ge=-180, le=180)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Point = tuple[Longitude, Latitude]


def _has_extent(box: tuple[float, float, float, float]) -> tuple[float, float, float, float]:
    west, south, east, north = box
    if west >= east or south >= north:
        raise ValueError("must be [west, south, east, north], with west < east and south < north.")
    return box


Box = Annotated[tuple[Longitude, Latitude, Longitude, Latitude], AfterValidator(_has_extent)]


def distance_metres(lon_a: pl.Expr, lat_a: pl.Expr, lon_b: pl.Expr, lat_b: pl.Expr) -> pl.Expr:
    """`query.numeric.haversine` as a Polars expression. A test holds the two equal."""
    north = ((lat_b - lat_a).radians() / 2).sin() ** 2
    east = ((lon_b - lon_a).radians() / 2).sin() ** 2
    haversine = north + lat_a.radians().cos() * lat_b.radians().cos() * east
    return 2 * EARTH_RADIUS_METRES * haversine.clip(upper_bound=1.0).sqrt().arcsin()


class Blocks(Section):
    """Some cells of a grid, numbered from 0, row by row from the south-west."""

    bounds: Box
    grid: tuple[Annotated[int, Field(ge=1, le=4000)], Annotated[int, Field(ge=1, le=4000)]]
    cells: Annotated[tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _are_in_the_grid(self) -> Self:
        if max(self.cells) >= self.grid[0] * self.grid[1]:
            raise KeyFaultError("cells", f"must be below {self.grid[0] * self.grid[1]}.")
        return self

    def _steps(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Coordinates in cell widths from the south-west corner."""
        west, south, east, north = self.bounds
        across, up = self.grid[0] / (east - west), self.grid[1] / (north - south)
        return (x - west) * across + EDGE_SLACK, (y - south) * up + EDGE_SLACK

    def contains(self, longitude: pl.Expr, latitude: pl.Expr) -> pl.Expr:
        column, row = map(pl.Expr.floor, self._steps(longitude, latitude))
        cell = (row * self.grid[0] + column).cast(pl.Int64, strict=False).fill_null(-1)
        return column.is_between(0, self.grid[0] - 1) & cell.is_in(list(self.cells))

    def touches(self, x: Floats, y: Floats, half_width: float, half_height: float) -> Mask:
        across, up = self.grid
        held = np.bincount(self.cells, minlength=across * up).reshape(up, across)
        below = np.pad(held.cumsum(axis=0).cumsum(axis=1), (1, 0))
        west, south = self._steps(x - half_width, y - half_height)
        east, north = self._steps(x + half_width, y + half_height)
        left, right = (np.clip(each, 0, across).astype(int) for each in (west, east + 1))
        low, high = (np.clip(each, 0, up).astype(int) for each in (south, north + 1))
        count: Floats = (
            below[high, right] - below[low, right] - below[high, left] + below[low, left]
        )
        return count > 0


class Area(Section):
    """A box, polygon, circle or set of blocks. A box holds its west and south edges only."""

    box: Box | None = None
    polygon: Annotated[tuple[Point, ...], Field(min_length=3, max_length=1000)] | None = None
    blocks: Blocks | None = None
    center: Point | None = None
    radius: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if (self.center is None) != (self.radius is None):
            raise KeyFaultError("radius", "a circle needs both center and radius (in metres).")
        if (
            sum(shape is not None for shape in (self.box, self.polygon, self.blocks, self.center))
            != 1
        ):
            raise ValueError("give exactly one of box, polygon, blocks, or center with radius.")
        return self

    def contains(self, longitude: pl.Expr, latitude: pl.Expr) -> pl.Expr:
        """Whether each point lies inside; null where a coordinate is null."""
        known = longitude.is_not_null() & latitude.is_not_null()
        return pl.when(known).then(self._contains(longitude, latitude))

    def _contains(self, longitude: pl.Expr, latitude: pl.Expr) -> pl.Expr:
        if self.blocks:
            return self.blocks.contains(longitude, latitude)
        if self.box:
            west, south, east, north = self.box
            return longitude.is_between(west, east, closed="left") & latitude.is_between(
                south, north, closed="left"
            )
        if self.polygon:
            crossings = [
                latitude.is_between(min(y1, y2), max(y1, y2), closed="left")
                & (longitude < x1 + (latitude - y1) * ((x2 - x1) / (y2 - y1)))
                for (x1, y1), (x2, y2) in self.edges
                if y1 != y2
            ]
            return pl.sum_horizontal(pl.lit(0), *crossings) % 2 == 1
        assert self.center and self.radius
        center_lon, center_lat = map(pl.lit, self.center)
        return distance_metres(longitude, latitude, center_lon, center_lat) <= self.radius

    @property
    def edges(self) -> list[tuple[Point, Point]]:
        corners = self.polygon or ()
        return list(zip(corners, (*corners[1:], *corners[:1]), strict=True))

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """West, south, east and north of a box around the area."""
        if self.blocks:
            return self.blocks.bounds
        if self.box:
            return self.box
        if self.polygon:
            longitudes, latitudes = zip(*self.polygon, strict=True)
            return min(longitudes), min(latitudes), max(longitudes), max(latitudes)
        assert self.center and self.radius
        longitude, latitude = self.center
        up = math.degrees(self.radius / EARTH_RADIUS_METRES)
        across = up / math.cos(math.radians(min(abs(latitude) + up, 90)))
        return longitude - across, latitude - up, longitude + across, latitude + up

    @property
    def reach(self) -> tuple[float, float, float, float]:
        """Like `extent`, with room for rounding and for a circle that wraps round the globe."""
        west, south, east, north = self.extent
        if self.center and (west < -180 or east > 180):
            west, east = -180, 180
        return west - ROUNDING, south - ROUNDING, east + ROUNDING, north + ROUNDING

    def may_touch(self, x: Floats, y: Floats, half_width: float, half_height: float) -> Mask:
        """Like `touches`, but it never misses a rectangle, and may take one too many."""
        half_width, half_height = half_width + ROUNDING, half_height + ROUNDING
        if not self.center or not self.radius:
            return self.touches(x, y, half_width, half_height)
        # No point of a rectangle is further from its middle than a walk along both half sides.
        margin = EARTH_RADIUS_METRES * math.radians(half_width + half_height)
        return Area(center=self.center, radius=self.radius + margin).holds(x, y)

    def holds(self, x: Floats, y: Floats) -> Mask:
        inside = self.contains(pl.lit(pl.Series(x)), pl.lit(pl.Series(y)))
        return pl.select(inside).to_series().to_numpy().astype(bool)

    def touches(self, x: Floats, y: Floats, half_width: float, half_height: float) -> Mask:
        """Whether the area has a point in each of the rectangles that are centred on (x, y).

        It can miss one that a circle grazes. Cover groups follow from it, so it must not change.
        """

        def meets(west: float, south: float, east: float, north: float) -> Mask:
            across = (west <= x + half_width) & (x - half_width <= east)
            return across & (south <= y + half_height) & (y - half_height <= north)

        if self.blocks:
            return self.blocks.touches(x, y, half_width, half_height)
        if self.box:
            return meets(*self.box)
        probe_x, probe_y = x, y
        if self.center:
            probe_x = np.clip(self.center[0], x - half_width, x + half_width)
            probe_y = np.clip(self.center[1], y - half_height, y + half_height)
        touched = self.holds(probe_x, probe_y)
        for (x1, y1), (x2, y2) in self.edges:
            off_line = np.abs((x - x1) * (y2 - y1) - (y - y1) * (x2 - x1))
            straddles = off_line <= half_width * abs(y2 - y1) + half_height * abs(x2 - x1)
            touched |= straddles & meets(min(x1, x2), min(y1, y2), max(x1, x2), max(y1, y2))
        return touched
