"""Simulated and public data sets, comparison systems, and the studies that use them."""
