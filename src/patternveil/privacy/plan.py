"""The plan: which rows get which table. A Plan that exists has passed its certificate."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from patternveil.documents import KeyFaultError, Section, StrPath, dotted, first_fault, read_text
from patternveil.errors import PlanError, QueryError
from patternveil.files import write_text
from patternveil.markup import for_notebook
from patternveil.markup import table as html_table
from patternveil.privacy.certificate import epsilon_of, spent
from patternveil.privacy.declarations import Declarations
from patternveil.privacy.domains import domain_of
from patternveil.privacy.scopes import Scope
from patternveil.privacy.tables import Table

PLAN_VERSION = 1
MAX_EPSILON = 1e12

Epsilon = Annotated[float, Field(ge=0, le=MAX_EPSILON, strict=True)]
Count = Annotated[int, Field(ge=0, le=10**18, strict=True)]
Tables = tuple[Table, ...]


def _certificate(tables: Tables) -> float:
    """A value stays in its cover group, so the worst group's table bounds the channel."""
    return epsilon_of(max(table.ratio() for table in tables))


class Channel(Section):
    """One thing that is randomised: an attribute's values within a scope, or a kind's presence."""

    attribute: str
    scope: str | None = None
    kind: str | None = None
    epsilon: Epsilon
    tables: Annotated[Tables, Field(min_length=1)]

    @cached_property
    def certificate(self) -> float:
        return _certificate(self.tables)

    def __str__(self) -> str:
        if self.kind is not None:
            return f"presence of {self.kind}"
        return f"{self.attribute} where {self.scope}" if self.scope else self.attribute

    @model_validator(mode="after")
    def _keeps_its_budget(self) -> Self:
        if self.certificate > self.epsilon:
            cause = f"they spend ε = {self.certificate!r}, above the channel's {self.epsilon!r}."
            raise KeyFaultError("tables", cause)
        return self


class Budget(Section):
    """A private pattern's ε, and for each way it can occur, the events it reads in each channel."""

    epsilon: Epsilon
    certificate: Epsilon
    occurrences: Annotated[tuple[tuple[Count, ...], ...], Field(min_length=1)]


