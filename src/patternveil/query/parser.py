"""From text to a syntax tree, or to a QueryError that says how to mend the text."""

import sys
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from io import BytesIO
from itertools import pairwise
from typing import Any, cast

from lark import Lark, Token, Tree, UnexpectedToken
from lark import __version__ as lark_version
from lark.parsers.lalr_interactive_parser import InteractiveParser

from patternveil.caches import cache_name, fetch, keep
from patternveil.errors import QueryError
from patternveil.query.building import build
from patternveil.query.statements import SUBQUERIES, statement_of
from patternveil.query.syntax import (
    Between,
    Call,
    Cast,
    Expression,
    In,
    Literal,
    Node,
    Query,
    children,
)
from patternveil.query.tokens import Piece, cut, terminal_of

MAX_CHARACTERS = 100_000
MAX_NESTING = 64
MAX_TERMS = 20_000

_UNSUPPORTED = {
    "SELECT": SUBQUERIES,
    "DISTINCT": "DISTINCT is not supported here. It can open COUNT, ARRAY_AGG or LISTAGG.",
    "OVERFLOW": "ON OVERFLOW TRUNCATE is not supported, as a text can be of any length.",
    ";": "a ';' can only end the query. Remove it.",
    "OVER": "window functions (OVER) are not supported. Use PREV, NEXT or an aggregate.",
    "FILTER": "FILTER is not supported. Put a CASE inside the aggregate.",
    "WHERE": "WHERE is not supported. Put the condition in DEFINE.",
    "SEEK": "SEEK is not supported: it belongs to a WINDOW clause. Remove it.",
    "INITIAL": "INITIAL is not supported: it belongs to a WINDOW clause. Remove it.",
    "ILIKE": "ILIKE is not supported. Write LOWER(column) LIKE '...'.",
}
_SPECIAL = ("_OF_GROUP", "TYPE")
_DESCRIPTIONS = {
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "text in single quotes",
    "UNIT": "a unit such as MINUTES",
    "$END": "the end",
}


def parse_query(text: str) -> Query:
    statement = statement_of(pieces_of(text))
    return statement.around(cast(Query, parse_pieces(statement.body, "query")))


def parse_expression(text: str) -> Expression:
    return cast(Expression, parse_pieces(pieces_of(text), "expression"))


@cache
def _grammar() -> tuple[Lark, Mapping[str, str]]:
    """The parser, and the name of the terminal for each keyword and symbol."""
    grammar = files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    lark = _built(grammar, parser="lalr", lexer="basic", start=["query", "expression"])
    return lark, {terminal.pattern.value: terminal.name for terminal in lark.terminals}


def _built(grammar: str, **options: Any) -> Lark:
    """Working out the tables takes ten times as long as loading them."""
    name = cache_name("parser", grammar, options, lark_version, sys.version)
    if saved := fetch(name):
        return Lark.load(BytesIO(saved))
    lark = Lark(grammar, propagate_positions=True, **options)
    lark.save(tables := BytesIO())
    keep(name, tables.getvalue())
    return lark


def pieces_of(text: str) -> list[Piece]:
    if len(text) > MAX_CHARACTERS:
        raise QueryError(f"a query has at most {MAX_CHARACTERS:,} characters. Shorten it.", 1, 1)
    return cut(text)


def parse_pieces(pieces: Sequence[Piece], start: str) -> Node:
    lark, terminals = _grammar()
    parser = lark.parse_interactive("", start)
    tree: Any = None
    for index, piece in enumerate(pieces):
        terminal = terminal_of(pieces[index : index + 3], terminals, _acceptable(parser))
        line, column = piece.line, piece.column
        try:
            tree = parser.feed_token(Token(terminal, piece.text, 0, line, column, line, column, 0))
        except UnexpectedToken:
            raise _unexpected(pieces, index, _expected(parser, terminals)) from None
    _limit_nesting(tree)
    node = build(tree)
    _count_terms(node)
    return node


def _acceptable(parser: InteractiveParser) -> Collection[str]:
    return cast(Collection[str], parser.choices())  # type: ignore[no-untyped-call]


def _expected(parser: InteractiveParser, terminals: Mapping[str, str]) -> set[str]:
    spellings = {name: spelling for spelling, name in terminals.items()}
    names = (name for name in _acceptable(parser) if name.isupper() and name not in _SPECIAL)
    return {spellings.get(name, name) for name in names}


