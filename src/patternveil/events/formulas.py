"""Keeps text in a CSV file from running as a spreadsheet formula, by a leading apostrophe."""

import re

import polars as pl

# Some spreadsheets also run the full-width signs, or first trim spaces.
_FORMULA = r"'* *[=@+\-\t\r\n\uff1d\uff20\uff0b\uff0d]"
_SIGNED_NUMBER = r"^[+-][0-9]*\.?[0-9]*([eE][+-]?[0-9]+)?$"


def guard(text: pl.Expr) -> pl.Expr:
    is_formula = text.str.contains(f"^{_FORMULA}") & ~text.str.contains(_SIGNED_NUMBER)
    return pl.when(~is_formula).then(text).otherwise("'" + text)


def may_need_guards(text: pl.Series) -> bool:
    """Several times faster than `guard`: a formula begins with no digit and no Latin letter."""
    first = text.first()
    low, high = ("A", "\uff00") if isinstance(first, str) and first >= "A" else ("0", "=")
    if (text >= low).all() and (text < high).all():
        return False
    return ((text < "0") | ((text >= "=") & (text < "A")) | (text >= "\uff00")).any()


def unguard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^'({_FORMULA})", "${1}")


def unguard_one(text: str) -> str:
    return text[1:] if text[:1] == "'" and re.match(_FORMULA, text[1:]) else text
