"""A backtracking matcher that is written to be plainly right, and shares no code with the engine.

It walks the checked syntax tree. Rows are dicts with a value for each column: None for NULL, and
microseconds for the time. It takes exponential time, so keep streams to a dozen rows a subject.
"""

import math
import operator
import re
import statistics
from dataclasses import dataclass, field
from datetime import datetime
from decimal import ROUND_HALF_UP, Decimal
from itertools import permutations
from typing import NamedTuple
from zoneinfo import ZoneInfo

from patternveil.query import syntax as s
from patternveil.query.syntax import Type

OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda x, y: x / y if y else None,
    "%": lambda x, y: math.fmod(x, y) if y else None,
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
FUNCTIONS = {
    "ABS": abs,
    "FLOOR": math.floor,
    "GREATEST": max,
    "LEAST": min,
    "UPPER": str.upper,
    "LOWER": str.lower,
    "LENGTH": len,
    "CONCAT": lambda *parts: "".join(parts),
    "STARTS_WITH": str.startswith,
    "ELEMENT_AT": lambda items, at: next(
        (item for n, item in enumerate(items) if at in (n + 1, n - len(items))), None
    ),
    "SQRT": math.sqrt,
}
AGGREGATES = {
    "SUM": sum,
    "MIN": min,
    "MAX": max,
    "AVG": lambda values: sum(values) / len(values),
    "ANY_VALUE": lambda values: values[0],
    "VAR_POP": statistics.pvariance,
    "VAR_SAMP": lambda values: statistics.variance(values) if values[1:] else None,
}


class SkipError(Exception):
    """AFTER MATCH SKIP has nowhere to go."""


class TooSlowError(Exception):
    """The search took more steps than a test can wait for."""


@dataclass
class Match:
    """`rows` index the input. `labels` has each one's variable, or None in a gap.

    `reads` are the (row, column) pairs read by the conditions that the match rests on, those of a
    NOT included, and by its measures. Both sides of AND, OR and CASE count as read.
    `ruled_out` are those of them that only a NOT read, on a row of its own gap.
    """

    subject: str
    rows: list[int]
    labels: list[str | None]
    start: int
    end: int
    reads: set[tuple[int, str]] = field(default_factory=set)
    ruled_out: set[tuple[int, str]] = field(default_factory=set)


class Step(NamedTuple):
    label: str | None
    excluded: bool
    reads: frozenset


def find_matches(query, rows):
    """A checked query's matches in a list of rows."""
    return [match for partition in _searched(query, rows) for match in partition.matches]


def output_rows(query, rows):
    """The matcher's output without its target column, as dicts with times in microseconds."""
    lines = [line for partition in _searched(query, rows) for line in partition.output]
    return sorted(
        lines, key=lambda line: (line["start"] or line.get("row_time", 0), line["subject"])
    )


def _searched(query, rows):
    partitions = {}
    for index in _in_order(query, rows):
        name = "|".join(rows[index][column] or "" for column in query.partition)
        partitions.setdefault(name, []).append(index)
    return [Partition(query, rows, *named).searched() for named in partitions.items()]


def _in_order(query, rows):
    keys = query.syntax.order_by or [s.SortKey(s.Column(query.schema.stream.time))]
    return _sorted(len(rows), [(key, [row[key.name] for row in rows]) for key in keys])


def _sorted(count, keys):
    """Positions, after one stable sort for each key and its cells, from the last to the first."""
    indices = list(range(count))
    for key, cells in reversed(keys):
        blank = [index for index in indices if cells[index] is None]
        known = [index for index in indices if cells[index] is not None]
        known.sort(key=cells.__getitem__, reverse=key.descending)
        indices = blank + known if key.nulls_first else known + blank
    return indices


