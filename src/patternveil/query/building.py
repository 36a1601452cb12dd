"""From the parser's tree to syntax nodes. Each method is named after a rule of the grammar."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

from lark import Token, Tree

from patternveil.errors import InputError, QueryError, suggestion
from patternveil.events.durations import parse_duration
from patternveil.query import syntax as s
from patternveil.query.calls import called, placed
from patternveil.query.casts import OTHER_NAMES, RESULTS, fault_of_sizes

MAX_COUNT = 1_000_000_000
# Polars takes time with the square of their number.
MAX_BRANCHES = 200
MAX_SORT_KEYS = 100

Quantifier = tuple[int, int | None]


@dataclass(frozen=True)
class _Clause(s.Node):
    title: str
    field: str
    content: object


def build(tree: Tree[Token]) -> s.Node:
    return cast(s.Node, _built(tree))


def _built(tree: Any) -> Any:
    if not isinstance(tree, Tree):
        return tree
    rules = _Rules(tree.meta.line, tree.meta.column)
    built = getattr(rules, tree.data)(*map(_built, tree.children))
    if isinstance(built, s.Node):
        return replace(built, **rules.at)
    return built


def _whole(token: Token) -> int:
    if not token.isdigit() or len(token) > 18 or int(token) > MAX_COUNT:
        cause = f"expected a whole number up to {MAX_COUNT:,}."
        raise QueryError(cause, token.line or 1, token.column or 1)
    return int(token)


class _Place:
    def __init__(self, line: int, column: int) -> None:
        self.at: dict[str, Any] = {"line": line, "column": column}

    def error(self, cause: str) -> QueryError:
        return QueryError(cause, **self.at)


class _ClauseRules(_Place):
    def query(self, *clauses: _Clause) -> s.Query:
        contents: dict[str, Any] = {}
        for clause in clauses:
            if clause.field in contents:
                raise clause.error(f"{clause.title} appears twice. Keep one.")
            contents[clause.field] = clause.content
        if "pattern" not in contents:
            raise self.error("the query has no PATTERN. Add one, as in PATTERN (A B).")
        return s.Query(**contents)

    def partition_by(self, *keys: s.Column) -> _Clause:
        return _Clause("PARTITION BY", "partition_by", keys)

    def order_by(self, *keys: s.SortKey) -> _Clause:
        if len(keys) > MAX_SORT_KEYS:
            raise self.error(f"ORDER BY has at most {MAX_SORT_KEYS} keys.")
        return _Clause("ORDER BY", "order_by", keys)

    def sort_key(self, key: s.Expression, direction: str | None, nulls: str | None) -> s.SortKey:
        return s.SortKey(key, direction == "DESC", nulls == "FIRST")

    def measures(self, *measures: s.Measure) -> _Clause:
        return _Clause("MEASURES", "measures", measures)

    def measure(self, expression: s.Expression, name: Token) -> s.Measure:
        return s.Measure(str(name), expression)

    def _rows(self, rows: s.Rows) -> _Clause:
        return _Clause("PER MATCH", "rows", rows)

    def one_row(self) -> _Clause:
        return self._rows(s.Rows.ONE)

    def all_rows(self) -> _Clause:
        return self._rows(s.Rows.ALL)

    def omit_empty(self) -> _Clause:
        return self._rows(s.Rows.ALL_OMIT_EMPTY)

    def with_unmatched(self) -> _Clause:
        return self._rows(s.Rows.ALL_WITH_UNMATCHED)

    def _skip(self, to: s.SkipTo, variable: str | None = None) -> _Clause:
        return _Clause("AFTER MATCH SKIP", "skip", s.Skip(to, variable, **self.at))

    def past_last_row(self) -> _Clause:
        return self._skip(s.SkipTo.PAST_LAST_ROW)

    def to_next_row(self) -> _Clause:
        return self._skip(s.SkipTo.NEXT_ROW)

    def to_first(self, variable: Token) -> _Clause:
        return self._skip(s.SkipTo.FIRST, str(variable))

    def to_last(self, variable: Token) -> _Clause:
        return self._skip(s.SkipTo.LAST, str(variable))

    def pattern(self, pattern: s.Pattern) -> _Clause:
        return _Clause("PATTERN", "pattern", pattern)

    def within_time(self, interval: s.Interval) -> _Clause:
        if interval.micros < 0:
            raise interval.error("a window cannot be negative.")
        return _Clause("WITHIN a duration", "within_micros", interval.micros)

    def within_events(self, count: Token) -> _Clause:
        if not _whole(count):
            raise self.error("a window needs at least 1 event.")
        return _Clause("WITHIN a number of events", "within_events", _whole(count))

    def subsets(self, *subsets: s.Subset) -> _Clause:
        return _Clause("SUBSET", "subsets", subsets)

    def subset(self, name: Token, *members: s.Variable) -> s.Subset:
        return s.Subset(str(name), members)

    def definitions(self, *definitions: s.Definition) -> _Clause:
        return _Clause("DEFINE", "definitions", definitions)

    def definition(self, variable: Token, condition: s.Expression) -> s.Definition:
        return s.Definition(str(variable), condition)


class _PatternRules(_Place):
    def alternation(self, *options: s.Pattern) -> s.Pattern:
        return s.Alternation(options)

    def followed_by(self, *steps: s.Pattern) -> s.Pattern:
        return s.FollowedBy(steps)

    def absence(self, variable: s.Variable) -> s.Pattern:
        return s.Absence(variable)

    def concatenation(self, *parts: s.Pattern) -> s.Pattern:
        return s.Concatenation(parts)

    empty = concatenation

    def repetition(self, body: s.Pattern, quantifier: Quantifier) -> s.Pattern:
        return s.Repetition(body, *quantifier)

    def reluctant(self, body: s.Pattern, quantifier: Quantifier) -> s.Pattern:
        return s.Repetition(body, *quantifier, greedy=False)

    def any_count(self) -> Quantifier:
        return 0, None

    def some(self) -> Quantifier:
        return 1, None

    def optional(self) -> Quantifier:
        return 0, 1

    def exactly(self, count: Token) -> Quantifier:
        return self.bounded(count, count)

    def bounded(self, low: Token | None, high: Token | None) -> Quantifier:
        minimum, maximum = _whole(low) if low else 0, _whole(high) if high else None
        if maximum is not None and maximum < max(minimum, 1):
            raise self.error("the upper bound must be at least 1, and at least the lower bound.")
        return minimum, maximum

    def permutation(self, *parts: s.Pattern) -> s.Pattern:
        return s.Permutation(parts)

    def exclusion(self, body: s.Pattern) -> s.Pattern:
        return s.Exclusion(body)

    def anchor(self, symbol: Token) -> s.Pattern:
        return s.Anchor(str(symbol))

    def variable(self, name: Token) -> s.Pattern:
        return s.Variable(str(name))


class _ExpressionRules(_Place):
    def word(self, token: Token) -> str:
        return token.upper()

    def expression(self, *operands: s.Expression) -> s.Expression:
        return s.Or(operands)

    def conjunction(self, *operands: s.Expression) -> s.Expression:
        return s.And(operands)

    def negated(self, operand: s.Expression) -> s.Expression:
        return s.Not(operand)

    def comparison(self, left: s.Expression, operator: str, right: s.Expression) -> s.Expression:
        return s.Comparison(operator.replace("!=", "<>"), left, right, **self.at)

    def inverted(self) -> bool:
        return True

    def _unless(self, inverted: bool, test: s.Expression) -> s.Expression:
        return s.Not(replace(test, **self.at)) if inverted else test

    def is_null(self, operand: s.Expression, inverted: bool) -> s.Expression:
        return self._unless(inverted, s.IsNull(operand))

    def is_distinct(self, left: s.Expression, inverted: bool, right: s.Expression) -> s.Expression:
        both_null = s.And((s.IsNull(left), s.IsNull(right)))
        same = s.Call("COALESCE", (s.Comparison("=", left, right), both_null))
        return placed(self._unless(not inverted, same), s.Node(**self.at))

    def in_list(self, operand: s.Expression, inverted: bool, *options: Any) -> s.Expression:
        return self._unless(inverted, s.In(operand, options))

    def in_area(self, operand: s.Expression, inverted: bool, area: Token) -> s.Expression:
        return self._unless(inverted, s.InArea(operand, str(area)))

    def between(self, operand: s.Expression, inverted: bool, *ends: s.Expression) -> s.Expression:
        return self._unless(inverted, s.Between(operand, *ends))

    def like(self, operand: s.Expression, inverted: bool, *texts: Token | None) -> s.Expression:
        pattern, escape = (None if text is None else str(text) for text in texts)
        return self._unless(inverted, s.Like(operand, pattern or "", escape))

    def text(self, *parts: s.Expression) -> s.Expression:
        return s.Call("CONCAT", parts)

    def arithmetic(self, left: s.Expression, operator: str, right: s.Expression) -> s.Expression:
        return s.Arithmetic(operator, left, right)

    def negative(self, operand: s.Expression) -> s.Expression:
        match operand:
            case s.Literal(int() | float() as value) if not operand.is_truth:
                return s.Literal(-value)
            case s.Interval(micros):
                return s.Interval(-micros)
        return s.Negative(operand)

    def number(self, digits: Token) -> s.Expression:
        if not math.isfinite(float(digits)):
            raise self.error("this number is too large.")
        return s.Literal(int(digits) if digits.isdigit() and len(digits) < 40 else float(digits))

    def string(self, text: Token) -> s.Expression:
        return s.Literal(str(text))

    def constant(self, word: Token) -> s.Expression:
        return s.Literal({"TRUE": True, "FALSE": False, "NULL": None}[word.upper()])

    def interval(self, count: Token, unit: Token) -> s.Expression:
        try:
            micros = parse_duration(f"{count.removeprefix('-')} {unit}")
        except InputError:
            cause = "write a duration like 90 SECONDS, in whole microseconds up to 1,000 years."
            raise self.error(cause) from None
        return s.Interval(-micros if count.startswith("-") else micros)

    def timestamp(self, text: Token) -> s.Expression:
        return s.Timestamp(str(text))

    def typed(self, kind: Token, text: Token) -> s.Expression:
        literal, to = s.Literal(str(text), **self.at), OTHER_NAMES.get(kind.upper(), kind.upper())
        return literal if to == "VARCHAR" else s.Cast(literal, "DOUBLE" if to == "DECIMAL" else to)

    def column(self, name: Token) -> s.Expression:
        return s.Column(str(name))

    def qualified(self, variable: Token, name: Token) -> s.Expression:
        return s.Column(str(name), str(variable))

    def when(self, *test_and_result: s.Expression) -> tuple[s.Expression, ...]:
        return test_and_result

    def case(self, operand: s.Expression | None, *branches: Any) -> s.Expression:
        if len(branches) > MAX_BRANCHES + 1:
            raise self.error(f"a CASE has at most {MAX_BRANCHES} WHENs. Join some with IN.")
        tests, results = zip(*branches[:-1], strict=True)
        if operand:
            tests = tuple(self.comparison(operand, "=", test) for test in tests)
        return s.Case(tests, results, branches[-1] or s.Literal(None, **self.at))

    def cast(self, operand: s.Expression, kind: tuple[str, tuple[int, ...]]) -> s.Expression:
        return s.Cast(operand, *kind)

    def type(self, *parts: Token) -> tuple[str, tuple[int, ...]]:
        written = " ".join(each.upper() for each in parts if each.type == "NAME")
        if (name := OTHER_NAMES.get(written, written)) not in RESULTS:
            raise self.error(f"CAST to {written} is not supported. {suggestion(written, RESULTS)}")
        sizes = tuple(_whole(each) for each in parts if each.type == "NUMBER")
        if fault := fault_of_sizes(name, sizes):
            raise self.error(fault)
        return name, sizes

    def extract(self, part: Token, time: s.Expression) -> s.Expression:
        return self.call(None, part, time)

    def position(self, part: s.Expression, text: s.Expression) -> s.Expression:
        return s.Call("STRPOS", (text, part))

    def substring(self, semantics: str | None, name: Token, *parts: s.Expression) -> s.Expression:
        if name.upper() != "SUBSTRING":
            raise self.error(f"FROM is not supported in {name.upper()}, only in SUBSTRING.")
        return self.call(semantics, name, *parts)

    def array(self, *items: s.Expression) -> s.Expression:
        return s.Call("ARRAY", items)

    def subscript(self, items: s.Expression, index: s.Expression) -> s.Expression:
        return called(s.Call("ELEMENT_AT", (items, index), **self.at), None, False)

    def count_rows(
        self, semantics: str | None, name: Token, variable: Token | None
    ) -> s.Expression:
        if name.upper() != "COUNT":
            raise self.error("only COUNT takes *. Name a column.")
        over = None if variable is None else str(variable)
        return s.Aggregate("COUNT", None, over, semantics == "FINAL")

    def distinct(self) -> bool:
        return True

    def sorting(self, *keys: s.SortKey) -> tuple[s.SortKey, ...]:
        return keys

    def call(self, semantics: str | None, name: Token, *parts: object) -> s.Expression:
        sortings = [each for each in parts if isinstance(each, tuple)]
        if sortings[1:]:
            raise self.error("ORDER BY appears twice. Keep one.")
        arguments = tuple(each for each in parts if isinstance(each, s.Expression))
        written = s.Call(name.upper(), arguments, **self.at)
        return called(written, semantics, parts[:1] == (True,), *sortings)


class _Rules(_ClauseRules, _PatternRules, _ExpressionRules):
    pass
