"""The syntax tree of a query. Two nodes are equal if they say the same, wherever they stand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from typing import Any, TypeVar

from patternveil.errors import QueryError


class Type(Enum):
    """What an expression yields. Each value is the phrase that messages use."""

    NUMBER = "a number"
    TEXT = "text"
    BOOLEAN = "a condition"
    TIME = "a time"
    DURATION = "a duration"
    LOCATION = "a location"
    LIST = "a list"


@dataclass(frozen=True)
class Node:
    line: int = field(default=1, compare=False, repr=False, kw_only=True)
    column: int = field(default=1, compare=False, repr=False, kw_only=True)

    def error(self, cause: str) -> QueryError:
        return QueryError(cause, self.line, self.column)


@dataclass(frozen=True)
class Expression(Node):
    # Set by the checks. It stays None only for a NULL whose context asks for no type.
    type: Type | None = field(default=None, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Literal(Expression):
    """Text, a number, TRUE, FALSE, or NULL (None). A minus sign is part of the number."""

    value: str | float | bool | None
    # Python holds that True == 1, and the language does not.
    is_truth: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_truth", isinstance(self.value, bool))


@dataclass(frozen=True)
class Interval(Expression):
    micros: int


@dataclass(frozen=True)
class Timestamp(Expression):
    """ISO 8601 text. With no offset, it is in the stream's time zone."""

    text: str


@dataclass(frozen=True)
class Column(Expression):
    """`name` or `variable.name`. A location is one Column, under its attribute's name."""

    name: str
    variable: str | None = None


@dataclass(frozen=True)
class Negative(Expression):
    operand: Expression


@dataclass(frozen=True)
class Arithmetic(Expression):
    operator: str  # + - * / %
    left: Expression
    right: Expression


@dataclass(frozen=True)
class Comparison(Expression):
    operator: str  # = <> < <= > >=
    left: Expression
    right: Expression


@dataclass(frozen=True)
class Not(Expression):
    """Also the NOT of `NOT IN`, `NOT BETWEEN`, `NOT LIKE` and `IS NOT NULL`."""

    operand: Expression


@dataclass(frozen=True)
class And(Expression):
    operands: tuple[Expression, ...]


@dataclass(frozen=True)
class Or(Expression):
    operands: tuple[Expression, ...]


@dataclass(frozen=True)
class IsNull(Expression):
    operand: Expression


@dataclass(frozen=True)
class In(Expression):
    operand: Expression
    options: tuple[Expression, ...]

    def as_comparisons(self) -> Or:
        return Or(tuple(Comparison("=", self.operand, option) for option in self.options))


@dataclass(frozen=True)
class Between(Expression):
    operand: Expression
    low: Expression
    high: Expression

    def as_comparisons(self) -> And:
        operand = self.operand
        return And((Comparison(">=", operand, self.low), Comparison("<=", operand, self.high)))


@dataclass(frozen=True)
class Like(Expression):
    operand: Expression
    pattern: str
    escape: str | None = None


@dataclass(frozen=True)
class InArea(Expression):
    operand: Expression
    area: str


@dataclass(frozen=True)
class Case(Expression):
    """`CASE x WHEN y` is parsed as `CASE WHEN x = y`, and a missing ELSE as ELSE NULL."""

    conditions: tuple[Expression, ...]
    results: tuple[Expression, ...]
    otherwise: Expression


@dataclass(frozen=True)
class Call(Expression):
    """A scalar function, under its main name in upper case. `a || b` is CONCAT.

    `ARRAY[a, b]` is ARRAY, and `list[n]` is ELEMENT_AT.
    """

    function: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class Cast(Expression):
    """`to` is the type's main name, and `sizes` are the numbers in brackets after it."""

    operand: Expression
    to: str
    sizes: tuple[int, ...] = ()


@dataclass(frozen=True)
class SortKey(Node):
    """As in Trino, NULLs come last in either direction, unless the key says otherwise."""

    operand: Expression
    descending: bool = False
    nulls_first: bool = False

    @property
    def name(self) -> str:
        """Of a key of the query's own ORDER BY, which is always a column."""
        assert isinstance(self.operand, Column)
        return self.operand.name


@dataclass(frozen=True)
class Navigation(Expression):
    function: str  # PREV NEXT FIRST LAST
    operand: Expression
    offset: int
    final: bool = False


@dataclass(frozen=True)
class Aggregate(Expression):
    """With no operand, it is `COUNT(*)`, or `COUNT(variable.*)`."""

    function: str  # COUNT SUM AVG MIN MAX
    operand: Expression | None
    variable: str | None = None
    final: bool = False


@dataclass(frozen=True)
class Gathering(Aggregate):
    """ARRAY_AGG, LISTAGG, MAX_BY, MIN_BY, ANY_VALUE, a variance, or COUNT with DISTINCT.

    `keys` are its ORDER BY. For MAX_BY and MIN_BY, the one key puts the wanted row first.
    """

    keys: tuple[SortKey, ...] = ()
    distinct: bool = False
    separator: str = ""


