"""Proving that no row fits two variables. Where no proof is found, the answer is no."""

from patternveil.query import syntax as s
from patternveil.query.checks import CheckedQuery
from patternveil.query.flink.scope import variables_read

# A comparison is true for these signs of left minus right.
_SIGNS = {"<": {-1}, "<=": {-1, 0}, "=": {0}, "<>": {-1, 1}, ">=": {0, 1}, ">": {1}}
_OPPOSITE = {"<": ">=", "<=": ">", "=": "<>", "<>": "=", ">=": "<", ">": "<="}
_MIRRORED = {"<": ">", "<=": ">=", "=": "=", "<>": "<>", ">=": "<=", ">": "<"}


def exclude_each_other(query: CheckedQuery, one: str, other: str) -> bool:
    """Whether, after the same rows, the next can fit at most one of the two variables."""

    def plain(node: s.Expression, negated: bool = False) -> s.Expression:
        """The condition as ANDs and ORs of simple terms."""
        match node:
            case s.Not(operand):
                return plain(operand, not negated)
            case s.In() | s.Between():
                return plain(node.as_comparisons(), negated)
            case s.And(operands) | s.Or(operands):
                joined = s.And if isinstance(node, s.And) != negated else s.Or
                return joined(tuple(plain(each, negated) for each in operands))
        # Such a term means one thing if the row joins `one`, and another if it joins `other`.
        if any(query.members(name) & {one, other} for name, _ in variables_read(node)):
            return s.Literal(True)
        if not isinstance(node, s.Comparison):
            return s.Not(node) if negated else node
        term = s.Comparison(_OPPOSITE[node.operator], node.left, node.right) if negated else node
        return _mirrored(term) if isinstance(term.left, s.Literal) else term

    return _exclusive(*(plain(query.condition_with_reads(name)) for name in (one, other)))


def _mirrored(term: s.Comparison) -> s.Comparison:
    return s.Comparison(_MIRRORED[term.operator], term.right, term.left)


def _exclusive(one: s.Expression, other: s.Expression) -> bool:
    pairs = (one, other), (other, one)
    for first, second in pairs:
        if isinstance(first, s.Or):
            return all(_exclusive(each, second) for each in first.operands)
    for first, second in pairs:
        if isinstance(first, s.And):
            return any(_exclusive(each, second) for each in first.operands)
    for pair in pairs:
        match pair:
            case s.Not(operand), second if operand == second:
                return True
            case s.IsNull(operand), s.Comparison(_, left, right) if operand in (left, right):
                return True
    if isinstance(one, s.Comparison) and isinstance(other, s.Comparison):
        return _contradict(one, other) or _contradict(one, _mirrored(other))
    return False


def _contradict(one: s.Comparison, other: s.Comparison) -> bool:
    if one.left != other.left:
        return False
    order = 0 if one.right == other.right else _order(one.right, other.right)
    if order is None:
        return False
    if order == 0:
        return not _SIGNS[one.operator] & _SIGNS[other.operator]
    low, high = (_SIGNS[each.operator] for each in ((one, other) if order < 0 else (other, one)))
    # From below the lower constant to above the higher, a value passes through five places.
    places = (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)
    return not any(to_low in low and to_high in high for to_low, to_high in places)


def _order(one: s.Expression, other: s.Expression) -> int | None:
    match one, other:
        case s.Literal(str(first)), s.Literal(str(second)):
            return (first > second) - (first < second)
        case s.Literal(int(low) | float(low)), s.Literal(int(high) | float(high)):
            return (float(low) > float(high)) - (float(low) < float(high))
    return None