class Partition:
    def __init__(self, query, all_rows, name, indices):
        self.query, self.syntax, self.name, self.indices = query, query.syntax, name, indices
        self.rows = [all_rows[index] for index in indices]
        self.times = [row[query.schema.stream.time] for row in self.rows]
        self.matches, self.output = [], []
        self.start = self.steps = 0

    def searched(self):
        covered = 0
        while self.start < len(self.rows):
            if found := self.preferred_match():
                self.report(*found)
                covered = max(covered, self.start + len(found[0]))
                self.start = self.resume_at([step.label for step in found[0]])
                continue
            if self.syntax.rows is s.Rows.ALL_WITH_UNMATCHED and self.start >= covered:
                blank = dict.fromkeys(measure.name for measure in self.syntax.measures)
                self.write(None, None, self.start, blank)
            self.start += 1
        return self

    def preferred_match(self):
        """The path of the match that begins at `start`, and the path through its window's rest."""
        pattern, absent = self.syntax.pattern, []
        while isinstance(pattern, s.FollowedBy) and isinstance(pattern.steps[-1], s.Absence):
            absent.append(pattern.steps[-1].variable.name)
            pattern = s.FollowedBy(pattern.steps[:-1])
        for path, _ in self.ways(pattern, (), (), frozenset(), False):
            watched = path
            while absent and watched is not None and self.in_window(len(watched)):
                watched = self.take(watched, None, absent, False)
            if watched is not None:
                return path, watched if absent else None
        return None

    def in_window(self, offset):
        row, micros, events = (
            self.start + offset,
            self.syntax.within_micros,
            self.syntax.within_events,
        )
        return (
            row < len(self.rows)
            and (micros is None or abs(self.times[row] - self.times[self.start]) <= micros)
            and (events is None or offset < events)
        )

    def take(self, path, label, absent, excluded):
        """The path with the next row on it, or None if that row does not fit."""
        self.steps += 1
        if self.steps > 30_000:
            raise TooSlowError
        if not self.in_window(len(path)):
            return None
        reads = set()
        for variable in [label] if label else absent:
            scope = Scope(self, [*(step.label for step in path), variable], len(path), reads)
            if (scope.value(self.query.conditions[variable]) is True) != (variable == label):
                return None
        return (*path, Step(label, excluded, frozenset(reads)))

    def ways(self, node, place, path, passed, excluded):
        """Each way to match `node` after `path`, best first.

        `place` tells the copies of a repeated node apart. `passed` holds the choices made since the
        last row. No way makes one of them again, which is Trino's rule for empty loops.
        """
        match node:
            case s.Variable(name):
                if longer := self.take(path, name, [], excluded):
                    yield longer, frozenset()
            case s.Anchor(symbol):
                if self.start + len(path) == (0 if symbol == "^" else len(self.rows)):
                    yield path, passed
            case s.Exclusion(body):
                yield from self.ways(body, place, path, passed, True)
            case s.Concatenation(()):
                yield path, passed
            case s.Concatenation((first, *rest)):
                for way in self.ways(first, (*place, "first"), path, passed, excluded):
                    yield from self.ways(s.Concatenation(rest), (*place, "rest"), *way, excluded)
            case s.Permutation(parts):
                options = [s.Concatenation(order) for order in permutations(parts)]
                yield from self.ways(s.Alternation(options), place, path, passed, excluded)
            case s.Alternation(options) if place not in passed:
                for number, option in enumerate(options):
                    yield from self.ways(option, (*place, number), path, passed | {place}, excluded)
            case s.Repetition():
                yield from self.repeats(node, 0, place, path, passed, excluded)
            case s.FollowedBy((first, *rest)):
                absent = []
                while rest and isinstance(rest[0], s.Absence):
                    absent.append(rest.pop(0).variable.name)
                gap = s.Repetition(Gap(absent), 0, None, greedy=False)
                parts = [first, gap, s.FollowedBy(rest)] if rest else [first]
                yield from self.ways(s.Concatenation(parts), place, path, passed, excluded)
            case Gap(absent):
                if longer := self.take(path, None, absent, excluded):
                    yield longer, frozenset()

    def repeats(self, node, done, place, path, passed, excluded):
        # With no upper bound, the last required copy is also the one that loops.
        last = max(node.minimum, 1) if node.maximum is None else node.maximum
        copy, choice = (*place, min(done + 1, last)), (*place, "again?", min(done, last))

        def once_more(passed):
            for way in self.ways(node.body, copy, path, passed, excluded):
                yield from self.repeats(node, done + 1, place, *way, excluded)

        if done < node.minimum:
            yield from once_more(passed)
        elif done == node.maximum:
            yield path, passed
        elif choice not in passed:
            options = [once_more(passed | {choice}), [(path, passed | {choice})]]
            for option in options if node.greedy else reversed(options):
                yield from option

    def resume_at(self, labels):
        skip = self.syntax.skip
        if not labels or skip.to is s.SkipTo.NEXT_ROW:
            return self.start + 1
        if skip.to is s.SkipTo.PAST_LAST_ROW:
            return self.start + len(labels)
        found = [
            at for at, label in enumerate(labels) if label in self.query.members(skip.variable)
        ]
        if not found or not (offset := found[0 if skip.to is s.SkipTo.FIRST else -1]):
            raise SkipError
        return self.start + offset

    def report(self, path, watched):
        labels, mode = [step.label for step in path], self.syntax.rows
        start = self.times[self.start]
        end = self.times[self.start + max(len(watched or path) - 1, 0)]
        by_time = self.syntax.within_micros is not None
        if watched is not None and by_time and len(watched) != self.syntax.within_events:
            end = start + self.syntax.within_micros * (1 if self.query.follows_time else -1)
        reads, tested = set(), set()
        for index, step in zip(self.indices[self.start :], watched or path, strict=False):
            for read in step.reads:
                (tested if not step.label and read[0] == index else reads).add(read)
        if not path:
            shown = [] if mode is s.Rows.ALL_OMIT_EMPTY else [-1]
        elif mode is s.Rows.ONE:
            shown = [len(path) - 1]
        else:
            shown = [offset for offset, step in enumerate(path) if not step.excluded]
        for offset in shown:
            scope = Scope(self, labels, offset, reads)
            measures = {each.name: scope.measure(each.expression) for each in self.syntax.measures}
            self.write(start, end, self.start + max(offset, 0), measures)
        rows = self.indices[self.start : self.start + len(path)]
        self.matches.append(
            Match(self.name, rows, labels, start, end, reads | tested, tested - reads)
        )

    def selected(self, item, row, measures):
        if isinstance(item.expression, s.Carried):
            return self.rows[row][item.expression.source.name]
        names = (each.name for each in self.syntax.measures if each.expression == item.expression)
        return measures[next(names)]

    def write(self, start, end, row, measures):
        if self.syntax.select is not None:
            measures = {
                each.name: self.selected(each, row, measures) for each in self.syntax.select
            }
        own_time = {} if self.syntax.rows is s.Rows.ONE else {"row_time": self.times[row]}
        self.output.append({"subject": self.name, "start": start, "end": end} | own_time | measures)


