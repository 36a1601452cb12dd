"""The plan: which rows get which table. A Plan that exists has passed its certificate."""

import json
from collections.abc import Sequence
from functools import cached_property
from hashlib import sha256
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from patternveil.documents import (
    Document,
    KeyFaultError,
    Section,
    StrPath,
    dotted,
    first_fault,
    read_text,
)
from patternveil.errors import PlanError, QueryError
from patternveil.events.durations import Duration
from patternveil.events.schema import fold
from patternveil.files import write_text
from patternveil.markup import for_notebook
from patternveil.markup import table as html_table
from patternveil.privacy.certificate import spent
from patternveil.privacy.channels import AnyChannel, channel_of
from patternveil.privacy.channels.answer import AnswerChannel
from patternveil.privacy.channels.base import Channel, Epsilon, Tables
from patternveil.privacy.channels.block import BlockChannel
from patternveil.privacy.channels.presence import PresenceChannel
from patternveil.privacy.counting.episodes import influenced, look_back
from patternveil.privacy.counting.order import check_order
from patternveil.privacy.declarations import Declarations
from patternveil.privacy.parents import Parents
from patternveil.query.targets import Targets, TargetsFile

PLAN_VERSION = 2

Count = Annotated[int, Field(ge=0, le=10**18, strict=True)]
Kind = TypeVar("Kind", bound=Channel)


class Budget(Section):
    """A private pattern's ε, and for each way it can occur, the events it reads in each channel.

    In an answers release, those are the answers that its `episode` can influence.
    """

    epsilon: Epsilon
    certificate: Epsilon
    occurrences: Annotated[tuple[tuple[Count, ...], ...], Field(min_length=1)]
    episode: Duration | None = None


