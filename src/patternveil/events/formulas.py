"""Keeps text in a CSV file from running as a spreadsheet formula, by a leading apostrophe."""

import polars as pl

_FORMULA = r"'*[=@+\-\t\r]"
_SIGNED_NUMBER = r"^[+-][0-9]*\.?[0-9]*([eE][+-]?[0-9]+)?$"


def guard(text: pl.Expr) -> pl.Expr:
    is_formula = text.str.contains(f"^{_FORMULA}") & ~text.str.contains(_SIGNED_NUMBER)
    return pl.when(~is_formula).then(text).otherwise("'" + text)


def unguard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^'({_FORMULA})", "${1}")
