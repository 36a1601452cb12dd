"""The systems that the paper compares with. They serve the studies, and must protect no real data:
their noise is seeded and drawn in floating point.
"""
