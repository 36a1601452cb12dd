"""`patternveil plan`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from patternveil.cli.console import say, warn
from patternveil.cli.loading import load_policy
from patternveil.cli.options import Epsilon, Method, PolicyFile, refuse_overwriting


def plan(
    policy_file: PolicyFile,
    output: Annotated[
        str, Option("--output", "-o", metavar="PLAN", help="The plan file; - is standard output.")
    ],
    targets_file: Annotated[
        Path | None, Option("--targets", metavar="FILE", help="The consumer's targets, if known.")
    ] = None,
    span: Annotated[
        int | None, Option(metavar="N", min=1, help="How many events the consumer's patterns span.")
    ] = None,
    method: Method = None,
    epsilon: Epsilon = None,
) -> None:
    """Split each private pattern's budget over its channels, and certify the result."""
    from patternveil import Targets, make_plan

    refuse_overwriting([output], [policy_file, targets_file])
    policy = load_policy(policy_file, epsilon)
    targets = Targets.load(targets_file, inherit=policy.schema) if targets_file else None
    made = make_plan(policy, targets, method=method, span=span)
    if output == "-":
        say(made.to_json().rstrip())
    else:
        made.save(output)
    for name, certificate in made.certificates.items():
        warn(f"{name}: certified at ε = {certificate:.4g} of {made.budgets[name].epsilon:g}")
