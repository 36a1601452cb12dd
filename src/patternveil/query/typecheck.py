"""Resolving the columns of an expression, and giving each of its nodes a type."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from patternveil.errors import suggestion
from patternveil.events.schema import (
    Category,
    Location,
    Number,
    Schema,
    columns_of,
    fold,
    is_usable_name,
)
from patternveil.query import syntax as s
from patternveil.query.casts import RESULTS, is_allowed
from patternveil.query.functions import ARITHMETIC, PICKS, SCALARS, SPREADS, advice_on_function
from patternveil.query.literals import check_regex, instant_of, regex_of
from patternveil.query.quoting import quoting_advice
from patternveil.query.syntax import Expression, Type

_MEASURABLE = (Type.NUMBER, Type.DURATION)
_LITERAL_TYPES = {str: Type.TEXT, bool: Type.BOOLEAN, int: Type.NUMBER, float: Type.NUMBER}


class Typer:
    """Types expressions against a schema, and learns the types of undeclared columns from use.

    What one pass learns can settle more in the next, so callers repeat until `types` stands still.
    `given` has the types of columns that a frame stores, beyond those that a schema can declare.
    """

    def __init__(self, schema: Schema, given: Mapping[str, Type | None] | None = None) -> None:
        self.schema = schema
        self.variables: Sequence[str] = ()
        self.given = given or {}
        self.types: dict[str, Type | None] = {**self.given}
        self.ordered: set[str] = set()
        for name, attribute in schema.attributes.items():
            holds_numbers = isinstance(attribute, Number | Location)
            for column in columns_of(name, attribute):
                self.types[column] = Type.NUMBER if holds_numbers else Type.TEXT
            if isinstance(attribute, Location):
                self.types[name] = Type.LOCATION
        self.types[schema.stream.time] = Type.TIME
        if schema.stream.subject:
            self.types[schema.stream.subject] = Type.TEXT
        self._declared = {name for name, known in self.types.items() if known}
        self._expression: Expression = s.Literal(None)
        self._spellings = {fold(name): name for name in self.types if is_usable_name(name)}

    def typed(self, node: Expression, wanted: Type | None = None) -> Expression:
        self._expression = node
        node = self._inferred(node)
        return self._as(node, wanted) if wanted else node

    def column(self, node: s.Column) -> s.Column:
        if fold(node.name) not in self._spellings:
            if self.schema.closed:
                advice = suggestion(node.name, filter(is_usable_name, self.types))
                advice += quoting_advice(node.name, [self._expression])
                raise node.error(f"{node.name!r} is no declared column. {advice}")
            if not is_usable_name(node.name):
                raise node.error(f"{node.name!r} cannot name a column. Rename the column.")
            self._spellings[fold(node.name)] = node.name
            self.types[node.name] = None
        name = self._spellings[fold(node.name)]
        return replace(node, name=name, type=self.types[name])

    def _inferred(self, node: Expression) -> Expression:
        if isinstance(node, s.Column):
            return self.column(node)
        if isinstance(node, s.Gathering):
            return self._gathering(node)
        if isinstance(node, s.In) and s.items_of(node.operand):
            node = replace(node.as_comparisons(), line=node.line, column=node.column)
        node = s.map_children(node, self._inferred)
        if of_lists := self._of_lists(node):
            return of_lists
        _refuse_lists(*s.children(node))
        match node:
            case s.Cast(operand, to):
                if operand.type and not is_allowed(operand.type, RESULTS[to]):
                    raise node.error(f"CAST cannot make {to} of {operand.type.value}.{_way(node)}")
                return replace(node, type=RESULTS[to])
            case s.Literal(value):
                return replace(node, type=_LITERAL_TYPES.get(type(value)))
            case s.Interval():
                return replace(node, type=Type.DURATION)
            case s.Timestamp():
                instant_of(node, self.schema.stream.local_zone)
                return replace(node, type=Type.TIME)
            case s.Classifier():
                return replace(node, type=Type.TEXT)
            case s.MatchNumber() | s.Aggregate("COUNT"):
                self._refuse_locations(*s.children(node))
                return replace(node, type=Type.NUMBER)
            case s.Negative(operand) | s.Aggregate("SUM" | "AVG", Expression() as operand):
                operand = self._measurable(operand)
                return replace(node, operand=operand, type=operand.type)
            case s.Aggregate(_, Expression() as operand):
                (operand,) = self._alike([operand], ordered=True)
                return replace(node, operand=operand, type=operand.type)
            case s.Navigation(_, operand):
                return replace(node, type=operand.type)
            case s.Arithmetic():
                return self._arithmetic(node)
            case s.Case(conditions, results, otherwise):
                *values, otherwise = self._alike([*results, otherwise])
                return replace(
                    node,
                    conditions=tuple(self._as(each, Type.BOOLEAN) for each in conditions),
                    results=tuple(values),
                    otherwise=otherwise,
                    type=otherwise.type,
                )
            case s.Call():
                return self._call(node)
        return replace(self._predicate(node), type=Type.BOOLEAN)

    def _gathering(self, node: s.Gathering) -> Expression:
        assert node.operand
        operand, *keys = map(self._inferred, (node.operand, *(key.operand for key in node.keys)))
        self._refuse_locations(operand, *keys)
        _refuse_lists(operand, *keys)
        if node.function in ("LISTAGG", *SPREADS):
            operand = self._as(operand, Type.NUMBER if node.function in SPREADS else Type.TEXT)
        sorted_by = (
            replace(key, operand=self._alike([typed], ordered=True)[0])
            for key, typed in zip(node.keys, keys, strict=True)
        )
        result = {"COUNT": Type.NUMBER, "ARRAY_AGG": Type.LIST}.get(node.function, operand.type)
        return replace(node, operand=operand, keys=tuple(sorted_by), type=result)

    def _of_lists(self, node: Expression) -> Expression | None:
        """The node, if it takes lists in a way that the language has."""
        match node:
            case s.IsNull(s.Gathering("ARRAY_AGG")):
                return replace(node, type=Type.BOOLEAN)
            case s.Comparison("=" | "<>", s.Call("ARRAY"), s.Gathering("ARRAY_AGG")):
                return self._of_lists(replace(node, left=node.right, right=node.left))
            case s.Comparison("=" | "<>", s.Gathering("ARRAY_AGG") as left, right) if (
                right.type is Type.LIST
            ):
                rows, items = self._beside(left, s.items_of(right))
                return replace(node, left=rows, right=s.with_items(right, items), type=Type.BOOLEAN)
            case s.Call("CONTAINS", (s.Gathering("ARRAY_AGG") as left, value)):
                _refuse_lists(value)
                rows, (value,) = self._beside(left, [value])
                return replace(node, arguments=(rows, value), type=Type.BOOLEAN)
            case s.Call("ELEMENT_AT", (s.Gathering("ARRAY_AGG", Expression() as item) as left, at)):
                return replace(node, arguments=(left, self._as(at, Type.NUMBER)), type=item.type)
            case s.Call("CONCAT_WS", (separator, s.Gathering("ARRAY_AGG", Expression() as item))):
                texts = s.with_items(node.arguments[1], [self._as(item, Type.TEXT)])
                arguments = self._as(separator, Type.TEXT), texts
                return replace(node, arguments=arguments, type=Type.TEXT)
        return None

    def _beside(
        self, rows: s.Gathering, values: Sequence[Expression]
    ) -> tuple[Expression, list[Expression]]:
        """A list and the values that its items are compared with, brought to one type."""
        assert rows.operand
        item, *rest = self._alike([rows.operand, *(self._spelt(v, rows.operand) for v in values)])
        return replace(rows, operand=item), rest

    def _predicate(self, node: Expression) -> Expression:
        match node:
            case s.Comparison(operator, left, right):
                if operator in ("=", "<>"):
                    left, right = self._spelt(left, right), self._spelt(right, left)
                left, right = self._alike([left, right], ordered=operator not in ("=", "<>"))
                return replace(node, left=left, right=right)
            case s.In(operand, options):
                operand, *rest = self._alike([operand, *(self._spelt(o, operand) for o in options)])
                return replace(node, operand=operand, options=tuple(rest))
            case s.Between(operand, low, high):
                operand, low, high = self._alike([operand, low, high], ordered=True)
                return replace(node, operand=operand, low=low, high=high)
            case s.Like(operand):
                regex_of(node)
                return replace(node, operand=self._as(operand, Type.TEXT))
            case s.InArea(operand, area):
                areas = {fold(name): name for name in self.schema.areas}
                if fold(area) not in areas:
                    advice = suggestion(area, self.schema.areas)
                    raise node.error(f"{area!r} is no area under [areas]. {advice}")
                operand = self._as(operand, Type.LOCATION)
                return replace(node, operand=operand, area=areas[fold(area)])
            case s.IsNull():
                return node
        return s.map_children(node, lambda operand: self._as(operand, Type.BOOLEAN))

    def _arithmetic(self, node: s.Arithmetic) -> Expression:
        left, right = node.left, node.right
        for (operator, left_type, right_type), result in ARITHMETIC.items():
            fits = left.type in (left_type, None) and right.type in (right_type, None)
            if operator == node.operator and fits:
                left, right = self._as(left, left_type), self._as(right, right_type)
                return replace(node, left=left, right=right, type=result)
        sides = " and ".join((side.type or Type.NUMBER).value for side in (left, right))
        advice = "Join texts with ||." if Type.TEXT in (left.type, right.type) else ""
        if {left.type, right.type} & {Type.TIME, Type.DURATION}:
            advice = "Write a duration with its unit, as in 5 MINUTES."
        raise node.error(f"{node.operator} cannot take {sides}. {advice}".strip())

    def _call(self, node: s.Call) -> Expression:
        if node.function not in SCALARS:
            advice = advice_on_function(node.function)
            raise node.error(f"the function {node.function} is not supported. {advice}")
        parameters, result, fewest, most = SCALARS[node.function]
        if not fewest <= len(node.arguments) <= most:
            count = fewest if fewest == most else f"{fewest} to {most}"
            raise node.error(f"{node.function} takes {count} argument{'s' * (most > 1)}.")
        if node.function == "ABS":
            arguments = [self._measurable(node.arguments[0])]
        elif node.function == "ARRAY":
            arguments = self._alike(node.arguments)
        elif parameters[0] is Type.LIST:
            raise node.error(f"{node.function} takes ARRAY_AGG(...) or ARRAY[...] first.")
        elif node.function == "NULLIF":
            arguments = self._alike([node.arguments[0], self._spelt(*node.arguments[::-1])])
        elif result is None:
            arguments = self._alike(node.arguments, ordered=node.function != "COALESCE")
        else:
            arguments = [
                self._as(argument, parameters[min(position, len(parameters) - 1)])
                for position, argument in enumerate(node.arguments)
            ]
        if node.function == "REGEXP_LIKE":
            check_regex(arguments[1])
        if node.function == "UTC_OFFSET" and self.schema.stream.local_zone == "UTC":
            # Then DATE_DIFF needs no calendar, so the loop and Flink can apply it to anything.
            return s.Arithmetic("-", arguments[0], arguments[0], type=Type.DURATION)
        return replace(node, arguments=tuple(arguments), type=result or arguments[0].type)

    def _measurable(self, node: Expression) -> Expression:
        return node if node.type in _MEASURABLE else self._as(node, Type.NUMBER)

    def _alike(self, nodes: Sequence[Expression], ordered: bool = False) -> list[Expression]:
        """The nodes, brought to the one type that they must share."""
        self._refuse_locations(*nodes)
        known = [node for node in nodes if node.type]
        # The first decides. A type that was only inferred is the likeliest to be at fault.
        known.sort(key=lambda node: (self._is_undeclared(node), isinstance(node, s.Literal)))
        if ordered and not known:
            self.ordered.update(name for node in nodes for name in _columns_passed_on(node))
        return [self._as(node, known[0].type) for node in nodes] if known else list(nodes)

    def _refuse_locations(self, *nodes: s.Node) -> None:
        for node in nodes:
            if isinstance(node, Expression) and node.type is Type.LOCATION:
                raise node.error("a location is no single value. Use IN AREA or DISTANCE on it.")

    def _as(self, node: Expression, wanted: Type | None) -> Expression:
        if node.type is wanted:
            return node
        if wanted is Type.TIME and isinstance(node, s.Literal) and isinstance(node.value, str):
            return self._inferred(s.Timestamp(node.value, line=node.line, column=node.column))
        assert wanted
        if isinstance(node, s.Column) and self._is_undeclared(node):
            self._learn(node, wanted)
        elif node.type or wanted is Type.LOCATION:
            found = node.type.value if node.type else "NULL"
            raise node.error(f"expected {wanted.value} here, not {found}.{_advice(node, wanted)}")
        match node:
            case s.Gathering(_, Expression() as operand):
                return replace(node, operand=self._as(operand, wanted), type=wanted)
            case s.Call("ELEMENT_AT", (rows, index)):
                rows = s.with_items(rows, [self._as(each, wanted) for each in s.items_of(rows)])
                return replace(node, arguments=(rows, index), type=wanted)
        return replace(
            s.map_children(node, lambda child: child if child.type else self._as(child, wanted)),
            type=wanted,
        )

    def _is_undeclared(self, node: Expression) -> bool:
        return isinstance(node, s.Column) and node.name not in self._declared

    def _learn(self, node: s.Column, wanted: Type) -> None:
        known = self.types[node.name]
        if known not in (None, wanted):
            raise node.error(
                f"{node.name!r} is used as {wanted.value} here and as {known.value} elsewhere. "
                "Use it in one way."
            )
        if wanted is Type.LOCATION:
            raise node.error(f'{node.name!r} is no location. Declare it with type = "location".')
        if wanted in (Type.TIME, Type.DURATION):
            raise node.error(
                f"{node.name!r} cannot be {wanted.value}. Only {self.schema.stream.time!r} holds "
                "times; a number becomes a duration when multiplied by one, such as 1 SECOND."
            )
        self.types[node.name] = wanted

    def _spelt(self, node: Expression, other: Expression) -> Expression:
        """A literal in the spelling of the category, variable or subject it is compared with."""
        if not isinstance(node, s.Literal) or node.value is None:
            return node
        text = str(node.value).lower() if node.is_truth else str(node.value)
        names = list(_columns_passed_on(other))
        if names and names[0] == self.schema.stream.subject and isinstance(node.value, int):
            return replace(node, value=text, type=Type.TEXT)
        if not (choices := self._choices(other)):
            return node
        for choice in choices:
            if fold(choice) == fold(text):
                return replace(node, value=choice, type=Type.TEXT)
        if any(isinstance(each, s.Classifier) for each in _sources(other)):
            return node
        raise node.error(f"{text!r} is no value of {names[0]!r}. {suggestion(text, choices)}")

    def _choices(self, node: Expression) -> Sequence[str]:
        """All that an expression can be besides NULL, or nothing if that is not declared."""
        match node:
            case s.Column(name):
                attribute = self.schema.attributes.get(name)
                return attribute.values if isinstance(attribute, Category) else ()
            case s.Classifier():
                return self.variables
        sources = _passed_on(node)
        literals = [each.value for each in sources if isinstance(each, s.Literal)]
        declared = [self._choices(each) for each in sources if not isinstance(each, s.Literal)]
        if not declared or not all(declared):
            return ()
        texts = [text for text in literals if isinstance(text, str)]
        return [*(choice for choices in declared for choice in choices), *texts]


def _passed_on(node: Expression) -> Sequence[Expression]:
    """The children of which the node's value is always one, unless it is NULL."""
    match node:
        case s.Navigation(_, operand) | s.Aggregate("MIN" | "MAX", Expression() as operand):
            return [operand]
        case s.Gathering(function, Expression() as operand) if function in PICKS:
            return [operand]
        case s.Case(_, results, otherwise):
            return [*results, otherwise]
        case s.Call("COALESCE" | "NULLIF" | "GREATEST" | "LEAST", arguments):
            return arguments
        case s.Call("ELEMENT_AT", (rows, _)):
            return s.items_of(rows)
    return []


