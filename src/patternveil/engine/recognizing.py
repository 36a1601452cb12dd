"""One query on one frame, with the types and the result that a database would give."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import polars as pl

from patternveil.engine.all_targets import AllTargets
from patternveil.engine.compiled import MAX_HELD_EVENTS, MAX_PARTIAL_MATCHES, Compiled, check_limit
from patternveil.engine.one_target import MatchError
from patternveil.engine.tabling import as_table, with_positions
from patternveil.errors import InputError, QueryError
from patternveil.events.frames import FrameLike, no_time_error, with_origin
from patternveil.events.schema import Schema, Stream, fold, is_usable_name
from patternveil.events.times import INSTANT, as_instants
from patternveil.events.values import as_text
from patternveil.query import syntax as s
from patternveil.query.checks import CheckedQuery, check_query
from patternveil.query.outer import Outer, parse_statement, written_out
from patternveil.query.syntax import Type
from patternveil.query.targets import POSITION, Target, Targets
from patternveil.query.terms import without_variables

_PARTITION, _ROW = "__partition", "__row"


def match_recognize(
    frame: FrameLike, query: str, *, max_partial_matches: int = MAX_PARTIAL_MATCHES
) -> pl.DataFrame:
    """Run a MATCH_RECOGNIZE query on a frame, which stands for the table after FROM.

    The result has the selected columns, by partition and then in the order of the matches.
    A statement can also compute columns, and have DISTINCT, WHERE, ORDER BY and LIMIT.

    Args:
        frame: A Polars, pandas or Arrow frame of any row order. Its columns keep their types.
        query: A whole statement; or only its clauses, for `SELECT *`.
        max_partial_matches: As for a `Matcher`.

    Example::

        match_recognize(events, "MEASURES B.x AS peak PATTERN (A B) DEFINE B AS x > A.x")
    """
    if not isinstance(query, str):
        raise InputError(
            f"expected the frame and then the query's text, not {type(query).__name__}."
        )
    check_limit("max_partial_matches", max_partial_matches)
    table = as_table(frame)
    syntax, outer = parse_statement(query, table.columns)
    checked = _checked(syntax, table)
    result = _recognized(checked, table, max_partial_matches)
    return _finished(result, checked, outer) if outer else result


def _finished(result: pl.DataFrame, inner: CheckedQuery, outer: Outer) -> pl.DataFrame:
    """The outer expressions are those of a second query, whose matches are single rows."""
    items, keys = written_out(outer, result.columns)
    in_seconds = {
        fold(each.name) for each in inner.syntax.measures if each.expression.type is Type.DURATION
    }

    def of_result(node: s.Expression) -> s.Expression:
        if isinstance(node, s.Column) and fold(node.name) in in_seconds:
            duration = s.Arithmetic("*", without_variables(node), s.Interval(1_000_000))
            return replace(duration, line=node.line, column=node.column)
        return s.map_children(without_variables(node), of_result)

    wanted = [*(each.expression for each in items), *keys]
    names = [f"#{n}" for n in range(len(wanted))]
    # A plain column is carried, and so keeps its type whatever that is.
    pairs = [
        (name, each, isinstance(each, s.Column)) for name, each in zip(names, wanted, strict=True)
    ]
    query = s.Query(
        s.Variable("ROW"),
        (s.Definition("ROW", of_result(outer.where)),) if outer.where else (),
        tuple(s.Measure(name, of_result(each)) for name, each, is_plain in pairs if not is_plain),
        rows=s.Rows.ALL,
    ).under_select(
        tuple(
            s.Measure(name, without_variables(each) if is_plain else s.Column(name))
            for name, each, is_plain in pairs
        )
    )
    rows = _recognized(_checked(query, result), result, MAX_PARTIAL_MATCHES)
    if keys:
        rows = rows.sort(
            names[len(items) :],
            descending=[key.descending for key in outer.order_by],
            nulls_last=[not key.nulls_first for key in outer.order_by],
            maintain_order=True,
        )
    rows = pl.DataFrame({each.name: rows[name] for each, name in zip(items, names, strict=False)})
    rows = rows.unique(keep="first", maintain_order=True) if outer.distinct else rows
    return rows if outer.limit is None else rows[: outer.limit]


def _recognized(checked: CheckedQuery, table: pl.DataFrame, most: int) -> pl.DataFrame:
    assert checked.syntax.select is not None
    if not (select := {each.name: each.expression for each in checked.syntax.select}):
        raise checked.syntax.error("the result would have no column. Add MEASURES.")
    measures = {n: each for n, each in select.items() if not isinstance(each, s.Carried)}
    table = _with_fine_order(table, checked)
    found = _found(checked, table, list(measures.values()), most)
    columns = {
        name: _as_the_frame_has_it(
            found[f"__{number}"], each, table.schema, checked.schema.stream.timezone
        )
        for number, (name, each) in enumerate(measures.items())
    }
    return pl.DataFrame(
        {
            name: table[each.source.name].gather(found[_ROW])
            if isinstance(each, s.Carried)
            else columns[name]
            for name, each in select.items()
        }
    )


def _checked(query: s.Query, table: pl.DataFrame) -> CheckedQuery:
    query = query.under_select(()) if query.select is None else query
    types = {name: _type_of(dtype) for name, dtype in table.schema.items() if is_usable_name(name)}
    if query.selects_all and query.rows is not s.Rows.ONE:
        for name in set(table.columns) - set(types):
            raise InputError(f"the frame: {name!r} cannot name a column. Rename the column.")
    spelt: dict[str, str] = {}
    for name in types:
        if (other := spelt.setdefault(fold(name), name)) != name:
            raise InputError(f"the frame: {other!r} and {name!r} are one name to SQL. Rename one.")
    named = (table.schema.get(spelt.get(fold(name), "")) for name in _names_in(query))
    zone = next(filter(None, (getattr(dtype, "time_zone", None) for dtype in named)), "UTC")
    first = spelt.get(fold(query.order_by[0].name)) if query.order_by else None

    def check(types: Mapping[str, Type | None]) -> CheckedQuery:
        is_timed = first and query.within_micros is not None and types[first] is Type.TIME
        stream = Stream(time="time", timezone=zone, repeated_hour="earliest")
        stream = stream.model_copy(update={"time": first if is_timed else POSITION})
        if query.within_micros is not None and not query.order_by:
            raise query.error("WITHIN a duration needs ORDER BY, with a column of times first.")
        return check_query(query, Schema(stream, closed=True), types)

    try:
        return check(types)
    except QueryError:
        # As a frame that was read from CSV has its times as text.
        if first and types[first] is Type.TEXT:
            with suppress(QueryError):
                return check({**types, first: Type.TIME})
        raise


def _with_fine_order(table: pl.DataFrame, query: CheckedQuery) -> pl.DataFrame:
    """Sorted by a last key that is finer than the matcher's, whose ties keep their order."""
    coarse = [name for name in query.columns if name in table and _is_too_fine(table[name])]
    for name in coarse:
        warnings.warn(
            f"some values of {name!r} differ by less than a microsecond, or only after 15 digits. "
            "Conditions and aggregates take them as equal. To tell them apart, use their rank.",
            stacklevel=4,
        )
    last = query.syntax.order_by[-1] if query.syntax.order_by else None
    if last and last.name in coarse:
        return table.sort(last.name, descending=last.descending, maintain_order=True)
    return table


