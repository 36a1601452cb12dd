"""The query language: grammar, syntax tree, checks and compilation. It never loads Numba."""