class Plan(Declarations):
    """All that a protector needs but the key. It may be given to consumers."""

    format: Literal["patternveil-plan"] = "patternveil-plan"
    version: Literal[1] = 1
    method: str
    span: Annotated[int, Field(ge=1)] | None = None
    channels: Annotated[tuple[Channel, ...], Field(min_length=1)]
    budgets: Annotated[dict[str, Budget], Field(min_length=1)]

    @classmethod
    def load(cls, path: StrPath) -> Self:
        return cls.parse(read_text(path), str(path))

    @classmethod
    def parse(cls, text: str, name: str = "plan") -> Self:
        """Read a plan's JSON, recompute its certificate, and refuse it if it exceeds a budget."""
        try:
            data = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise PlanError(f"{name}: not a plan, as it is not valid JSON: {error}.") from None
        if not isinstance(data, dict) or data.get("format") != "patternveil-plan":
            raise PlanError(f"{name}: not a plan. Make one with `patternveil plan`.")
        if data.get("version") != PLAN_VERSION:
            raise PlanError(
                f"{name}: plan version {data.get('version')!r} is unknown to this release, which "
                f"reads version {PLAN_VERSION}. Upgrade Patternveil."
            )
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            key, cause = first_fault(error, data)
            raise PlanError(f"{name}: refused: {dotted(key)}: {cause}") from None

    def to_json(self) -> str:
        data: dict[str, Any] = self.model_dump(mode="json", exclude_none=True)
        heading = {key: data.pop(key) for key in ("format", "version", "method")}
        return json.dumps(heading | data, indent=2, ensure_ascii=False) + "\n"

    def save(self, path: StrPath) -> None:
        write_text(path, self.to_json())

    def __repr__(self) -> str:
        spending = ", ".join(f"{name} at ε = {e:.4g}" for name, e in self.certificates.items())
        return f"<Plan {self.method}: {spending}>"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        patterns = [(name, f"{epsilon:.4g}") for name, epsilon in self.certificates.items()]
        channels = [(str(each), f"{each.certificate:.4g}") for each in self.channels]
        return for_notebook(
            html_table([("private pattern", "ε"), *patterns]),
            html_table([("channel", "ε"), *channels]),
        )

    def with_tables(self, tables: Sequence[Tables], method: str | None = None) -> Self:
        """The same channels with other tables. Raises if they exceed a budget."""
        epsilons = [_certificate(own) for own in tables]
        channels = tuple(
            Channel(
                attribute=each.attribute,
                scope=each.scope,
                kind=each.kind,
                epsilon=epsilon,
                tables=own,
            )
            for each, epsilon, own in zip(self.channels, epsilons, tables, strict=True)
        )
        budgets = {
            name: each.model_copy(update={"certificate": spent(each.occurrences, epsilons)})
            for name, each in self.budgets.items()
        }
        return self._with(channels=channels, budgets=budgets, method=method or self.method)

    @property
    def of_release(self) -> Self:
        """The plan by which to read released events, and not raw ones."""
        stream = self.stream.of_release
        return self if stream == self.stream else self._with(stream=stream)

    def _with(self, **changed: Any) -> Self:
        return type(self)(
            **{name: getattr(self, name) for name in type(self).model_fields} | changed
        )

    @cached_property
    def certificates(self) -> dict[str, float]:
        """The ε that the tables really give each private pattern."""
        epsilons = [channel.certificate for channel in self.channels]
        return {name: spent(each.occurrences, epsilons) for name, each in self.budgets.items()}

    @model_validator(mode="after")
    def _channels_fit_the_attributes(self) -> Self:
        for number, channel in enumerate(self.channels):
            sizes = [table.size for table in channel.tables]
            if sizes != self._group_sizes(channel, ("channels", number)):
                cause = "there must be one table for each cover group, of the group's size."
                raise KeyFaultError(("channels", number, "tables"), cause)
            try:
                scope = Scope.of(channel.scope, self)
            except QueryError as error:
                raise KeyFaultError(("channels", number, "scope"), str(error)) from None
            if not all(map(self.is_public, scope.columns)):
                raise KeyFaultError(("channels", number, "scope"), "reads a protected attribute.")
        kinds = tuple(channel.kind for channel in self.channels if channel.kind is not None)
        if kinds != (self.presence.hidden_kinds if self.presence else ()):
            raise KeyFaultError(
                "channels", "each hidden kind needs one channel, in declared order."
            )
        return self

    def _group_sizes(self, channel: Channel, key: tuple[str, int]) -> list[int]:
        declared = self.attributes.get(channel.attribute)
        expected = "value" if channel.kind is None else "presence"
        if not declared or declared.protect != expected or (channel.kind and channel.scope):
            raise KeyFaultError(key, f'needs an attribute declared with protect = "{expected}".')
        if channel.kind is not None:
            return [2]
        return [len(members) for members in domain_of(self, channel.attribute).groups]

    @model_validator(mode="after")
    def _keeps_its_budgets(self) -> Self:
        counted = set()
        for name, budget in self.budgets.items():
            key = ("budgets", name)
            if any(len(counts) != len(self.channels) for counts in budget.occurrences):
                raise KeyFaultError((*key, "occurrences"), "each needs one count per channel.")
            allotted = spent(budget.occurrences, [channel.epsilon for channel in self.channels])
            if allotted > budget.epsilon:
                cause = f"the plan spends ε = {allotted!r}, over the budget of {budget.epsilon!r}."
                raise KeyFaultError(key, cause)
            counted |= {at for counts in budget.occurrences for at, n in enumerate(counts) if n}
        for name, budget in self.budgets.items():
            if not self.certificates[name] <= budget.certificate <= budget.epsilon:
                cause = f"it is not what the tables give, which is {self.certificates[name]!r}."
                raise KeyFaultError(("budgets", name, "certificate"), cause)
        for number, channel in enumerate(self.channels):
            if channel.certificate and number not in counted:
                raise KeyFaultError(("channels", number), "spends ε that no budget counts.")
        return self