class Gap(NamedTuple):
    absent: list[str]


class Scope:
    """Evaluates expressions at the row `current` of a match whose rows have these labels."""

    def __init__(self, partition, labels, current, reads):
        self.partition, self.labels, self.current, self.reads = partition, labels, current, reads
        self.schema = partition.query.schema

    def measure(self, node):
        value = self.value(node)
        if node.type is Type.LIST and value:
            return [_as_output(next(s.children(node)), each) for each in value]
        return _as_output(node, value)

    def offsets(self, variable, final):
        seen = self.labels if final else self.labels[: self.current + 1]
        members = self.partition.query.members(variable)
        return [at for at, label in enumerate(seen) if variable is None or label in members]

    def cell(self, node, offset):
        partition = self.partition
        if offset is None or not 0 <= partition.start + offset < len(partition.rows):
            return None
        if isinstance(node, s.Classifier):
            return self.labels[offset] if 0 <= offset < len(self.labels) else None
        self.reads.add((partition.indices[partition.start + offset], node.name))
        return partition.rows[partition.start + offset][node.name]

    def value(self, node, pick=None, shift=0):
        """`pick` gives the offset of the row that a variable stands for; by default its latest."""

        def of(child):
            return self.value(child, pick, shift)

        match node:
            case s.Literal(value) | s.Interval(value):
                return value
            case s.MatchNumber():
                return len(self.partition.matches) + 1
            case s.Column() | s.Classifier():
                offset = (pick or self.picker("LAST", 0, False))(node.variable)
                return self.cell(node, None if offset is None else offset + shift)
            case s.Navigation("PREV" | "NEXT" as function, operand, offset):
                return self.value(operand, None, offset if function == "NEXT" else -offset)
            case s.Navigation(function, operand, offset, final):
                return self.value(operand, self.picker(function, offset, final), shift)
            case s.Aggregate():
                return self.aggregate(node)
            case s.Like(operand, pattern):
                regex = pattern.replace("%", ".*").replace("_", ".")
                return None if of(operand) is None else bool(re.fullmatch(regex, of(operand)))
            case s.Cast(operand):
                return _strict(lambda value: _cast(node, value), of(operand))
            case s.Call("CONCAT_WS", (separator, *parts)):
                texts = of(parts[0]) if parts[0].type is Type.LIST else list(map(of, parts))
                if of(separator) is None or texts is None:
                    return None
                return of(separator).join(text for text in texts if text is not None)
            case s.Call("HOUR", (time,)) if of(time) is not None:
                zone = ZoneInfo(self.schema.stream.timezone)
                return datetime.fromtimestamp(of(time) / 1e6, zone).hour
        return _combined(node, [of(child) for child in s.children(node)])

    def picker(self, function, skip, final):
        def pick(variable):
            # Trino's FIRST sees all the rows that have a label so far, whether RUNNING or FINAL.
            offsets = self.offsets(variable, final or function == "FIRST")
            offsets = offsets if function == "FIRST" else offsets[::-1]
            return offsets[skip] if skip < len(offsets) else None

        return pick

    def aggregate(self, node):
        named = (each for each in s.walk(node) if isinstance(each, s.Column | s.Classifier))
        variable = next((each.variable for each in named), node.variable)
        offsets = self.offsets(variable, node.final)

        def column(expression):
            return [self.value(expression, lambda _, at=at: at) for at in offsets]

        values = column(node.operand or s.Literal(1))
        if isinstance(node, s.Gathering):
            keys = [(key, column(key.operand)) for key in node.keys]
            order = _sorted(len(values), keys)
            if node.function in ("MAX_BY", "MIN_BY"):
                return next((values[at] for at in order if keys[0][1][at] is not None), None)
            values = [values[at] for at in order]
            values = list(dict.fromkeys(values)) if node.distinct else values
        known = [value for value in values if value is not None]
        match node.function:
            case "COUNT":
                return len(known)
            case "ARRAY_AGG":
                return values or None
            case "LISTAGG":
                return node.separator.join(known) if known else None
        return AGGREGATES[node.function](known) if known else None


