"""`patternveil demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from patternveil.cli.console import say
from patternveil.cli.run import release_and_score


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the demo's files.")] = Path(
        "patternveil-demo"
    ),
) -> None:
    """Hide the hospital visits of a simulated taxi fleet, and find a consumer's patterns."""
    from patternveil import Key, Policy, Targets, make_plan, write_frames
    from patternveil.experiments import fleet
    from patternveil.files import write_text

    say(f"{fleet.TAXIS} simulated taxis drive for a day. Some take passengers to a hospital.\n")
    write_text(out / "policy.toml", fleet.POLICY)
    write_text(out / "targets.toml", fleet.TARGETS)
    write_frames([fleet.simulated_day(seed=1)], out / "taxis.csv")
    policy = Policy.load(out / "policy.toml")
    targets = Targets.load(out / "targets.toml")
    plan = make_plan(policy, targets)
    release_and_score(policy, targets, plan, [str(out / "taxis.csv")], out, Key.generate())
    say("policy.toml, targets.toml and the raw taxis.csv are there too, to copy and change.")
