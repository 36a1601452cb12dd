"""What an audit found, as data, text and HTML."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from patternveil.markup import bullets, for_notebook, table, tag

AUDIT_VERSION = 1

Severity = Literal["violation", "warning", "note"]
SEVERITIES: tuple[Severity, ...] = ("violation", "warning", "note")


@dataclass(frozen=True)
class Remark:
    """One finding. `kind` is a fixed word for programs, and `about` names what it concerns."""

    severity: Severity
    kind: str
    about: str
    text: str
    mend: str
    details: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [f"{self.severity}: {self.about}: {self.text}", *(f"- {d}" for d in self.details)]
        return "\n".join([*lines, f"To mend it: {self.mend}"])


@dataclass(frozen=True)
class Bound:
    """The ε that a plan certifies, and the least that its protector spends, if it was tested."""

    certificate: float
    lower_bound: float | None


@dataclass(frozen=True)
class Guess:
    """How well one way of guessing picks out the cases with the secret, on cases new to it."""

    precision: float
    recall: float
    f1: float
    auc: float


@dataclass(frozen=True)
class Attack:
    """A case is a subject, or a stretch of one subject's time. The first guess is the prior."""

    case: str
    cases: int
    with_secret: int
    guesses: Mapping[str, Guess]

    @property
    def prior(self) -> float:
        return self.with_secret / self.cases

    def summary(self) -> str:
        return f"in {self.with_secret:,} of {self.cases:,} {self.case} ({self.prior:.1%})"

    def table(self) -> list[list[str]]:
        rows = [["guessing from", "precision", "× prior", "recall", "F1", "AUC"]]
        for name, each in self.guesses.items():
            shares = (f"{share:.3f}" for share in (each.recall, each.f1, each.auc))
            rows.append(
                [name, f"{each.precision:.3f}", f"{each.precision / self.prior:.1f}", *shares]
            )
        return rows


@dataclass(frozen=True, repr=False)
class Audit:
    """The result of `audit`. With history, it is computed from raw events and not for release."""

    false_alarm: float
    findings: Sequence[Remark]
    patterns: Mapping[str, Bound] = field(default_factory=dict)
    channels: Mapping[str, Bound] = field(default_factory=dict)
    attacks: Mapping[str, Attack] = field(default_factory=dict)

    @property
    def violations(self) -> list[Remark]:
        return [each for each in self.findings if each.severity == "violation"]

    @property
    def warnings(self) -> list[Remark]:
        return [each for each in self.findings if each.severity == "warning"]

    @property
    def passed(self) -> bool:
        return not self.violations

    def to_dict(self) -> dict[str, Any]:
        return {"version": AUDIT_VERSION, "passed": self.passed, **asdict(self)}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, ensure_ascii=False) + "\n"

    def verdict(self) -> str:
        counts = {"violation": len(self.violations), "warning": len(self.warnings)}
        found = (f"{n or 'no'} {what}{'' if n == 1 else 's'}" for what, n in counts.items())
        return f"{'passed' if self.passed else 'failed'}: {', '.join(found)}"

    def bounds_table(self) -> list[list[str]]:
        rows = [["ε of", "certificate", "measured at least"]]
        for what, bounds in (("{}", self.patterns), ("one event of {}", self.channels)):
            for name, each in bounds.items():
                least = "untested" if each.lower_bound is None else f"{each.lower_bound:.3f}"
                rows.append([what.format(name), f"{each.certificate:.3f}", least])
        return rows

    def tables(self) -> list[tuple[str, list[list[str]]]]:
        """Each table, with the sentence that leads to it."""
        lead = (
            "The protector ran on neighbouring streams. The false-alarm rate is at most "
            f"1 in {1 / self.false_alarm:,.0f}."
        )
        return [(lead, self.bounds_table())] * bool(self.patterns) + [
            (f"{name} is {each.summary()}. How well a consumer finds it:", each.table())
            for name, each in self.attacks.items()
        ]

    def __repr__(self) -> str:
        return f"<Audit {self.verdict()}>"

    def _repr_html_(self) -> str:
        tables = (part for lead, rows in self.tables() for part in (tag("p", lead), table(rows)))
        findings = bullets(map(str, self.findings))
        return for_notebook(tag("h4", f"Audit {self.verdict()}"), *tables, findings)
