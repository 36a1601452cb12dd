"""Named map areas, and distance on the globe."""

import math
from typing import Annotated, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from patternveil.documents import KeyFaultError, Section

EARTH_RADIUS_METRES = 6_371_008.8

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
    """Great-circle distance, by the haversine formula."""
    north = ((lat_b - lat_a).radians() / 2).sin() ** 2
    east = ((lon_b - lon_a).radians() / 2).sin() ** 2
    haversine = north + lat_a.radians().cos() * lat_b.radians().cos() * east
    return 2 * EARTH_RADIUS_METRES * haversine.clip(upper_bound=1.0).sqrt().arcsin()


class Area(Section):
    """A box, a polygon or a circle. A box holds its west and south edges, so boxes tile."""

    box: Box | None = None
    polygon: Annotated[tuple[Point, ...], Field(min_length=3, max_length=1000)] | None = None
    center: Point | None = None
    radius: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if (self.center is None) != (self.radius is None):
            raise KeyFaultError("radius", "a circle needs both center and radius (in metres).")
        if sum(shape is not None for shape in (self.box, self.polygon, self.center)) != 1:
            raise ValueError("give exactly one of box, polygon, or center with radius.")
        return self

    def contains(self, longitude: pl.Expr, latitude: pl.Expr) -> pl.Expr:
        """Whether each point lies inside; null where a coordinate is null."""
        known = longitude.is_not_null() & latitude.is_not_null()
        return pl.when(known).then(self._contains(longitude, latitude))

    def _contains(self, longitude: pl.Expr, latitude: pl.Expr) -> pl.Expr:
        if self.box:
            west, south, east, north = self.box
            return longitude.is_between(west, east, closed="left") & latitude.is_between(
                south, north, closed="left"
            )
        if self.polygon:
            crossings = [
                latitude.is_between(min(y1, y2), max(y1, y2), closed="left")
                & (longitude < x1 + (latitude - y1) * ((x2 - x1) / (y2 - y1)))
                for (x1, y1), (x2, y2) in self._edges
                if y1 != y2
            ]
            return pl.sum_horizontal(pl.lit(0), *crossings) % 2 == 1
        assert self.center and self.radius
        center_lon, center_lat = map(pl.lit, self.center)
        return distance_metres(longitude, latitude, center_lon, center_lat) <= self.radius

    @property
    def _edges(self) -> list[tuple[Point, Point]]:
        corners = self.polygon or ()
        return list(zip(corners, (*corners[1:], *corners[:1]), strict=True))

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """West, south, east and north of a box around the area."""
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

    def touches(
        self, x: NDArray[np.float64], y: NDArray[np.float64], half_width: float, half_height: float
    ) -> NDArray[np.bool_]:
        """Whether the area has a point in each of the rectangles that are centred on (x, y)."""

        def meets(west: float, south: float, east: float, north: float) -> NDArray[np.bool_]:
            across = (west <= x + half_width) & (x - half_width <= east)
            return across & (south <= y + half_height) & (y - half_height <= north)

        if self.box:
            return meets(*self.box)
        probe_x, probe_y = x, y
        if self.center:
            probe_x = np.clip(self.center[0], x - half_width, x + half_width)
            probe_y = np.clip(self.center[1], y - half_height, y + half_height)
        holds_probe = self.contains(pl.lit(pl.Series(probe_x)), pl.lit(pl.Series(probe_y)))
        touched = pl.select(holds_probe).to_series().to_numpy().astype(bool)
        for (x1, y1), (x2, y2) in self._edges:
            off_line = np.abs((x - x1) * (y2 - y1) - (y - y1) * (x2 - x1))
            straddles = off_line <= half_width * abs(y2 - y1) + half_height * abs(x2 - x1)
            touched |= straddles & meets(min(x1, x2), min(y1, y2), max(x1, x2), max(y1, y2))
        return touched
