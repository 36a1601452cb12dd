"""`patternveil protect`."""

from patternveil.cli.console import progress_bar, warn_of
from patternveil.cli.options import Inputs, KeyFile, Output, PlanFile, refuse_overwriting


def protect(plan_file: PlanFile, inputs: Inputs, output: Output, key: KeyFile = None) -> None:
    """Release events under a plan."""
    from patternveil import Plan, Protector, write_frames

    protector = Protector(Plan.load(plan_file), key)
    refuse_overwriting([output], [plan_file, key, *inputs])
    with progress_bar("Protecting", inputs) as progress:
        write_frames(protector.protect_files(inputs, progress=progress), output)
    warn_of(protector.findings)