def _as_output(node, value):
    return value / 1e6 if node.type is Type.DURATION and value is not None else value


def _cast(node, value):
    """To VARCHAR, BOOLEAN, DOUBLE or TINYINT, and not of times."""
    if node.to == "VARCHAR":
        if isinstance(value, str | bool):
            return str(value).lower() if isinstance(value, bool) else value
        return str(int(value) if value == int(value) else value)
    try:
        number = float({"true": 1, "false": 0}.get(value, value))
    except ValueError:
        return None
    if node.to == "TINYINT":
        whole = int(Decimal(number).to_integral_value(ROUND_HALF_UP))
        return whole if -128 <= whole <= 127 else None
    return number != 0 if node.to == "BOOLEAN" else number


def _any(truths):
    return True if True in truths else None if None in truths else False


def _not(truth):
    return None if truth is None else not truth


def _strict(function, *values):
    return None if None in values else function(*values)


def _combined(node, values):
    match node:
        case s.Or():
            return _any(values)
        case s.And():
            return _not(_any([_not(value) for value in values]))
        case s.Not():
            return _not(values[0])
        case s.IsNull():
            return values[0] is None
        case s.In():
            return _any([_strict(operator.eq, values[0], option) for option in values[1:]])
        case s.Between():
            value, low, high = values
            return _not(_any([_strict(operator.lt, value, low), _strict(operator.gt, value, high)]))
        case s.Case(conditions):
            truths, results = values[: len(conditions)], values[len(conditions) :]
            return results[truths.index(True) if True in truths else -1]
        case s.Call("COALESCE"):
            return next((value for value in values if value is not None), None)
        case s.Call("NULLIF"):
            return None if values[0] == values[1] else values[0]
        case s.Call("ARRAY"):
            return values
        case s.Call("CONTAINS") if values[0]:
            return _any([_strict(operator.eq, values[1], item) for item in values[0]])
        case s.Comparison(symbol, left) if left.type is Type.LIST and None not in values:
            pairs = [_strict(operator.ne, *pair) for pair in zip(*values, strict=False)]
            differ = _any([len(values[0]) != len(values[1]), *pairs])
            return differ if symbol == "<>" else _not(differ)
        case s.Negative():
            return _strict(operator.neg, *values)
        case s.Arithmetic(symbol) | s.Comparison(symbol):
            return _strict(OPERATORS[symbol], *values)
    return None if None in values else FUNCTIONS[node.function](*values)
