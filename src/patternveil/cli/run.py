"""`patternveil run`."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from patternveil.cli.console import progress_bar, say, say_table, warn_of
from patternveil.cli.loading import load_policy
from patternveil.cli.options import (
    Epsilon,
    Inputs,
    KeyFile,
    Method,
    PolicyFile,
    TargetsFile,
    refuse_overwriting,
)

if TYPE_CHECKING:
    from patternveil import Key, Plan, Policy, Targets

OUTPUTS = ("plan.json", "protected.csv", "matches.csv", "score.json", "report.html")


def run(
    policy_file: PolicyFile,
    targets_file: TargetsFile,
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for all results.")],
    method: Method = None,
    epsilon: Epsilon = None,
    key: KeyFile = None,
) -> None:
    """Plan, protect, match and score in one go."""
    from patternveil import Key, Targets, make_plan

    refuse_overwriting([out / name for name in OUTPUTS], [policy_file, targets_file, key, *inputs])
    policy = load_policy(policy_file, epsilon)
    targets = Targets.load(targets_file, inherit=policy.schema)
    plan = make_plan(policy, targets, method=method)
    with _readable_twice(inputs) as paths:
        release_and_score(policy, targets, plan, paths, out, Key.open(key))


@contextmanager
def _readable_twice(inputs: list[str]) -> Iterator[list[str]]:
    """Scoring reads the raw events again, so a pipe is first copied to a private folder."""
    with tempfile.TemporaryDirectory(prefix="patternveil-") as folder:
        paths = list(inputs)
        for number, name in enumerate(inputs):
            if name == "-" or Path(name).is_fifo():
                paths[number] = str(Path(folder, f"pipe-{number + 1}"))
                with (
                    sys.stdin.buffer if name == "-" else Path(name).open("rb") as pipe,
                    Path(paths[number]).open("wb") as copy,
                ):
                    shutil.copyfileobj(pipe, copy)
        yield paths


def release_and_score(
    policy: "Policy", targets: "Targets", plan: "Plan", inputs: list[str], out: Path, key: "Key"
) -> None:
    from patternveil import Protector, explain, match_files, score, write_frames
    from patternveil.evaluation.report import report_html
    from patternveil.evaluation.scores import PRODUCER_ONLY
    from patternveil.files import write_text

    plan_file, protected, matches, score_file, report = (out / name for name in OUTPUTS)
    protector = Protector(plan, key)
    with progress_bar("Protecting", inputs) as progress:
        released = write_frames(protector.protect_files(inputs, progress=progress), protected)
    # What an earlier run left must not pass for the results of this release.
    for stale in (matches, score_file, report):
        stale.unlink(missing_ok=True)
    plan.save(plan_file)
    warn_of(protector.findings)
    with progress_bar("Matching", [protected]) as progress:
        write_frames(match_files(targets, [protected], progress=progress), matches)
    with progress_bar("Scoring", [*inputs, protected]) as progress:
        result = score(targets, inputs, protected, plan, progress=progress)
    write_text(score_file, result.to_json())
    explanation = explain(policy, plan)
    write_text(report, report_html(explanation, result))

    for name, certificate in plan.certificates.items():
        say(f"{name}: certified at ε = {certificate:.4g} ({plan.method} plan)")
    for warning in explanation.warnings:
        say(f"warning: {warning}")
    say()
    say_table(result.table())
    say("\nThe floor is the best F1 at ε = 0, where no protected value is read.")
    for_release = f"{protected.name} ({released:,} events), {plan_file.name}, {matches.name}"
    say(f"For release, in {out}: {for_release}.")
    say(f"{score_file.name} and {report.name} are {PRODUCER_ONLY}.")
