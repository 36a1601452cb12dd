"""Taking a condition apart into the terms that read one row."""

from dataclasses import replace

from patternveil.query import syntax as s


def conjuncts(condition: s.Expression) -> list[s.Expression]:
    """The terms that the outermost ANDs join."""
    if isinstance(condition, s.And):
        return [term for operand in condition.operands for term in conjuncts(operand)]
    return [condition]


def is_row_local(expression: s.Expression, variable: str | None = None) -> bool:
    """Whether, in the definition of `variable`, the expression reads only the row under test."""
    return not any(
        isinstance(node, s.Navigation | s.Aggregate | s.Classifier | s.MatchNumber)
        or (isinstance(node, s.Column) and node.variable not in (None, variable))
        for node in s.walk(expression)
    )


def without_variables(expression: s.Expression) -> s.Expression:
    """A row-local expression with `A.x` written as `x`, so that it can stand alone."""
    if isinstance(expression, s.Column):
        return replace(expression, variable=None)
    return s.map_children(expression, without_variables)
