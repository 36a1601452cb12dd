"""The core to audit: everything that decides what is released.

It imports neither the matcher nor Numba. docs/guarantee.md joins the proofs that stand here.
"""
