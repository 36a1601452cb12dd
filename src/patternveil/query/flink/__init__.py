"""Targets as Flink SQL that finds the same matches."""
