"""Seeded random queries and streams, small enough for the reference matcher.

Streams have ties, NULLs and events at the very end of windows. Queries use the whole language,
except for locations and the functions whose results could differ in their last bit.
"""

from random import Random

from patternveil.errors import InputError
from tests.engine.helpers import SECOND, targets_of

ATTRIBUTES = """
[attributes.kind]
type = "category"
values = ["a", "b", "c"]
[attributes.x]
type = "number"
[attributes.y]
type = "number"
"""


def random_stream(random: Random, most: int = 10) -> list[dict]:
    """Rows in time order, with the columns id, time (in microseconds), kind, x and y."""
    subjects = "pqr"[: random.randint(1, 3)]
    time, rows = 1000 * SECOND, []
    for _ in range(random.randint(1, most * len(subjects))):
        time += SECOND * random.choice([0, 0, 1, 1, 1, 2, 4])
        rows.append(
            {
                "id": random.choice(subjects),
                "time": time,
                "kind": random.choice(["a", "a", "a", "b", "b", "b", "c", "c", None]),
                "x": random.choice([0.0, 1.0, 1.0, 2.0, 2.0, 3.0, 4.0, None]),
                "y": random.choice([-1.5, 0.0, 0.5, 2.0]),
            }
        )
    return rows


def random_query(random: Random) -> str:
    """The text of a valid query."""
    while True:
        text = _Writer(random).query()
        try:
            targets_of(text, extra=ATTRIBUTES)
        except InputError as error:
            # The writer does not track which variables stand only after NOT.
            assert "stands only after NOT" in str(error), text
        else:
            return text


def random_backtracking_query(random: Random) -> str:
    """A query that backs up much: its loops take most rows, and its last variable few."""
    loops = ["A+", "A*", "A+?", "(A | B)+", "(B | A)*?", "(A B?)+", "A -> B", "A+ -> NOT D -> B*"]
    pattern = (
        f"{random.choice(['', 'B ', 'E '])}{random.choice(loops)}{random.choice([' ', ' -> '])}C"
    )
    compared = [
        *("A.x", "FIRST(A.x)", "FIRST(A.x, 1)", "LAST(A.x, 1)", "PREV(x)", "NEXT(x)", "FIRST(x)"),
        *("PREV(A.x, 2)", "SUM(A.x)", "COUNT(A.*)", "COUNT(*)", "MAX(A.x)", "MATCH_NUMBER()"),
        *("IF(PREV(CLASSIFIER()) = 'A', 1, 3)", "IF(PREV(CLASSIFIER(), 2) = 'A', 1, 3)"),
        *("MAX_BY(A.x, A.y)", "ANY_VALUE(A.x)", "IF(COUNT(DISTINCT A.x) > 1, 1, 2)"),
        "IF(LISTAGG(A.kind) IN ('a', 'ab', 'aab'), 1, 2)",
        *("COUNT(DISTINCT A.x)", "ARRAY_AGG(A.x)[2]", "IF(CONTAINS(ARRAY_AGG(A.x), 0), 1, 2)"),
        *("IF(LISTAGG(A.kind) LIKE '%ab_', 1, 2)", "IF(ARRAY_AGG(A.x) <> ARRAY[1, 2], 1, 2)"),
        *(["E.x"] * 5 * ("E" in pattern)),
    ]
    defined = ["A AS kind <> 'c'", f"C AS x = {random.choice(compared)} AND y > 0"]
    defined += [f"D AS x = {random.choice(compared)}"] * ("D" in pattern)
    within = random.choice(["", "WITHIN 4 SECONDS", "WITHIN 9 SECONDS", "WITHIN 4 EVENTS"])
    skip = random.choice(["PAST LAST ROW", "TO NEXT ROW"])
    return (
        f"MEASURES COUNT(*) AS n, SUM(A.y) AS total AFTER MATCH SKIP {skip} "
        f"PATTERN ({pattern}) {within} DEFINE {', '.join(defined)}"
    )


