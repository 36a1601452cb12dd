"""The globe's size. It stands alone, since the matcher's loop loads before Polars does."""

EARTH_RADIUS_METRES = 6_371_008.8