@dataclass(frozen=True)
class Carried(Expression):
    """A column that SELECT takes from an output row's own input row, matched or not."""

    source: Column


@dataclass(frozen=True)
class Classifier(Expression):
    variable: str | None = None


@dataclass(frozen=True)
class MatchNumber(Expression):
    pass


@dataclass(frozen=True)
class Pattern(Node):
    pass


@dataclass(frozen=True)
class Variable(Pattern):
    name: str


@dataclass(frozen=True)
class Concatenation(Pattern):
    """With no parts, it is the empty pattern `()`."""

    parts: tuple[Pattern, ...]


@dataclass(frozen=True)
class Alternation(Pattern):
    options: tuple[Pattern, ...]


@dataclass(frozen=True)
class Permutation(Pattern):
    parts: tuple[Pattern, ...]


@dataclass(frozen=True)
class Repetition(Pattern):
    body: Pattern
    minimum: int
    maximum: int | None
    greedy: bool = True


@dataclass(frozen=True)
class Anchor(Pattern):
    symbol: str  # ^ $


@dataclass(frozen=True)
class Exclusion(Pattern):
    body: Pattern


@dataclass(frozen=True)
class Absence(Pattern):
    """`NOT variable`. It is always a step of a FollowedBy, and never the first."""

    variable: Variable


@dataclass(frozen=True)
class FollowedBy(Pattern):
    """Steps joined by `->`. Only a query's outermost pattern can end in an Absence."""

    steps: tuple[Pattern, ...]


@dataclass(frozen=True)
class Definition(Node):
    variable: str
    condition: Expression


@dataclass(frozen=True)
class Measure(Node):
    name: str
    expression: Expression


@dataclass(frozen=True)
class Subset(Node):
    name: str
    members: tuple[Variable, ...]


class Rows(Enum):
    ONE = "ONE ROW PER MATCH"
    ALL = "ALL ROWS PER MATCH"
    ALL_OMIT_EMPTY = "ALL ROWS PER MATCH OMIT EMPTY MATCHES"
    ALL_WITH_UNMATCHED = "ALL ROWS PER MATCH WITH UNMATCHED ROWS"


class SkipTo(Enum):
    PAST_LAST_ROW = "PAST LAST ROW"
    NEXT_ROW = "TO NEXT ROW"
    FIRST = "TO FIRST"
    LAST = "TO LAST"


@dataclass(frozen=True)
class Skip(Node):
    to: SkipTo = SkipTo.PAST_LAST_ROW
    variable: str | None = None


@dataclass(frozen=True)
class Query(Node):
    """`partition_by` is None for the stream's subject, and empty for one partition of all rows.

    `select` is None unless the query is a whole statement. The checks write out a `*` there.
    """

    pattern: Pattern
    definitions: tuple[Definition, ...] = ()
    measures: tuple[Measure, ...] = ()
    subsets: tuple[Subset, ...] = ()
    partition_by: tuple[Column, ...] | None = None
    order_by: tuple[SortKey, ...] = ()
    rows: Rows = Rows.ONE
    skip: Skip = Skip()
    within_micros: int | None = None
    within_events: int | None = None
    # Saved states hold a digest of the repr, from before there were statements.
    select: tuple[Measure, ...] | None = field(default=None, repr=False)
    selects_all: bool = field(default=False, repr=False)

    def under_select(self, select: tuple[Measure, ...]) -> "Query":
        """As a statement, which has SQL's default of one partition. No names stand for `*`."""
        keys = self.partition_by or ()
        return replace(self, partition_by=keys, select=select, selects_all=not select)

    def without_select(self) -> "Query":
        return replace(self, select=None, selects_all=False)


AnyNode = TypeVar("AnyNode", bound=Node)


def items_of(node: Expression) -> tuple[Expression, ...]:
    """What gives the items of a list. Nothing, if the node is none."""
    match node:
        case Gathering("ARRAY_AGG", Expression() as operand):
            return (operand,)
        case Call("ARRAY", arguments):
            return arguments
    return ()


def with_items(node: Expression, items: Sequence[Expression]) -> Expression:
    if isinstance(node, Gathering):
        return replace(node, operand=items[0])
    assert isinstance(node, Call)
    return replace(node, arguments=tuple(items))


def children(node: Node) -> Iterator[Node]:
    for part in fields(node):
        value = getattr(node, part.name)
        for child in value if isinstance(value, tuple) else (value,):
            if isinstance(child, Node):
                yield child


def walk(node: Node) -> Iterator[Node]:
    """A node and all below it, parents first and from left to right."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting.extend(reversed(list(children(node))))


def map_children(node: AnyNode, change: Callable[[Any], Node]) -> AnyNode:
    """A copy of a node in which each child is replaced by `change(child)`."""
    changed: dict[str, Any] = {}
    for part in fields(node):
        value = getattr(node, part.name)
        if isinstance(value, tuple):
            changed[part.name] = tuple(change(v) if isinstance(v, Node) else v for v in value)
        elif isinstance(value, Node):
            changed[part.name] = change(value)
    return replace(node, **changed) if changed else node