class _Writer:
    def __init__(self, random: Random):
        self.random = random
        self.variables: list[str] = []
        self.ranges: list[str] = []
        self.may_exclude = True
        self.in_measures = False

    def chance(self, share):
        return self.random.random() < share

    def one_of(self, *options):
        """One option; or its result, if it is a function."""
        option = self.random.choice(options)
        return option() if callable(option) else option

    def query(self):
        rows = self.one_of(
            *["", "", "ONE ROW PER MATCH", "ALL ROWS PER MATCH", "ALL ROWS PER MATCH"],
            *["ALL ROWS PER MATCH OMIT EMPTY MATCHES", "ALL ROWS PER MATCH WITH UNMATCHED ROWS"],
        )
        self.may_exclude = "UNMATCHED" not in rows
        pattern = self.sequence(2) if self.chance(0.8) else f"{self.variable()} | {self.pattern(2)}"
        if not self.variables:
            pattern += f" {self.variable()}"
        seconds = f"WITHIN {self.random.randint(0, 8)} SECONDS"
        events = f"WITHIN {self.random.randint(1, 6)} EVENTS"
        within = self.one_of("", "", "", seconds, seconds, events, f"{seconds} {events}")
        if within and self.chance(0.25):
            pattern = f"({pattern}){self.absences(1)}"
        self.ranges = list(self.variables)
        subset = ""
        if self.chance(0.25):
            subset = f"SUBSET U = ({', '.join(self.random.choices(self.variables, k=2))})"
            self.ranges.append("U")
        defined = [f"{name} AS {self.definition()}" for name in self.variables if self.chance(0.85)]
        skip = self.one_of(*["PAST LAST ROW"] * 5, *["TO NEXT ROW"] * 3, self.skip_to_variable)
        self.in_measures = True
        kinds = [self.number, self.number, self.text, self.condition, self.duration, self.time]
        kinds += [self.gathered] * 2
        measures = [f"{self.random.choice(kinds)(1)} AS m{n}" for n in range(self.one_of(0, 1, 3))]
        if rows.startswith("ALL"):
            measures.append("CLASSIFIER() AS label")
        clauses = [
            self.one_of(
                *[""] * 12, "PARTITION BY ()", "PARTITION BY kind", "PARTITION BY id, kind"
            ),
            self.order(may_leave_time="SECONDS" not in within) if self.chance(0.25) else "",
            f"MEASURES {', '.join(measures)}" if measures else "",
            rows,
            f"AFTER MATCH SKIP {skip}",
            f"PATTERN ({pattern}) {within}",
            subset,
            f"DEFINE {', '.join(defined)}" if defined else "",
        ]
        body = "\n".join(filter(None, clauses))
        if self.chance(0.85):
            return body
        body = body if body.startswith("PARTITION") else f"PARTITION BY id\n{body}"
        names = [f"m{n}" for n in range(len(measures) - rows.startswith("ALL"))]
        names += ["r.x", "time AS seen", "kind"] * rows.startswith("ALL")
        listed = ", ".join(self.random.sample(names, len(names) // 2 + 1)) if names else "*"
        return f"SELECT {self.one_of('*', listed)} FROM t MATCH_RECOGNIZE ({body}) AS r;"

    def order(self, may_leave_time):
        first = self.one_of(
            "time", "time", "time ASC", "time DESC", *["x", "y DESC"] * may_leave_time
        )
        ties = [
            f"{name} {self.one_of('', 'ASC', 'DESC')} {self.one_of('', '', 'NULLS FIRST')}"
            for name in self.random.sample(["kind", "x", "y"], self.one_of(0, 1, 1, 2))
        ]
        return f"ORDER BY {', '.join([first, *ties])}"

    def skip_to_variable(self):
        return f"TO {self.one_of('FIRST', 'LAST', '')} {self.ranges[-1]}"

    def variable(self):
        name = self.one_of(*"ABC", *"ABCD")
        if name not in self.variables:
            self.variables.append(name)
        return name

    def absences(self, least):
        return "".join(f" -> NOT {self.variable()}" for _ in range(least + self.chance(0.25)))

    def sequence(self, depth):
        text = self.pattern(depth - 1)
        for _ in range(self.one_of(0, 1, 1, 2)):
            text += f"{self.absences(0)} -> " if self.chance(0.3) else " "
            text += self.pattern(depth - 1)
        return text

    def pattern(self, depth):
        primary = self.variable
        if self.chance(0.05):
            primary = self.one_of("^", "$", "()")
        elif depth > 0 and self.chance(0.4):
            primary = self.one_of(
                lambda: f"({self.sequence(depth)})",
                lambda: f"({self.sequence(depth)} | {self.pattern(depth - 1)})",
                lambda: f"({self.pattern(depth - 1)} | {self.pattern(depth - 1)})",
                lambda: f"PERMUTE({self.pattern(depth - 1)}, {self.pattern(0)})",
                lambda: f"{{- {self.sequence(depth)} -}}" if self.may_exclude else "()",
            )
        text = self.one_of(primary)
        if self.chance(0.45):
            text += self.one_of("*", "*", "+", "+", "?", "{2}", "{1,2}", "{,2}", "{2,}")
            text += self.one_of("", "", "?")
        return text

    def definition(self):
        own = self.one_of(
            lambda: f"kind = '{self.one_of(*'aabbc')}'",
            lambda: f"kind <> '{self.one_of(*'abc')}'",
            lambda: f"x {self.one_of('>', '<=', '<>')} {self.random.randint(0, 3)}",
        )
        return self.one_of(
            own, own, lambda: self.condition(1), lambda: f"{own} AND {self.condition(0)}"
        )

    def of_one_row(self, *templates):
        """A template, in which @ stands for one variable, under some navigation."""
        read = self.one_of(*templates)
        variable = self.one_of("", self.random.choice(self.ranges))
        read = read.replace("(@)", f"({variable})").replace("@", variable and f"{variable}.")
        if self.chance(0.25):
            offset = self.one_of("", "", ", 1", ", 2")
            read = f"{self.semantics()}{self.one_of('FIRST', 'LAST')}({read}{offset})"
        if self.chance(0.25):
            read = (
                f"{self.one_of('PREV', 'PREV', 'NEXT')}({read}{self.one_of('', '', ', 0', ', 2')})"
            )
        return read

    def semantics(self):
        return self.one_of("", "", "RUNNING ", "FINAL " if self.in_measures else "")

    def aggregate(self, functions, *templates):
        variable = self.one_of("", f"{self.random.choice(self.ranges)}.")
        call = f"{self.semantics()}{self.one_of(*functions)}({self.one_of(*templates)})"
        return call.replace("CLASSIFIER(@)", f"CLASSIFIER({variable[:-1]})").replace("@", variable)

    def picked(self, *templates):
        key = self.one_of("@x", "@y", "@kind", "@time", "@x > 1", "CLASSIFIER(@)")
        if self.chance(0.3):
            return self.aggregate(["ANY_VALUE", "ARBITRARY"], *templates)
        return self.aggregate(["MAX_BY", "MIN_BY"], *(f"{each}, {key}" for each in templates))

    def joined(self):
        text = self.one_of("@kind", "LOWER(CLASSIFIER(@))")
        if self.chance(0.5):
            return self.aggregate(["LISTAGG"], f"{text}, '-'", text, f"DISTINCT {text}")
        separator = self.one_of("'-'", "'-'", "kind")
        return f"CONCAT_WS({separator}, {self.listed(text)})"

    def listed(self, *templates):
        distinct = self.one_of("", "", "DISTINCT ")
        return self.aggregate(["ARRAY_AGG"], distinct + self.one_of(*templates))

    def about_a_list(self, compare):
        equal, item = self.one_of("=", "<>", "<>"), lambda: self.one_of("1", "1", "2", "NULL")
        items = [self.one_of(item, item, item, lambda: self.number(0)) for _ in range(3)]
        array = f"ARRAY[{', '.join(items[: self.random.randint(1, 3)])}]"
        pattern = "".join(self.random.choices("ab-_%%", k=self.random.randint(0, 4)))
        test = self.one_of(
            lambda: f"{self.listed('@x')} {equal} {array}",
            lambda: f"{array} {equal} {self.listed('@x')}",
            lambda: (
                f"{self.listed('@kind')} {equal} {self.listed('@kind', 'LOWER(CLASSIFIER(@))')}"
            ),
            lambda: f"CONTAINS({self.listed('@x', '@y')}, {self.number(0)})",
            lambda: f"{self.listed('@kind')}[{self.number(0)} - 2] {compare} {self.text(0)}",
            lambda: f"{self.joined()} {compare} {self.one_of(self.joined, lambda: self.text(0))}",
            lambda: f"{self.joined()} LIKE '{pattern}'",
            lambda: f"STARTS_WITH({self.joined()}, {self.one_of(self.joined, 'kind')})",
            lambda: f"STARTS_WITH({self.of_one_row('@kind || @id')}, {self.of_one_row('@kind')})",
            lambda: f"{self.one_of(self.joined, lambda: self.listed('@x'))} IS NULL",
        )
        return self.one_of(test, test, f"(NOT {test})", f"(({test}) IS NOT NULL)")

    def gathered(self, _):
        """What only a measure can be."""
        texts = "@kind", "CLASSIFIER(@)", "@kind || CLASSIFIER(@)", "CAST(@y AS VARCHAR)"
        texts += ("CAST(@x + MATCH_NUMBER() AS VARCHAR)",)
        others = "@x", "@y * MATCH_NUMBER()", "@time", "@x > 1", "@x * 1 SECOND"
        value, text = self.one_of(*texts, *others), self.one_of(*texts)
        distinct = self.one_of("", "", "DISTINCT ")
        order = self.one_of("", "", " ORDER BY @x DESC", " ORDER BY @kind NULLS FIRST, @y")
        return self.one_of(
            lambda: self.aggregate(["ARRAY_AGG"], f"{distinct}{value}{order}"),
            lambda: self.aggregate(["ARRAY_AGG"], f"{distinct}{value}{order}"),
            lambda: self.aggregate(["LISTAGG"], f"{distinct}{text}, '-'{order}"),
            lambda: f"CONCAT_WS({self.text(0)}, {self.aggregate(['ARRAY_AGG'], text)})",
            lambda: f"{self.aggregate(['COUNT'], f'DISTINCT {value}')} + {self.number(0)}",
            lambda: self.aggregate(["MIN", "MAX", "COUNT"], text),
            lambda: self.aggregate(["SUM", "AVG"], f"LENGTH({text})"),
            lambda: self.picked(value),
            lambda: f"ARRAY[{self.number(0)}, {self.number(0)}]",
            lambda: f"ELEMENT_AT({self.listed(value)}, {self.one_of('1', '2', '-1')})",
            lambda: self.about_a_list("<"),
        )

    def number(self, depth):
        if depth > 0 and self.chance(0.4):
            left, right = self.number(depth - 1), self.number(depth - 1)
            return self.one_of(
                f"({left} {self.one_of(*'+-*/%')} {right})",
                f"{self.one_of('COALESCE', 'NULLIF', 'GREATEST', 'LEAST')}({left}, {right})",
                f"{self.one_of('ABS', 'FLOOR', '-')}({left})",
                f"CAST({left} * {self.one_of('1', '-0.5', '50')} AS TINYINT)",
                lambda: f"CAST({self.condition(0)} AS DOUBLE)",
                lambda: f"CASE WHEN {self.condition(0)} THEN {left} ELSE {right} END",
            )
        return self.one_of(
            *[lambda: self.of_one_row("@x", "@x", "@y", "@x + @y", "COALESCE(@x, 2)")] * 4,
            lambda: self.of_one_row("LENGTH(@kind || @id)", "HOUR(@time)", "@x / @y"),
            lambda: self.aggregate(["SUM", "AVG", "MIN", "MAX", "COUNT"], "@x", "@x * @y"),
            lambda: self.aggregate(["COUNT"], "@*", "@*", "@kind"),
            lambda: self.one_of(
                lambda: self.picked("@x", "@y", "@x + MATCH_NUMBER()"),
                lambda: self.of_one_row("CAST(CAST(@y AS VARCHAR) || '5' AS DOUBLE)"),
            ),
            lambda: self.one_of(
                lambda: self.aggregate(["COUNT"], "DISTINCT @x", "DISTINCT CLASSIFIER(@)"),
                lambda: f"CARDINALITY({self.listed('@x', '@kind')})",
                lambda: f"LENGTH({self.joined()})",
                # Its last bits depend on the formula.
                lambda: f"FLOOR(8 * {self.aggregate(['VAR_POP', 'VAR_SAMP'], '@x')} + 0.001)",
            ),
            lambda: self.one_of("1", "2", "2", "3", "2.5", "MATCH_NUMBER()"),
        )

    def text(self, depth):
        return self.one_of(
            *[lambda: self.of_one_row("@kind", "@kind", "UPPER(@kind)", "COALESCE(@kind, 'b')")]
            * 3,
            lambda: self.of_one_row("CLASSIFIER(@)", "@id"),
            lambda: self.aggregate(["MIN", "MAX"], "@kind"),
            lambda: self.one_of(
                lambda: self.picked("@kind", "CLASSIFIER(@)", "LOWER(CLASSIFIER(@))"),
                lambda: self.of_one_row(
                    "LOWER(CLASSIFIER(@))", "CONCAT_WS(@kind, 'a', NULL, @kind)"
                ),
            ),
            lambda: (
                f"{self.one_of('LEAST', 'COALESCE')}({self.text(0)}, {self.text(0)})"
                if depth
                else self.text(0)
            ),
        )

    def time(self, _):
        return self.one_of(
            lambda: self.of_one_row("@time", "@time + 1 SECOND"),
            lambda: self.aggregate(["MIN", "MAX"], "@time"),
        )

    def duration(self, _):
        return f"({self.time(0)} - {self.time(0)})"

    def condition(self, depth):
        compare = self.one_of("=", "<>", "<>", "<", "<=", "<=", ">", ">=", ">=")
        if depth > 0 and self.chance(0.3):
            left, right = self.condition(depth - 1), self.condition(depth - 1)
            return self.one_of(f"({left} OR {right})", f"({left} AND {right})", f"(NOT {left})")
        return self.one_of(
            *[lambda: f"{self.number(depth)} {compare} {self.number(0)}"] * 5,
            lambda: f"{self.text(depth)} {compare} {self.text(0)}",
            lambda: f"{self.duration(0)} {compare} 2 SECONDS",
            lambda: f"{self.number(0)} IS {self.one_of('', 'NOT ')}NULL",
            lambda: f"{self.number(0)} {self.one_of('', 'NOT ')}IN (1, {self.number(0)})",
            lambda: self.one_of(
                lambda: f"{self.aggregate(['COUNT'], 'DISTINCT @x', 'DISTINCT @kind')} {compare} 2",
                lambda: f"{self.aggregate(['COUNT'], 'DISTINCT CLASSIFIER(@)')} IN (0, 2)",
                lambda: f"{self.of_one_row('CLASSIFIER(@)')} {compare} '{self.one_of(*'BZ')}'",
                lambda: f"CAST({self.number(0)} AS BOOLEAN)",
                lambda: f"{self.joined()} {self.one_of('=', '<>')} '{self.one_of('', 'a', 'a-b')}'",
            ),
            lambda: self.about_a_list(compare),
            lambda: f"{self.number(0)} BETWEEN {self.number(0)} AND 3",
            lambda: self.of_one_row("(@kind LIKE '_')", "(@x IS NULL)", "(@kind IN ('a', 'b'))"),
        )
