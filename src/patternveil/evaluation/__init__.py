"""Judging a release: scores, the floor, and what the plan does and does not hide."""
