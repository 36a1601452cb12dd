"""The SELECT around a pasted MATCH_RECOGNIZE. In a target, whatever more it does is refused."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from patternveil.errors import QueryError
from patternveil.events.schema import fold
from patternveil.query import syntax as s
from patternveil.query.tokens import Piece

SUBQUERIES = "subqueries are not supported. Prepare the rows first, and match on the result."
_JOINS = "joins are not supported. Join the tables first, and match on the result."
_ONLY_NAMES = (
    "expressions are not supported in a target's SELECT, which takes * or column names. Compute "
    "them in MEASURES."
)
_JOINING = (",", "JOIN", "INNER", "LEFT", "RIGHT", "FULL", "CROSS", "NATURAL")
CLAUSES = {
    **{word: word for word in ("WHERE", "HAVING", "QUALIFY", "WINDOW", "LIMIT", "OFFSET")},
    **{word: word for word in ("FETCH", "UNION", "INTERSECT", "EXCEPT", "TABLESAMPLE")},
    **{word: f"{word} BY" for word in ("GROUP", "ORDER")},
}
_NO_ALIASES = {*_JOINING, *CLAUSES, "MATCH_RECOGNIZE", "FROM"}


@dataclass(frozen=True)
class Statement:
    """`body` is what the grammar parses. `select` is None with no SELECT, and empty for `*`."""

    body: list[Piece]
    select: tuple[s.Measure, ...] | None = None

    def around(self, query: s.Query) -> s.Query:
        return query if self.select is None else query.under_select(self.select)


class Frame(NamedTuple):
    """What stands around MATCH_RECOGNIZE. Each list ends in the piece that follows it."""

    listed: Sequence[Piece]
    body: list[Piece]
    alias: Piece | None
    rest: Sequence[Piece]


def frame_of(pieces: Sequence[Piece]) -> Frame:
    return _Reader(_without_semicolon(pieces)).frame()


def _without_semicolon(pieces: Sequence[Piece]) -> Sequence[Piece]:
    return [*pieces[:-2], pieces[-1]] if pieces[1:] and pieces[-2].bare == ";" else pieces


def statement_of(pieces: Sequence[Piece]) -> Statement:
    pieces = _without_semicolon(pieces)
    first = pieces[0]
    if first.bare == "WITH" and pieces[1].kind != "NUMBER" and pieces[1].bare != "INTERVAL":
        raise first.error(f"WITH names a subquery, and {SUBQUERIES}")
    return _Reader(pieces).statement() if first.bare == "SELECT" else Statement([*pieces])


class _Reader:
    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._pieces, self._at = pieces, 1

    def statement(self) -> Statement:
        # What stands after FROM is judged first, as mending the list would not help with that.
        _, body, alias, rest = self.frame()
        if rest[1:]:
            raise refusal(rest[0], "the end")
        self._at = 1
        return Statement(body, self._list(alias))

    def frame(self) -> Frame:
        before = (at for at in self._outermost("FROM") if not self._is_distinct_from(at))
        self._at = table = next(before, 0) + 1
        if table == 1:
            raise self._pieces[0].error("write SELECT ... FROM table MATCH_RECOGNIZE (...).")
        self._table()
        body, alias = self._clause(), self._alias()
        return Frame(self._pieces[1:table], body, alias, self._pieces[self._at :])

    def _is_distinct_from(self, at: int) -> bool:
        words = [each.bare for each in self._pieces[max(at - 2, 0) : at]]
        return words in (["IS", "DISTINCT"], ["NOT", "DISTINCT"])

    @property
    def _next(self) -> Piece:
        return self._pieces[self._at]

    def _takes(self, spelling: str) -> bool:
        is_there = self._next.bare == spelling
        self._at += is_there
        return is_there

    def _name(self, wanted: str) -> Piece:
        if self._next.kind not in ("word", "NAME"):
            raise self._next.error(f"expected {wanted}.")
        self._at += 1
        return self._pieces[self._at - 1]

    def _outermost(self, spelling: str) -> Iterator[int]:
        """The places from here on where it stands in no bracket that opens from here on."""
        depth = 0
        for at, piece in enumerate(self._pieces[self._at :], self._at):
            depth += (piece.bare == "(") - (piece.bare == ")")
            if not depth and piece.bare == spelling and self._pieces[at - 1].bare != ".":
                yield at

    def _table(self) -> None:
        if self._next.bare in ("(", "LATERAL"):
            raise self._next.error(SUBQUERIES)
        while self._name("a table's name after FROM") and self._takes("."):
            pass
        self._alias()

    def _alias(self) -> Piece | None:
        is_bare = self._next.kind in ("word", "NAME") and self._next.bare not in _NO_ALIASES
        return self._name("a name after AS") if self._takes("AS") or is_bare else None

    def _clause(self) -> list[Piece]:
        start = self._at
        if not self._takes("MATCH_RECOGNIZE"):
            raise refusal(self._next, "MATCH_RECOGNIZE")
        # With a bracket amiss, the grammar says where.
        end = next(self._outermost(")"), len(self._pieces) - 2)
        self._at = end + 1
        return [*self._pieces[start : end + 1], self._pieces[-1]]

    def _list(self, alias: Piece | None) -> tuple[s.Measure, ...]:
        if self._next.bare == "DISTINCT" and self._pieces[2].bare not in (",", "FROM", "AS"):
            raise self._next.error("SELECT DISTINCT is not supported. Do that to the result.")
        items: list[s.Measure] = []
        while not items or self._takes(","):
            start = self._next
            self._qualifier(alias)
            if self._takes("*"):
                if items or self._next.bare != "FROM":
                    raise start.error("* must stand alone. Name each column, or write only *.")
                return ()
            if self._next.bare == "(" and self._pieces[self._at + 1].bare == "SELECT":
                raise start.error(SUBQUERIES)
            if self._next.kind not in ("word", "NAME") or self._next.bare == "FROM":
                raise start.error(_ONLY_NAMES)
            source = self._name("a column")
            name = self._alias() or source
            column = s.Column(source.text, line=source.line, column=source.column)
            items.append(s.Measure(name.text, column, line=name.line, column=name.column))
            if self._next.bare not in (",", "FROM"):
                raise start.error(_ONLY_NAMES)
        return tuple(items)

    def _qualifier(self, alias: Piece | None) -> None:
        if self._pieces[self._at + 1].bare == ".":
            check_qualifier(self._name("a column"), alias)
            self._at += 1


def check_qualifier(name: Piece, alias: Piece | None) -> None:
    if not alias or fold(alias.text) != fold(name.text):
        raise name.error(
            f"{name.text!r} does not name the result. Write MATCH_RECOGNIZE (...) AS "
            f"{name.text}, or the column alone."
        )


def refusal(piece: Piece, wanted: str) -> QueryError:
    if piece.bare in _JOINING:
        return piece.error(_JOINS)
    if piece.bare in CLAUSES:
        return piece.error(
            f"{CLAUSES[piece.bare]} is not supported here, outside MATCH_RECOGNIZE. Remove it, "
            "and do that to the result."
        )
    if piece.bare == ";":
        return piece.error("a query is one statement. Remove what follows the ';'.")
    return piece.error(f"expected {wanted} here.")
