"""`patternveil suggest`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from patternveil.cli.console import say, spinner
from patternveil.cli.options import Inputs, PolicyFile


def suggest(
    policy_file: PolicyFile,
    inputs: Inputs,
    targets_file: Annotated[
        Path | None,
        Option("--targets", metavar="FILE", help="The targets on which to measure the costs."),
    ] = None,
    epsilon: Annotated[
        float | None,
        Option(metavar="E", help="The budget of each proposal. Default: the policy's least, or 2."),
    ] = None,
) -> None:
    """Propose private patterns from raw events, each with its reason and its cost."""
    from patternveil.drafting import suggestions

    with spinner("Trying patterns"):
        found = suggestions.suggest(policy_file, inputs, targets_file, epsilon=epsilon)
    say(str(found))
