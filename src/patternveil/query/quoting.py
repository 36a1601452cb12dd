"""Noticing text that lacks its single quotes. In `kind = "open"`, SQL sees two columns."""

from collections.abc import Iterable, Sequence

from patternveil.query import syntax as s
from patternveil.query.printing import format_expression


def quoting_advice(name: str, nodes: Iterable[s.Node]) -> str:
    """A sentence to add to the error for an unknown column, if it stands only where text could."""
    every = [each for node in nodes for each in s.walk(node)]
    as_values = {id(value) for each in every for value in _values_in(each)}
    uses = [each for each in every if isinstance(each, s.Column) and each.name == name]
    if not uses or not all(
        id(use) in as_values and use.variable is None and use.type in (None, s.Type.TEXT)
        for use in uses
    ):
        return ""
    return f" If you mean the text, put it in single quotes: {format_expression(s.Literal(name))}."


def _values_in(node: s.Node) -> Sequence[s.Expression]:
    """The operands that are commonly constants."""
    match node:
        case s.Comparison("=" | "<>", _, right):
            return [right]
        case s.In(_, options):
            return options
        case s.Case(_, results, otherwise):
            return [*results, otherwise]
    return []
