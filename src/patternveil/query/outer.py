"""What a statement does to the whole result of MATCH_RECOGNIZE, which only a frame has."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from patternveil.errors import QueryError
from patternveil.events.schema import fold
from patternveil.query import syntax as s
from patternveil.query.building import MAX_SORT_KEYS
from patternveil.query.parser import parse_pieces, parse_query, pieces_of
from patternveil.query.statements import CLAUSES, check_qualifier, frame_of, refusal
from patternveil.query.terms import is_row_local, without_variables
from patternveil.query.tokens import Piece

_SUPPORTED: tuple[str | None, ...] = ("WHERE", "ORDER", "LIMIT")


@dataclass(frozen=True)
class Outer:
    """Its columns are those of the result. Among `items`, None stands for them all."""

    items: tuple[s.Measure | None, ...]
    distinct: bool = False
    where: s.Expression | None = None
    order_by: tuple[s.SortKey, ...] = ()
    limit: int | None = None


def parse_statement(text: str, columns: Sequence[str]) -> tuple[s.Query, Outer | None]:
    """If the statement does more than choose columns, the query gives them all."""
    pieces = pieces_of(text)
    if pieces[0].bare != "SELECT":
        return parse_query(text), None
    with suppress(QueryError):
        # In a list of names, TRUE or NULL is the column of that name, if there is one.
        query = parse_query(text)
        known = {*map(fold, columns), *(fold(each.name) for each in query.measures)}
        chosen = (each.expression for each in query.select or ())
        if all(isinstance(each, s.Column) and fold(each.name) in known for each in chosen):
            return query, None
    listed, body, alias, rest = frame_of(pieces)
    distinct = listed[0].bare == "DISTINCT" and listed[1].bare not in (",", "FROM", "AS")
    outer = Outer((), distinct)
    for opening, *clause in _clauses(rest):
        if opening.bare == "WHERE":
            outer = replace(outer, where=_expression(clause, alias))
        elif opening.bare == "ORDER":
            outer = replace(outer, order_by=_keys(clause, alias))
        else:
            outer = replace(outer, limit=_limit(clause))
    items = tuple(_item(each, n, alias) for n, each in enumerate(_split(listed[distinct:])))
    only_names = all(each and isinstance(each.expression, s.Column) for each in items)
    if not (distinct or rest[1:]) and (only_names or items == (None,)):
        return parse_query(text), None
    inner = parse_pieces(body, "query")
    assert isinstance(inner, s.Query)
    return inner.under_select(()), replace(outer, items=items)


def _outermost(pieces: Sequence[Piece], spellings: Sequence[str]) -> Iterator[int]:
    depth = 0
    for at, piece in enumerate(pieces):
        depth += (piece.bare in ("(", "[")) - (piece.bare in (")", "]"))
        if not depth and piece.bare in spellings and not (at and pieces[at - 1].bare == "."):
            yield at


def _split(pieces: Sequence[Piece]) -> list[Sequence[Piece]]:
    """At commas. Here, each run of pieces has at its end the piece that follows it."""
    ends = [-1, *_outermost(pieces[:-1], [","]), len(pieces) - 1]
    return [pieces[before + 1 : end + 1] for before, end in pairwise(ends)]


def _clauses(rest: Sequence[Piece]) -> Iterator[Sequence[Piece]]:
    starts = sorted({0, *_outermost(rest, (*CLAUSES, ";")), len(rest) - 1})
    allowed = _SUPPORTED
    for start, end in pairwise(starts):
        opening = rest[start]
        if opening.bare not in _SUPPORTED:
            raise refusal(opening, "the end")
        if opening.bare not in allowed:
            raise opening.error("write WHERE, ORDER BY and LIMIT once each, in that order.")
        allowed = allowed[allowed.index(opening.bare) + 1 :]
        yield rest[start : end + 1]


def _expression(pieces: Sequence[Piece], alias: Piece | None) -> s.Expression:
    node = parse_pieces([*pieces[:-1], pieces[-1]._replace(kind="$END", text="")], "expression")
    assert isinstance(node, s.Expression)
    for each in s.walk(node):
        if isinstance(each, s.Column) and each.variable:
            check_qualifier(Piece("NAME", each.variable, each.line, each.column), alias)
    if not is_row_local(without_variables(node)):
        raise node.error(
            "aggregates and the functions of a match are not supported outside MATCH_RECOGNIZE. "
            "Compute them in MEASURES, or on the result."
        )
    return node


def _item(pieces: Sequence[Piece], place: int, alias: Piece | None) -> s.Measure | None:
    match [each.bare for each in pieces[:-1]]:
        case ["*"]:
            return None
        case [_, ".", "*"]:
            check_qualifier(pieces[0], alias)
            return None
        case [_, *_, "AS", _] if pieces[-2].kind in ("word", "NAME"):
            return _named(pieces[-2], _expression(pieces[:-2], alias))
    try:
        node = _expression(pieces, alias)
    except QueryError as error:
        # Only the last piece is left over if it is a name with no AS.
        for last in pieces[1:-1][-1:]:
            if last.kind in ("word", "NAME") and (error.line, error.column) == last[2:]:
                return _named(last, _expression(pieces[:-1], alias))
        raise
    name = node.name if isinstance(node, s.Column) else f"_col{place}"
    return s.Measure(name, node, line=node.line, column=node.column)


def _named(name: Piece, node: s.Expression) -> s.Measure:
    return s.Measure(name.text, node, line=name.line, column=name.column)


def _keys(clause: Sequence[Piece], alias: Piece | None) -> tuple[s.SortKey, ...]:
    if clause[0].bare != "BY":
        raise clause[0].error("expected BY here.")
    keys = []
    for pieces in _split(clause[1:]):
        words = [each.bare for each in pieces[:-1]]
        nulls = words[-2:] if words[-2:] in (["NULLS", "FIRST"], ["NULLS", "LAST"]) else []
        end = len(words) - len(nulls)
        direction = words[end - 1] if end > 1 and words[end - 1] in ("ASC", "DESC") else None
        operand = _expression(pieces[: end + 1 - bool(direction)], alias)
        keys.append(s.SortKey(operand, direction == "DESC", "FIRST" in nulls))
    if len(keys) > MAX_SORT_KEYS:
        raise clause[0].error(f"ORDER BY has at most {MAX_SORT_KEYS} keys.")
    return tuple(keys)


def _limit(clause: Sequence[Piece]) -> int | None:
    count = clause[0]
    is_whole = count.kind == "NUMBER" and count.text.isdigit() and len(count.text) < 19
    if len(clause) != 2 or not (is_whole or count.bare == "ALL"):
        raise count.error("LIMIT takes a whole number.")
    return int(count.text) if is_whole else None


def written_out(outer: Outer, columns: Sequence[str]) -> tuple[list[s.Measure], list[s.Expression]]:
    """The items, and the operands of the keys, which can name an item or give its place."""
    everything = [s.Measure(name, s.Column(name)) for name in columns]
    items = [each for item in outer.items for each in ([item] if item else everything)]
    named: dict[str, s.Expression] = {}
    for item in items:
        if fold(item.name) in named:
            raise item.error(f"{item.name!r} is selected twice. Rename or remove one.")
        named[fold(item.name)] = item.expression

    def resolved(node: s.Expression) -> s.Expression:
        if isinstance(node, s.Column) and node.variable is None:
            return named.get(fold(node.name), node)
        return s.map_children(node, resolved)

    def operand_of(key: s.Expression) -> s.Expression:
        if not (isinstance(key, s.Literal) and type(key.value) is int):
            return resolved(key)
        if not 1 <= key.value <= len(items):
            raise key.error(f"the list after SELECT has no column {key.value}.")
        return items[int(key.value) - 1].expression

    return items, [operand_of(key.operand) for key in outer.order_by]
