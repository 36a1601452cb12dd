"""The code that Numba compiles, once for all queries. It never allocates and never raises."""
