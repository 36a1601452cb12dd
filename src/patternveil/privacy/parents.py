"""A protected nested key must not be released within its parent.

A policy that could do so is refused. A stored plan must open, and is sound on flat input, so its
protector keeps back just the cells that are nested. They stay in their events' marks, which keeps
the plan's noise. Any marks leave the words of one release independent, so that changes no chance.
"""

import re
from collections.abc import Iterable, Iterator

import polars as pl

from patternveil.documents import KeyFaultError
from patternveil.events.schema import Category, Text, columns_of, fold
from patternveil.privacy.declarations import Declarations

# How the text of an object or a list begins, in JSON and in Python.
_NESTED = r"^[ \t\r\n]*([\[{(]|[A-Za-z_][A-Za-z0-9_]*\()"


def check_parents(declarations: Declarations, noised: Iterable[str]) -> None:
    for parent, column in _parents(declarations, noised):
        is_subject = parent == declarations.stream.subject
        raise KeyFaultError(
            ("stream", "subject") if is_subject else ("attributes", parent),
            f"{parent!r} is released as text, and would show {column!r}, which lies "
            "within it. Name the keys to release one by one, by their dotted names.",
        )


def _parents(declarations: Declarations, noised: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each column that is released as it stands, with a hidden one that may lie within it.

    No number spells an object. `noised` names the attributes that are protected.
    """
    stream, attributes = declarations.stream, declarations.attributes
    hidden = [column for name in noised for column in columns_of(name, attributes[name])]
    hidden += [column for column in stream.consumed if column != stream.time_of_day]
    texts = [name for name, each in attributes.items() if isinstance(each, Text | Category)]
    for parent in filter(None, [*(() if declarations.window else texts), stream.subject]):
        point, table = stream.fixed_point_of(parent), stream.long_table
        sources = {fold(parent), fold(point.column if point else parent)}
        sources |= {fold(table.value)} if table and table.entities_of(parent) else set()
        for column in hidden:
            if any(fold(column[:at]) in sources for at, c in enumerate(column) if c == "."):
                yield parent, column


class Parents(dict[str, tuple[str, ...]]):
    """A plan's parents, each with its declared values, which count as flat. Most have none."""

    def __init__(self, plan: Declarations, noised: Iterable[str]) -> None:
        self._subject = plan.stream.subject or ""
        for name, _ in _parents(plan, plan.attributes if plan.window else noised):
            self[name] = getattr(plan.attributes.get(name), "values", ())

    def are_nested(self, name: str, column: str | None = None) -> pl.Expr:
        cells = pl.col(column or name)
        return (cells.str.contains(_NESTED) & ~cells.is_in(self[name])).fill_null(False)

    def is_nested(self, name: str, cell: str | None) -> bool:
        return bool(cell and re.match(_NESTED, cell)) and cell not in self[name]

    def blanked(self, rows: pl.DataFrame) -> pl.DataFrame:
        names = [name for name in self if name in rows and name != self._subject]
        return rows.with_columns(pl.when(~self.are_nested(n)).then(n) for n in names)

    def released(self, rows: pl.DataFrame, subject: str | None) -> pl.DataFrame:
        """Screening withholds a nested subject, but one may wait in an older version's state."""
        if self._subject in self:
            rows = rows.filter(~self.are_nested(self._subject, subject))
        return self.blanked(rows)
