"""Judging a release: its scores and floor, what its plan hides, the audit and the report."""
