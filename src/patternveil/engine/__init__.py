"""The matcher. It knows nothing of privacy.

`program` compiles a query to tables, and the modules in `loop` are the one compiled interpreter
that runs them. `Matcher` and `match_files` are public; all else may change.
"""
