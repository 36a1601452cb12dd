"""Checking a parsed query against a schema, which resolves its names and types."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from patternveil.events.schema import Location, Schema, columns_of, fold
from patternveil.query import syntax as s
from patternveil.query.automaton import build_automaton
from patternveil.query.lowering import for_the_loop
from patternveil.query.pointers import with_reads, without_reads
from patternveil.query.selecting import with_selection
from patternveil.query.structure import check_structure, variables_of
from patternveil.query.syntax import Type
from patternveil.query.terms import is_row_local
from patternveil.query.typecheck import Typer

Result = TypeVar("Result")


@dataclass(frozen=True)
class CheckedQuery:
    """A query in which every name has its declared spelling and every expression its type.

    `untyped` holds the undeclared columns whose type no use reveals. They count as text, except
    that a measure which only passes one on keeps the type in which the input stores it. So does
    one of `wholes`, the columns that a frame stores as integers.
    """

    syntax: s.Query
    schema: Schema
    untyped: frozenset[str] = frozenset()
    wholes: frozenset[str] = frozenset()

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The pattern's variables, negated ones too, in order of first appearance."""
        return variables_of(self.syntax.pattern)

    @cached_property
    def conditions(self) -> Mapping[str, s.Expression]:
        """Each variable's condition, which is TRUE if DEFINE gives none."""
        always = dict.fromkeys(self.variables, s.Literal(True, type=Type.BOOLEAN))
        return always | {each.variable: each.condition for each in self.syntax.definitions}

    @cached_property
    def partition(self) -> tuple[str, ...]:
        """The columns that divide the stream."""
        if self.syntax.partition_by is None:
            return self.schema.stream.key_columns[:-1]
        return tuple(dict.fromkeys(key.name for key in self.syntax.partition_by))

    @cached_property
    def outputs(self) -> Mapping[str, s.Expression]:
        """What a row of output has, besides its target, subject and times."""
        select = self.syntax.select
        shown = {m.name: m.expression for m in (self.syntax.measures if select is None else select)}
        if len(self.partition) != 1:
            return shown
        # The output has such a column anyway.
        key = s.Carried(s.Column(self.partition[0]))
        return {
            name: each for name, each in shown.items() if (fold(name), each) != ("subject", key)
        }

    @property
    def is_open(self) -> bool:
        """Whether it gives all columns of the input, and has not yet been told which those are."""
        return self.syntax.selects_all and self.syntax.rows is not s.Rows.ONE

    @cached_property
    def follows_time(self) -> bool:
        """Whether rows are taken from the earliest to the latest, whatever breaks their ties."""
        time = self.schema.stream.time
        return all(key.name == time and not key.descending for key in self.syntax.order_by[:1])

    @cached_property
    def columns(self) -> Mapping[str, Type]:
        """The input columns that the query names, with a location as its two columns."""
        return columns_read(self.syntax, self.schema)

    def members(self, variable: str | None) -> frozenset[str]:
        """The variables that a variable or subset stands for. None stands for them all."""
        for subset in self.syntax.subsets:
            if subset.name == variable:
                return frozenset(member.name for member in subset.members)
        return frozenset(self.variables if variable is None else [variable])

    def condition_with_reads(self, variable: str) -> s.Expression:
        """A variable's condition, each column with a pointer to the row that it is read from."""
        subsets = (each.name for each in self.syntax.subsets if variable in self.members(each.name))
        read = with_reads(self.conditions[variable], self.schema, frozenset([variable, *subsets]))
        order = self.syntax.order_by or (s.SortKey(s.Column(self.schema.stream.time)),)
        return _without_idle_keys(read, order)


def _without_idle_keys(node: s.AnyNode, order: tuple[s.SortKey, ...]) -> s.AnyNode:
    """SQL's LISTAGG must have an ORDER BY, which mostly repeats that of the query."""
    if isinstance(node, s.Gathering) and node.function in ("ARRAY_AGG", "LISTAGG"):
        keys = tuple(replace(key, operand=without_reads(key.operand)) for key in node.keys)
        return replace(node, keys=()) if keys == order[: len(keys)] else node
    return s.map_children(node, lambda child: _without_idle_keys(child, order))


