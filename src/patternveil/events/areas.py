"""Named map areas, and distance on the globe."""

from typing import Annotated, Self

import polars as pl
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
            edges = zip(self.polygon, (*self.polygon[1:], self.polygon[0]), strict=True)
            crossings = [
                latitude.is_between(min(y1, y2), max(y1, y2), closed="left")
                & (longitude < x1 + (latitude - y1) * ((x2 - x1) / (y2 - y1)))
                for (x1, y1), (x2, y2) in edges
                if y1 != y2
            ]
            return pl.sum_horizontal(pl.lit(0), *crossings) % 2 == 1
        assert self.center and self.radius
        center_lon, center_lat = map(pl.lit, self.center)
        return distance_metres(longitude, latitude, center_lon, center_lat) <= self.radius
