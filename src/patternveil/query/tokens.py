"""Cutting a query into tokens, and telling keywords from names."""

import re
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from patternveil.errors import QueryError
from patternveil.events.durations import UNIT_LENGTHS

WORD = r"[^\W\d]\w*"
# Never names, or PATTERN (A NOT B) would quietly be three variables.
RESERVED = ("NOT", "AND", "OR")
_TYPES_OF_LITERALS = ("BIGINT", "INTEGER", "DOUBLE", "REAL", "DECIMAL", "BOOLEAN", "VARCHAR")
_TOKEN = re.compile(
    rf"""(?P<blank> \s+ | --[^\n]* | /\*.*?\*/ )
       | (?P<NUMBER> (?: [0-9]+ (?:\.[0-9]*)? | \.[0-9]+ ) (?: [eE][-+]?[0-9]+ )? )
       | (?P<word> {WORD} )
       | (?P<STRING> '(?:[^']|'')*+' )
       | (?P<NAME> "(?:[^"]|"")*+" | `(?:[^`]|``)*+` )
       | (?P<symbol> -> | \{{- | -\}} | <> | != | <= | >= | \|\|
                   | /(?!\*) | [-+*%=<>(){{}}\[\],.|?^$;] )
    """,
    re.VERBOSE | re.DOTALL,
)
_SURROGATE = re.compile("[\ud800-\udfff]")
_STRAY = {
    "'": "this text never ends. Close it with '.",
    '"': 'this name never ends. Close it with ".',
    "`": "this name never ends. Close it with `.",
    "/": "this comment never ends. Close it with */.",
    "&": "'&' is no operator. Write AND.",
    "!": "'!' is no operator. Write NOT.",
    ":": "':' is no operator. To change a type, write CAST(value AS type).",
    "#": "a comment starts with --, not with #.",
    **dict.fromkeys(
        "\u2018\u2019\u201c\u201d", "this is a curly quote. Put text in plain ' quotes."
    ),
}
_ONLY_AFTER_A_VALUE = {"", "=", "<>", "!=", "<", "<=", ">", ">=", ",", ")", ".", "*", "/", "||"} | {
    *("IS", "IN", "AS", "LIKE", "BETWEEN", "AND", "OR")
}


class Piece(NamedTuple):
    """A token before the parser has seen it. `text` has lost its quotes."""

    kind: str
    text: str
    line: int
    column: int

    @property
    def bare(self) -> str | None:
        """The spelling by which the grammar would know it, if it can be a keyword or symbol."""
        return self.text.upper() if self.kind in ("word", "symbol", "$END") else None

    def error(self, cause: str) -> QueryError:
        return QueryError(cause, self.line, self.column)


def cut(text: str) -> list[Piece]:
    """The pieces of a text. The last is an end mark, placed just behind the last token."""
    pieces = []
    position = line_start = 0
    line = 1
    end = (1, 1)
    while position < len(text):
        column = position - line_start + 1
        if not (found := _TOKEN.match(text, position)):
            stray = text[position]
            raise QueryError(_STRAY.get(stray, f"{stray!r} has no meaning here."), line, column)
        if _SURROGATE.search(found[0]):
            raise QueryError("this is not valid Unicode text.", line, column)
        kind, content, position = str(found.lastgroup), found[0], found.end()
        if kind in ("STRING", "NAME"):
            content = content[1:-1].replace(content[0] * 2, content[0])
        if kind != "blank":
            pieces.append(Piece(kind, content, line, column))
        if "\n" in found[0]:
            line += found[0].count("\n")
            line_start = text.rindex("\n", 0, position) + 1
        if kind != "blank":
            end = (line, position - line_start + 1)
    return [*pieces, Piece("$END", "", *end)]


def terminal_of(
    ahead: Sequence[Piece], terminals: Mapping[str, str], acceptable: Container[str]
) -> str:
    """The grammar's terminal for the first piece of `ahead`, given what the parser can take."""
    piece = ahead[0]
    if piece.kind == "symbol":
        return terminals.get(piece.text, piece.text)
    if piece.kind != "word":
        return piece.kind
    if "_OF_GROUP" in acceptable and [each.bare for each in ahead] == ["WITHIN", "GROUP", "("]:
        return "_OF_GROUP"
    if "TYPE" in acceptable and piece.bare in _TYPES_OF_LITERALS and ahead[1].kind == "STRING":
        return "TYPE"
    keyword = terminals.get(piece.text.upper(), "")
    if piece.bare in RESERVED or (keyword in acceptable and _acts_as_keyword(ahead)):
        return keyword
    return "UNIT" if "UNIT" in acceptable and piece.text.lower() in UNIT_LENGTHS else "NAME"


def _acts_as_keyword(ahead: Sequence[Piece]) -> bool:
    """Where a name could stand too, what follows decides."""
    match ahead[0].bare:
        case "TIMESTAMP" | "DATE":
            return ahead[1].kind == "STRING"
        case "INTERVAL":
            return ahead[1].kind in ("STRING", "NUMBER")
        case "EXTRACT" | "PERMUTE" | "CAST" | "TRY_CAST" | "POSITION":
            return ahead[1].bare == "("
        case "ARRAY":
            return ahead[1].bare == "["
        case "RUNNING" | "FINAL":
            is_call = ahead[1].kind == "word" and ahead[2].bare == "("
            return is_call and ahead[1].bare not in {*_ONLY_AFTER_A_VALUE, "PATTERN", "THEN"}
        case "DISTINCT" if ahead[1].bare == "NOT":
            return ahead[2].bare not in _ONLY_AFTER_A_VALUE
        case "DISTINCT":
            return ahead[1].bare not in {*_ONLY_AFTER_A_VALUE, "+", "-", "%"}
        case "CASE":
            return ahead[1].bare not in _ONLY_AFTER_A_VALUE
    return True
