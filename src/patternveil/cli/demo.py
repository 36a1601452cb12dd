"""`patternveil demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from patternveil.cli.console import say, spinner
from patternveil.cli.run import release_and_score
from patternveil.errors import InputError


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the demo's files.")] = Path(
        "patternveil-demo"
    ),
) -> None:
    """Hide the hospital visits of a simulated taxi fleet, and find a consumer's patterns."""
    from patternveil import Key, Policy, Targets, make_plan, write_frames
    from patternveil.experiments import fleet
    from patternveil.files import write_text

    texts = {out / "policy.toml": fleet.POLICY, out / "targets.toml": fleet.TARGETS}
    for path, text in texts.items():
        if path.is_file() and path.read_bytes() != text.encode():
            raise InputError(
                f"{path}: the demo would overwrite this. Name another folder with --out."
            )
    say(f"{fleet.TAXIS} simulated taxis drive for a day. Some take passengers to a hospital.\n")
    for path, text in texts.items():
        write_text(path, text)
    write_frames([fleet.simulated_day(seed=1)], out / "taxis.csv")
    write_frames([fleet.simulated_day(seed=2)], out / "history.csv")
    policy = Policy.load(out / "policy.toml")
    targets = Targets.load(out / "targets.toml")
    raw, history = [str(out / "taxis.csv")], [str(out / "history.csv")]
    with spinner("Planning"):
        plan = make_plan(policy, targets, history=history, decode=True)
    release_and_score(policy, targets, plan, raw, out, Key.generate(), True, history)
    say("The inputs are there too: policy.toml, targets.toml, taxis.csv and history.csv.")
