"""Planning an answers release: which targets get the budget, and which are given up.

An answer is one bit, for which randomised response is best. The expected F1 follows from four
counts of the history, so the search needs no trial releases.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from pydantic import ValidationError

from patternveil.consumer.detections import Agreement, pooled
from patternveil.consumer.relevance import check_released
from patternveil.consumer.simulation import Simulation
from patternveil.documents import dotted, first_fault
from patternveil.errors import InputError, QueryError, suggestion
from patternveil.events.schema import fold
from patternveil.planning.budgets import Budgets, BudgetSpace
from patternveil.planning.calibration import response
from patternveil.privacy.channels.answer import AnswerChannel
from patternveil.privacy.counting.episodes import influenced, look_back
from patternveil.privacy.counting.order import check_order
from patternveil.privacy.form import ANSWERED
from patternveil.privacy.plan import Budget, Plan
from patternveil.privacy.policy import Policy
from patternveil.privacy.tables import Constant
from patternveil.query import syntax as s
from patternveil.query.checks import CheckedQuery, columns_read
from patternveil.query.readings import Place, possible_values, readings
from patternveil.query.targets import Target, Targets

_NEVER, _ALWAYS = Constant(size=2), Constant(size=2, output=1)
_FACTORS = (0.0, 1 / 3, 2 / 3, 0.9, 1.1, 1.5, 3.0)
_LEAST_GAIN = 1e-5


def blank_answers_plan(policy: Policy, targets: Targets | None, method: str) -> Plan:
    """The plan that gives up every target but the exact ones."""
    declarations, form = policy.declarations.for_answers, policy.declarations.release
    assert form
    if targets is None:
        raise InputError("an answers release answers a consumer's targets. Give them: --targets.")
    exact, dropped = set(form.exact or ()) - {ANSWERED}, set(form.give_up or ())
    for what, names in (("exact", exact), ("give_up", dropped)):
        for name in names - set(targets):
            raise InputError(
                f"[release] {what}: there is no target {name!r}. {suggestion(name, targets)}"
            )
    for name in exact & dropped:
        raise InputError(f"[release]: {name!r} is under both exact and give_up. Keep it in one.")
    check_released(declarations, targets)
    for name, target in targets.items():
        _refuse_growth(target)
        # Only the policy knows what is public. Any key would be sound, as a window stands alone.
        try:
            check_order(target.query, policy.declarations)
        except QueryError as error:
            raise InputError(f"the target {name!r}: {error}") from None
    look_backs = {name: look_back(target, form) for name, target in targets.items()}
    channels = tuple(
        AnswerChannel.model_validate(
            {"target": name, "look_back": f"{length}us", "epsilon": 0.0, "tables": [_NEVER]}
        )
        for name, length in look_backs.items()
        if name not in (form.exact or ())
    )
    budgets = {
        name: Budget.model_validate(
            {
                "epsilon": each.epsilon,
                "certificate": 0.0,
                "occurrences": [
                    [influenced(each.episode or 0, c.look_back, form) for c in channels]
                ],
                "episode": f"{each.episode}us",
            }
        )
        for name, each in policy.patterns.items()
    }
    try:
        return Plan(
            method=method,
            stream=declarations.stream,
            attributes=declarations.attributes,
            release=form,
            targets=targets.as_file(policy.schema),
            channels=channels,
            budgets=budgets,
        )
    except ValidationError as error:
        key, cause = first_fault(error, {})
        raise InputError(f"{dotted(key)}: {cause}") from None


def with_shares(blank: Plan, shares: Budgets) -> Plan:
    """Randomised response, at budgets in proportion to the shares."""
    space = BudgetSpace(blank)
    budgets = space.within(space.filled(shares)).tolist() if blank.channels else []
    return blank.with_tables([(response(2, each) if each else _NEVER,) for each in budgets])


def planned_answers(blank: Plan, history: pl.DataFrame | None) -> Plan:
    """`uniform` splits evenly. Other methods go by weight, and by the history if there is one."""
    assert blank.answered_targets and blank.release
    names = [each.target for each in blank.channels_of(AnswerChannel).values()]
    wanted = np.array([name not in (blank.release.give_up or ()) for name in names], dtype=float)
    weights = wanted * [blank.answered_targets[name].weight for name in names]
    if blank.method == "uniform" or not wanted.any():
        return with_shares(blank, wanted)
    if history is None:
        return with_shares(blank, weights)
    forecast = _Forecast.on(blank, names, history)
    starts = [weights / weights.max(), *np.diag(wanted), np.zeros(len(names))]
    _, shares = max((forecast.climbed(each, wanted) for each in starts), key=lambda found: found[0])
    tables = [c.tables for c in with_shares(blank, shares).channels]
    always = forecast.always_yes(shares)
    return blank.with_tables(
        [(_ALWAYS,) if n in always else t for n, t in zip(names, tables, strict=True)]
    )


@dataclass(frozen=True)
class _Forecast:
    """How each target agrees with the history: with no noise, and if always answered yes."""

    space: BudgetSpace
    targets: Targets
    names: list[str]
    exact: dict[str, Agreement]
    always: dict[str, Agreement]

    @classmethod
    def on(cls, blank: Plan, names: list[str], history: pl.DataFrame) -> "_Forecast":
        assert blank.answered_targets
        simulation = Simulation(blank, blank.answered_targets, history)
        simulation.draws = range(1)
        for name in sorted(set(names) - set(simulation.truth["target"])):
            advice = "so the plan may give it up. A longer history would help."
            warnings.warn(
                f"the target {name!r} never occurs in the history, {advice}", stacklevel=1
            )
        unlimited = {n: b.model_copy(update={"epsilon": 1e9}) for n, b in blank.budgets.items()}
        free = blank.replaced(budgets=unlimited)
        exact, always = (
            simulation.agreements(free.with_tables([(table,)] * len(names)))
            for table in (response(2, 50.0), _ALWAYS)
        )
        return cls(BudgetSpace(blank), blank.answered_targets, names, exact, always)

    def _expected(self, shares: Budgets) -> dict[str, Agreement]:
        expected = dict(self.exact)
        for name, epsilon in zip(self.names, self.space.filled(shares), strict=True):
            exact, always = self.exact[name], self.always[name]
            kept = 1 / (1 + math.exp(-epsilon)) if epsilon else 0
            invented = 1 - kept if epsilon else 0
            expected[name] = Agreement(
                exact.true,
                kept * exact.detected + invented * (always.detected - exact.detected),
                kept * exact.correct + invented * (always.correct - exact.correct),
            )
        return expected

    def always_yes(self, shares: Budgets) -> set[str]:
        """The targets without budget whose yes is right often enough to raise the F1."""
        half = pooled(self._expected(shares), self.targets).f1 / 2
        unspent = (name for name, share in zip(self.names, shares, strict=True) if not share)
        return {n for n in unspent if self.always[n].correct > half * self.always[n].detected}

    def _f1(self, shares: Budgets) -> float:
        always = {name: self.always[name] for name in self.always_yes(shares)}
        return pooled(self._expected(shares) | always, self.targets).f1

    def climbed(self, shares: Budgets, wanted: Budgets) -> tuple[float, Budgets]:
        best = self._f1(shares), shares
        while True:
            moves = (
                np.where(np.arange(len(shares)) == at, (share or best[1].max()) * factor, best[1])
                for at, share in enumerate(best[1])
                for factor in _FACTORS
                if wanted[at]
            )
            found = max(((self._f1(each), each) for each in moves), key=lambda each: each[0])
            if found[0] < best[0] + _LEAST_GAIN:
                return best
            best = found


def given_up(plan: Plan) -> list[str]:
    return [c.target for c in plan.channels_of(AnswerChannel).values() if not c.certificate]


def telling_exact(policy: Policy, plan: Plan) -> Iterator[tuple[str, str, set[str]]]:
    """Each exact target and private pattern that read the same cells, with those columns."""
    assert plan.release and plan.answered_targets
    for target in (t for n, t in plan.answered_targets.items() if n in (plan.release.exact or ())):
        for name, private in policy.patterns.items():
            shared = {
                column
                for column, row in _cells_read(target.query, plan)
                for other, other_row in _cells_read(private.query, plan)
                if fold(column) == fold(other) and all(row[key] & other_row[key] for key in row)
            }
            if shared:
                yield target.name, name, shared


def telling_exact_targets(policy: Policy, plan: Plan) -> Iterator[str]:
    """A warning for each of those."""
    for target, name, shared in telling_exact(policy, plan):
        yield (
            f"the exact target {target!r} reads {', '.join(sorted(shared))}, as the private "
            f"pattern {name!r} does. Its answers get no noise, and no ε covers what they show. "
            "Take it out of exact unless they may be public."
        )


def _cells_read(query: CheckedQuery, plan: Plan) -> Iterator[tuple[str, dict[str, frozenset[str]]]]:
    """Each column that is read, with the values that each category can have on its row."""
    keys = set(map(fold, plan.stream.key_columns))
    for reading in readings(query):
        is_any_row = reading.offset or isinstance(reading.origin, Place)
        for variable in (
            [None] if is_any_row or isinstance(reading.origin, Place) else reading.origin
        ):
            row = possible_values(query, variable, plan.public_categories)
            columns = columns_read(reading.column, query.schema)
            yield from ((column, row) for column in columns if fold(column) not in keys)


def _refuse_growth(target: Target) -> None:
    """A lack of memory ends the process, and so would tell of the value that caused it.

    A plan does not check this itself, since stored plans must open.
    """
    nodes = s.walk(target.query.syntax)
    joins = (each for each in nodes if isinstance(each, s.Call) and each.function == "CONCAT_WS")
    if any(_lengthens(part) for each in joins for part in s.walk(each.arguments[0])):
        raise InputError(
            f"the target {target.name!r} makes a separator by joining or replacing, so one "
            "event could make a text of any length. Use a constant or a column as the separator."
        )


def _lengthens(node: s.Node) -> bool:
    functions = "CONCAT_WS", "LISTAGG", "REPLACE"
    return isinstance(node, s.Call | s.Gathering) and node.function in functions
