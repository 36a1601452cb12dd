import numpy as np
import polars as pl
import pytest

from patternveil.events.areas import Area
from patternveil.privacy.declarations import DeclaredLocation, DeclaredNumber
from patternveil.privacy.domains import NO_GROUP, LocationDomain, NumberDomain

GRID = {"longitude": "x", "latitude": "y", "bounds": (116.1, 39.7, 116.7, 40.2), "grid": (30, 25)}
AREAS = {
    "box": Area(box=(116.211, 39.833, 116.307, 39.9)),
    "sliver": Area(polygon=[(116.2, 39.8), (116.6, 40.1), (116.601, 40.1)]),
    "bay": Area(
        polygon=[(116.2, 39.8), (116.5, 39.8), (116.3, 39.9), (116.5, 40.0), (116.2, 40.0)]
    ),
    "dot": Area(center=(116.42, 39.92), radius=300),
    "blocks": Area(blocks={"bounds": GRID["bounds"], "grid": (7, 9), "cells": [0, 17, 18, 62]}),
}


@pytest.mark.parametrize("name", AREAS)
def test_every_point_of_a_zone_lies_in_its_group(name):
    domain = LocationDomain(DeclaredLocation(**GRID, cover=[name]), AREAS)
    west, south, east, north = AREAS[name].extent
    random = np.random.default_rng(0)
    points = pl.DataFrame(
        {"x": random.uniform(west, east, 10**5), "y": random.uniform(south, north, 10**5)}
    )
    inside = points.filter(AREAS[name].contains(pl.col("x"), pl.col("y")))
    codes = domain.encode(inside.get_columns()).codes
    assert len(codes) > 50
    assert (domain.group_of[codes] != NO_GROUP).all()
    assert len(domain.groups[0]) < 1.6 * len(set(codes))


@pytest.mark.parametrize(
    "area",
    [
        Area(box=(116.3, 39.9, 116.36, 39.94)),
        Area(
            blocks={
                "bounds": GRID["bounds"],
                "grid": (30, 25),
                "cells": [310, 311, 312, 340, 341, 342],
            }
        ),
    ],
)
def test_a_zone_drawn_along_the_grid_takes_exactly_its_cells(area):
    domain = LocationDomain(DeclaredLocation(**GRID, cover=["zone"]), {"zone": area})
    assert domain.groups[0].tolist() == [310, 311, 312, 340, 341, 342]
    assert domain.encode_one((116.3, 39.9))[0] == 310


def test_grid_points_are_the_decimals_that_a_person_would_write():
    domain = NumberDomain(
        -0.3, 0.4, 0.1, DeclaredNumber(min=-0.3, max=0.4, step=0.1, cover=[(0.1, 0.3)])
    )
    assert domain.decode(np.arange(8))[0].to_list() == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.4]
    assert domain.groups[0].tolist() == [4, 5, 6]