class Plan(Declarations):
    """All that a protector needs but the key. It may be given to consumers.

    Make it with `make_plan`, `load` or `parse`. `certificates` has each private pattern's ε.

    Example::

        make_plan(policy, targets).save("plan.json")
        print(Plan.load("plan.json").certificates)
    """

    format: Literal["patternveil-plan"] = "patternveil-plan"
    version: Literal[1, 2] = 2
    method: str
    # Under the user's default key, plans of different streams get unrelated noise.
    stream_id: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")] | None = None
    span: Annotated[int, Field(ge=1)] | None = None
    targets: TargetsFile | None = None
    channels: tuple[AnyChannel, ...]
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
        if data.get("version") not in range(1, PLAN_VERSION + 1):
            raise PlanError(
                f"{name}: plan version {data.get('version')!r} is unknown to this release, which "
                f"reads versions up to {PLAN_VERSION}. Upgrade Patternveil."
            )
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            key, cause = first_fault(error, data)
            raise PlanError(f"{name}: refused: {dotted(key)}: {cause}") from None

    def to_json(self) -> str:
        data: dict[str, Any] = self.model_dump(mode="json", exclude_none=True)
        heading = {
            key: data.pop(key)
            for key in ("format", "version", "method", "stream_id")
            if key in data
        }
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
        channels = tuple(
            channel_of(c.model_dump(exclude={"tables"}), own)
            for c, own in zip(self.channels, tables, strict=True)
        )
        epsilons = [channel.epsilon for channel in channels]
        budgets = {
            name: each.model_copy(update={"certificate": spent(each.occurrences, epsilons)})
            for name, each in self.budgets.items()
        }
        return self.replaced(channels=channels, budgets=budgets, method=method or self.method)

    @property
    def of_release(self) -> Self:
        """The plan by which to read released events, and not raw ones."""
        stream = self.stream.of_release
        return self if stream == self.stream else self.replaced(stream=stream)

    def replaced(self, **changed: Any) -> Self:
        """A copy with other fields, checked anew."""
        return type(self)(
            **{name: getattr(self, name) for name in type(self).model_fields} | changed
        )

    @cached_property
    def certificates(self) -> dict[str, float]:
        """The ε that the tables really give each private pattern."""
        epsilons = [channel.certificate for channel in self.channels]
        return {name: spent(each.occurrences, epsilons) for name, each in self.budgets.items()}

    @cached_property
    def digest(self) -> str:
        """Of all that bears on a release. Noise rests on it, so a new field defaults to None."""
        aside = {"method", "span", "stream_id"}
        data = self.model_dump(mode="json", exclude_none=True, exclude=aside)
        return sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()

    @property
    def as_version_1(self) -> Self:
        """The plan that an earlier release would have made in its place, if it could have."""
        return self if self.release else self.replaced(version=1, stream_id=None)

    def channels_of(self, kind: type[Kind]) -> dict[int, Kind]:
        return {n: each for n, each in enumerate(self.channels) if isinstance(each, kind)}

    @cached_property
    def tracks(self) -> dict[int, list[int]]:
        """Channels that can hold the same rows, under their least number.

        A row is drawn by the first that holds it, so they go from the least certificate up.
        """
        by_track: dict[object, list[int]] = {}
        for number, channel in enumerate(self.channels):
            by_track.setdefault(channel.track, []).append(number)
        return {
            own[0]: sorted(own, key=lambda number: self.channels[number].certificate)
            for own in by_track.values()
        }

    @cached_property
    def answered_targets(self) -> Targets | None:
        """Those of an answers release, at the resolution of its windows."""
        if not self.targets or not self.window:
            return None
        targets = Targets.of_file(self.targets, Document("", "targets"), self.event_schema)
        return targets.at_resolution(self.window)

    @property
    def delay(self) -> int:
        """How long a live stream's events are held back."""
        return (self.max_delay or 0) if self.channels_of(BlockChannel) else 0

    @cached_property
    def exact_columns(self) -> tuple[str, ...]:
        """Those of the attributes whose cells no channel replaces."""
        noisy = {name for channel in self.channels for name in channel.columns(self)}
        cells = self.event_schema.columns[len(self.stream.key_columns) :]
        return tuple(sorted(set(cells) - noisy))

    @cached_property
    def parents(self) -> Parents:
        return Parents(self, (channel.attribute for channel in self.channels))

    @model_validator(mode="after")
    def _channels_fit_the_attributes(self) -> Self:
        for number, channel in enumerate(self.channels):
            try:
                channel.check(self)
            except KeyFaultError as fault:
                raise KeyFaultError(("channels", number, *fault.key), str(fault)) from None
            if [table.size for table in channel.tables] != [*map(len, channel.domain(self).groups)]:
                cause = "there must be one table for each cover group, of the group's size."
                raise KeyFaultError(("channels", number, "tables"), cause)
            if any(t.draws_blocks for t in channel.tables) and not isinstance(
                channel, BlockChannel
            ):
                raise KeyFaultError(("channels", number, "tables"), "only values can be counted.")
        kinds = tuple(channel.kind for channel in self.channels_of(PresenceChannel).values())
        if kinds != (self.presence.hidden_kinds if self.presence else ()):
            raise KeyFaultError(
                "channels", "each hidden kind needs one channel, in declared order."
            )
        if self.version > 1 and len(set(map(str, self.channels))) < len(self.channels):
            raise KeyFaultError("channels", "two have the same name, and so would share noise.")
        return self

    @model_validator(mode="after")
    def _fits_its_form(self) -> Self:
        if self.version == 1 and (self.release or self.targets or self.stream_id):
            raise KeyFaultError("version", "must be 2 for a plan with these keys.")
        if not (self.window and self.release):
            if not self.channels or self.targets:
                raise KeyFaultError("channels", "an events release needs one, and has no targets.")
            return self
        targets = dict(self.answered_targets or {})
        answers = self.channels_of(AnswerChannel).values()
        noisy = [name for name in targets if name not in (self.release.exact or ())]
        is_whole = len(answers) == len(self.channels) and [c.target for c in answers] == noisy
        if not targets or not is_whole:
            raise KeyFaultError("channels", "each target that is not exact needs one, in order.")
        known = set(map(fold, self.event_schema.columns))
        for name, target in targets.items():
            keys, query = target.query.schema.stream.key_columns, target.query
            if [*map(fold, (*query.partition, keys[-1]))] != [*map(fold, self.stream.key_columns)]:
                cause = "an answer is about one subject, so its time, subject and PARTITION BY"
                raise KeyFaultError(("targets", name), f"{cause} must be those of the policy.")
            if not known.issuperset(map(fold, query.columns)):
                raise KeyFaultError(("targets", name), "reads a column that is not declared.")
            if self.has_pseudonyms and keys[0] in query.columns:
                cause = "reads the subject, so the plan could name one. Pseudonyms forbid that."
                raise KeyFaultError(("targets", name), cause)
            try:
                check_order(query, self)
            except QueryError as error:
                raise KeyFaultError(("targets", name), error.cause) from None
            look_back(target, self.release)
        for name, budget in self.budgets.items():
            counts = (influenced(budget.episode or 0, c.look_back, self.release) for c in answers)
            if budget.episode is None or budget.occurrences != (tuple(counts),):
                cause = "they must be the answers that its episode can influence."
                raise KeyFaultError(("budgets", name, "occurrences"), cause)
        return self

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