def columns_read(node: s.Node, schema: Schema) -> dict[str, Type]:
    """The input columns that a checked node names, with a location as its two columns."""
    columns: dict[str, Type] = {}
    for each in s.walk(node):
        if isinstance(each, s.Column):
            attribute = schema.attributes.get(each.name)
            if isinstance(attribute, Location):
                columns |= dict.fromkeys(columns_of(each.name, attribute), Type.NUMBER)
            else:
                columns[each.name] = each.type or Type.TEXT
    return columns


def check_query(
    query: s.Query, schema: Schema, given: Mapping[str, Type | None] | None = None
) -> CheckedQuery:
    return check_queries({"": query}, schema, lambda _: nullcontext(), given)[""]


def check_queries(
    queries: Mapping[str, s.Query],
    schema: Schema,
    blaming: Callable[[str], AbstractContextManager[None]],
    given: Mapping[str, Type | None] | None = None,
) -> dict[str, CheckedQuery]:
    """Check queries that read one stream, so that they agree on its undeclared columns.

    All work on the query called `name` is done inside the context `blaming(name)`.
    """
    typer = Typer(schema, given)

    def type_all() -> dict[str, s.Query]:
        typed = {}
        for name, query in queries.items():
            with blaming(name):
                typed[name] = _typed_query(check_structure(query), typer)
        return typed

    typed, untyped = _settled(typer, type_all)
    checked = {name: CheckedQuery(query, schema, untyped) for name, query in typed.items()}
    for name, query in checked.items():
        with blaming(name):
            _check_compilable(query)
    return checked


def _check_compilable(query: CheckedQuery) -> None:
    build_automaton(query.syntax.pattern)
    for variable in query.variables:
        for_the_loop(query.condition_with_reads(variable), query.variables)


def check_condition(condition: s.Expression, schema: Schema) -> s.Expression:
    """Check a lone condition on one row, such as the scope of a channel."""
    if not is_row_local(condition):
        raise condition.error("this condition is about one event, so it cannot refer to a match.")
    typer = Typer(schema)
    return _settled(typer, lambda: typer.typed(condition, Type.BOOLEAN))[0]


def _settled(typer: Typer, type_all: Callable[[], Result]) -> tuple[Result, frozenset[str]]:
    """Type until nothing more is learnt. Then what is ordered is a number, and the rest text."""
    untyped: frozenset[str] = frozenset()
    while True:
        before = dict(typer.types)
        result = type_all()
        if typer.types != before:
            continue
        unknown = {name for name, known in typer.types.items() if known is None}
        if not unknown:
            return result, untyped
        if unknown & typer.ordered:
            typer.types |= dict.fromkeys(unknown & typer.ordered, Type.NUMBER)
        else:
            untyped = frozenset(unknown)
            typer.types |= dict.fromkeys(unknown, Type.TEXT)


def _check_order(keys: tuple[s.SortKey, ...], query: s.Query, time: str) -> None:
    for key in keys:
        if key.operand.type is Type.LOCATION:
            raise key.error("ORDER BY cannot take a location.")
    if keys and keys[0].name != time and query.within_micros is not None:
        raise keys[0].error(
            "WITHIN a duration needs rows in order of time. Put the stream's time first in "
            "ORDER BY, or write WITHIN n EVENTS."
        )


def _typed_query(query: s.Query, typer: Typer) -> s.Query:
    typer.variables = variables_of(query.pattern)
    order_by = tuple(replace(key, operand=typer.typed(key.operand)) for key in query.order_by)
    _check_order(order_by, query, typer.schema.stream.time)
    partition_by = query.partition_by and tuple(map(typer.column, query.partition_by))
    for key in partition_by or ():
        if key.type and (key.type is Type.LOCATION or key.name == typer.schema.stream.time):
            raise key.error(f"PARTITION BY cannot take {key.type.value}.")
    definitions = tuple(
        replace(each, condition=typer.typed(each.condition, Type.BOOLEAN))
        for each in query.definitions
    )
    measures = tuple(
        replace(each, expression=typer.typed(each.expression)) for each in query.measures
    )
    for measure in measures:
        if measure.expression.type is Type.LOCATION:
            raise measure.error("a location is no single value. Measure its two columns.")
    query = replace(
        query,
        definitions=definitions,
        measures=measures,
        partition_by=partition_by,
        order_by=order_by,
    )
    if query.select is None:
        return query
    named = columns_read(query.without_select(), typer.schema)
    return with_selection(query, typer.column, [*typer.given, *typer.schema.columns, *named])