def _is_too_fine(cells: pl.Series) -> bool:
    numbers = cells.to_physical()
    if getattr(cells.dtype, "time_unit", None) == "ns" and (numbers % 1000 != 0).any():
        return (numbers // 1000).n_unique() < numbers.n_unique()
    if cells.dtype.is_integer() and (numbers.cast(pl.Float64).abs() >= 2**53).any():
        return numbers.cast(pl.Float64).n_unique() < numbers.n_unique()
    return False


def _names_in(node: s.Node) -> list[str]:
    return [each.name for each in s.walk(node) if isinstance(each, s.Column)]


def _type_of(dtype: pl.DataType) -> Type | None:
    if dtype.is_numeric():
        return Type.NUMBER
    if dtype in (pl.Datetime, pl.Date):
        return Type.TIME
    if dtype == pl.Duration:
        return Type.DURATION
    return None if dtype == pl.Null else Type.BOOLEAN if dtype == pl.Boolean else Type.TEXT


def _found(
    query: CheckedQuery, table: pl.DataFrame, measures: list[s.Expression], most: int
) -> pl.DataFrame:
    """The measures by their numbers, and the number of the frame's row that each row is about."""
    row = s.Carried(s.Column(_ROW, type=Type.NUMBER), type=Type.NUMBER)
    select = (s.Measure(_ROW, row), *(s.Measure(f"__{n}", each) for n, each in enumerate(measures)))
    syntax = replace(query.syntax, partition_by=None, select=select, selects_all=False)
    syntax = _with_dates_spelt(syntax, table.schema)
    stream = query.schema.stream.model_copy(update={"subject": _PARTITION})
    inner = replace(query, syntax=syntax, schema=replace(query.schema, stream=stream))
    rows = with_positions(
        pl.DataFrame(
            [
                pl.int_range(table.height, eager=True).alias(_ROW),
                _partitions(table, query.partition),
                *(_typed(table, n, kind, stream) for n, kind in inner.columns.items() if n != _ROW),
            ]
        )
    )
    inner = replace(inner, wholes=frozenset(n for n in rows.columns if rows[n].dtype.is_integer()))
    targets = Targets(inner.schema, {"": Target("", inner, None, 1.0)})
    compiled = Compiled(targets, most, MAX_HELD_EVENTS)
    try:
        outputs = AllTargets(compiled).feed(rows, None, closed=True)
    except MatchError as error:
        cause = str(error).partition(": ")[2].replace(" beside the target's query", "")
        raise MatchError(cause) from None
    found = compiled.output.joined(outputs, rows.schema)
    return found.sort(pl.col("subject").cast(pl.Int64), maintain_order=True)


def _partitions(table: pl.DataFrame, keys: tuple[str, ...]) -> pl.Series:
    """Numbers in the order of the keys. NULL is a key of its own, unlike in a stream."""
    if not (keys and table.height):
        return pl.zeros(table.height, pl.Int64, eager=True).alias(_PARTITION)
    own = pl.DataFrame(as_text(c) if c.dtype == pl.Object else c for c in table.select(keys))
    known = own.unique().sort(keys, nulls_last=True).with_row_index(_PARTITION)
    return own.join(known, keys, "left", nulls_equal=True, maintain_order="left")[_PARTITION]


def _typed(table: pl.DataFrame, name: str, kind: Type, stream: Stream) -> pl.Series:
    cells = table[name]
    if kind is Type.TIME:
        times = cells.cast(INSTANT) if cells.dtype == pl.Null else as_instants(cells, stream)
        is_bad = times.is_null() & (cells.is_not_null() | (name == stream.time))
        if is_bad.any():
            raise no_time_error(
                with_origin(cells.to_frame(), None, 1),
                is_bad,
                stream.model_copy(update={"time": name}),
            )
        return times
    if kind is Type.DURATION and cells.dtype != pl.Null:
        return cells.dt.total_microseconds().cast(pl.Float64)
    if kind is Type.TEXT:
        return as_text(cells)
    if kind is Type.BOOLEAN:
        return cells.cast(pl.Boolean)
    return cells if cells.dtype.is_integer() else cells.cast(pl.Float64).fill_nan(None)


def _times_in(node: s.Node, types: pl.Schema) -> list[pl.DataType]:
    return [types[n.name] for n in s.walk(node) if isinstance(n, s.Column) and n.type is Type.TIME]


def _is_date(node: s.Expression, types: pl.Schema) -> bool:
    if isinstance(node, s.Cast):
        return node.to == "DATE"
    is_computed = any(isinstance(n, s.Arithmetic | s.Timestamp | s.Cast) for n in s.walk(node))
    return node.type is Type.TIME and set(_times_in(node, types)) == {pl.Date()} and not is_computed


def _with_dates_spelt(node: s.AnyNode, types: pl.Schema) -> s.AnyNode:
    """The language has only times. So a date must say what it is, to become text with no clock."""
    node = s.map_children(node, lambda child: _with_dates_spelt(child, types))
    if isinstance(node, s.Cast) and node.to == "VARCHAR" and _is_date(node.operand, types):
        return replace(node, operand=s.Cast(node.operand, "DATE", type=Type.TIME))
    return node


def _as_the_frame_has_it(
    values: pl.Series, measure: s.Expression, types: pl.Schema, zone: str
) -> pl.Series:
    """Times are in UTC so far. They get the type of the column that they come from."""
    if items := s.items_of(measure):
        measure = next((each for each in items if _times_in(each, types)), items[0])
    if measure.type is not Type.TIME:
        return values
    times = pl.element() if values.dtype == pl.List else pl.first()
    own = next(
        filter(None, (getattr(each, "time_zone", None) for each in _times_in(measure, types))), None
    )
    times = times.dt.convert_time_zone(own or zone)
    times = times if own else times.dt.replace_time_zone(None)
    times = times.dt.date() if _is_date(measure, types) else times
    if values.dtype == pl.List:
        return values.list.eval(times)
    return values.to_frame().select(times).to_series()
