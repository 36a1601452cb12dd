"""The columns that a query gives, which a statement's SELECT chooses."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

from patternveil.errors import suggestion
from patternveil.events.schema import fold, is_usable_name
from patternveil.query import syntax as s
from patternveil.query.structure import OUTPUT_COLUMNS
from patternveil.query.syntax import Type


def with_selection(
    query: s.Query, resolved: Callable[[s.Column], s.Column], known: Iterable[str]
) -> s.Query:
    """A typed query whose SELECT has an expression for each column. `*` has the `known` ones."""
    if query.select is None:
        return query
    if query.selects_all:
        return starred(query, (resolved(s.Column(name)) for name in filter(is_usable_name, known)))
    measures = {fold(each.name): each.expression for each in query.measures}
    keys = [key.name for key in query.partition_by or ()]
    select = []
    for item in query.select:
        source = item.expression
        assert isinstance(source, s.Column)
        if fold(source.name) in measures:
            select.append(replace(item, expression=measures[fold(source.name)]))
            continue
        if query.rows is s.Rows.ONE and fold(source.name) not in map(fold, keys):
            advice = suggestion(source.name, [*keys, *(each.name for each in query.measures)])
            raise source.error(
                f"{source.name!r} is no measure or PARTITION BY column, and ONE ROW PER MATCH "
                f"gives no others. {advice}"
            )
        if (column := resolved(source)).type is Type.LOCATION:
            raise source.error("a location is no single value. Select its two columns.")
        select.append(replace(item, expression=_carried(column)))
    return replace(query, select=tuple(select))


def starred(query: s.Query, inputs: Iterable[s.Column]) -> s.Query:
    """With `*` written out in the standard's order. A measure hides a column of its name."""
    before, after = [*(query.partition_by or ())], []
    if query.rows is not s.Rows.ONE:
        before += [key.operand for key in query.order_by if isinstance(key.operand, s.Column)]
        after = list(inputs)
    taken = {fold(each.name) for each in query.measures}

    def carried(columns: Iterable[s.Column]) -> Iterator[s.Measure]:
        for column in columns:
            if fold(column.name) not in taken:
                taken.add(fold(column.name))
                yield s.Measure(column.name, _carried(column))

    return replace(query, select=(*carried(before), *query.measures, *carried(after)))


def _carried(column: s.Column) -> s.Carried:
    return s.Carried(column, type=column.type, line=column.line, column=column.column)


def check_outputs(outputs: Mapping[str, s.Expression], measured: dict[str, str]) -> None:
    """Among targets, those of one name share a column. `measured` has the earlier ones' kinds."""
    for name, shown in outputs.items():
        if fold(name) in OUTPUT_COLUMNS or not is_usable_name(name):
            raise shown.error(
                f"the name {name!r} is reserved. List the columns after SELECT, and rename this "
                "one with AS."
            )
        if (own := _kind_of(shown)) and (other := measured.setdefault(name, own)) != own:
            raise shown.error(
                f"{name!r} is {own} here and {other} in an earlier target. "
                "Rename one, or declare the column's type under [attributes]."
            )


def _kind_of(shown: s.Expression) -> str | None:
    if items := s.items_of(shown):
        return f"a list (each item {_kind_of(items[0]) or 'NULL'})"
    return shown.type and shown.type.value