def _sources(node: Expression) -> list[Expression]:
    return [each for child in _passed_on(node) for each in _sources(child)] or [node]


def _columns_passed_on(node: Expression) -> list[str]:
    return [each.name for each in _sources(node) if isinstance(each, s.Column)]


def _refuse_lists(*nodes: s.Node) -> None:
    for each in nodes:
        if isinstance(each, Expression) and each.type is Type.LIST:
            raise each.error(
                "a list can only be a whole measure, be compared with ARRAY_AGG by = or <>, or "
                "stand in a function of lists, such as CARDINALITY, CONTAINS or ARRAY_JOIN."
            )


def _way(cast: s.Cast) -> str:
    return " Divide it by a unit, such as 1 SECOND." * (cast.operand.type is Type.DURATION)


def _advice(node: Expression, wanted: Type) -> str:
    if wanted is Type.BOOLEAN:
        return " Compare it with something."
    if wanted is Type.DURATION:
        return " Write a duration with its unit, as in 5 MINUTES."
    if wanted is Type.TEXT and node.type is Type.NUMBER and not isinstance(node, s.Literal):
        return " Write CAST(... AS VARCHAR)."
    if isinstance(node, s.Literal) and {node.type, wanted} == {Type.TEXT, Type.NUMBER}:
        return " Put it in single quotes." if wanted is Type.TEXT else " Remove the quotes."
    return ""