def _unexpected(pieces: Sequence[Piece], index: int, expected: set[str]) -> QueryError:
    piece = pieces[index]
    # The parser takes these words for names, and stumbles only later.
    opened = (two for one, two in pairwise(pieces[:index]) if one.bare == "(")
    prefixes = (one for one in pieces[index - 1 : index] if one.bare in ("SELECT", "DISTINCT"))
    overflow = pieces[index - 1 : index] if piece.bare == "TRUNCATE" else ()
    for suspect in (piece, *prefixes, *overflow, *(one for one in opened if one.bare == "SELECT")):
        if suspect.bare in _UNSUPPORTED:
            return suspect.error(_UNSUPPORTED[suspect.bare])
    found = "the query ends too soon" if piece.kind == "$END" else f"unexpected {piece.text[:40]!r}"
    return piece.error(f"{found}. {_advice(pieces, index, expected)}")


def _advice(pieces: Sequence[Piece], index: int, expected: set[str]) -> str:
    piece = pieces[index]
    earlier, before = [None, None, *(each.bare for each in pieces[:index])][-2:]
    unclosed = sum((each.bare == "(") - (each.bare == ")") for each in pieces)
    if piece.bare == before == "=":
        return "Compare with a single =."
    if piece.bare in ("<", "<=", ">", ">=") and "AND" in expected:
        return "Comparisons cannot be chained. Join them with AND, or use BETWEEN."
    if piece.bare == "," and earlier == "(" and expected == {")"}:
        return "Put spaces between a pattern's variables, not commas."
    if "NOT" in (piece.bare, earlier) and "->" in expected:
        return "NOT takes one variable and stands between arrows, as in A -> NOT C -> B."
    if piece.bare in ("AND", "OR") and "->" in expected:
        return "In a pattern, write A | B for either, and PERMUTE(A, B) for both."
    if piece.kind == "word" and pieces[index + 1].bare == "AS" and "," in expected:
        return "Put a comma before it."
    if piece.bare == "->" and "LIKE" in expected:
        return "Lambdas are not supported. Put the expression inside an aggregate, such as BOOL_OR."
    if expected == {"UNIT"} and (piece.bare or "").startswith(("MONTH", "YEAR")):
        return "It has no fixed length. Count days, or write DATE_ADD('month', n, time)."
    if before == "LIKE" and expected == {"STRING"}:
        return "LIKE takes a constant in single quotes. For other texts, use STARTS_WITH."
    keywords = expected - _DESCRIPTIONS.keys()
    if piece.kind == "word" and (near := get_close_matches(piece.bare or "", keywords, 1, 0.75)):
        return f"Did you mean {near[0]}?"
    if unclosed > 0 and ")" in expected:
        return "A ')' is missing."
    if unclosed < 0 and piece.bare == ")":
        return "It closes nothing. Remove it."
    if "CASE" in expected:
        return "Expected a value, such as a column, a number or 'text'."
    if "PERMUTE" in expected:
        return "Expected a pattern variable."
    if "LIKE" in expected and "=" in expected:
        return "Expected an operator, a comma, AS and a measure's name, or the next clause."
    choices = sorted(
        _DESCRIPTIONS.get(each, each if each[0].isalpha() else repr(each)) for each in expected
    )
    return f"Expected {' or '.join(choices)}."


def _limit_nesting(root: Tree[Token]) -> None:
    """Every later step recurses over the tree, so this one must not."""
    waiting = [(root, 0)]
    while waiting:
        tree, depth = waiting.pop()
        if depth > MAX_NESTING:
            cause = f"nested more than {MAX_NESTING} levels deep. Simplify it."
            raise QueryError(cause, tree.meta.line, tree.meta.column)
        waiting.extend((child, depth + 1) for child in tree.children if isinstance(child, Tree))


def _count_terms(node: Node) -> int:
    """The size once each operand is written out as often as it is compared."""
    total = 1
    for position, child in enumerate(children(node)):
        total += _count_terms(child) * _uses(node, position)
        if total > MAX_TERMS:
            raise node.error(f"this comes to more than {MAX_TERMS:,} terms. Simplify it.")
    return total


def _uses(node: Node, position: int) -> int:
    match node:
        case Between() | Call("NULLIF") if position == 0:
            return 2
        case Call("GREATEST" | "LEAST"):
            return 2
        case Cast(_, to) if to not in ("VARCHAR", "TIMESTAMP", "DATE", "BOOLEAN"):
            return 2 if to == "DOUBLE" else 6
        case In(_, options) if position == 0:
            return 1 + sum(not isinstance(option, Literal) for option in options)
    return 1
