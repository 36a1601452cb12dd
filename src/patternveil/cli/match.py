"""`patternveil match`."""

from patternveil.cli.console import progress_bar
from patternveil.cli.loading import load_targets
from patternveil.cli.options import Inputs, Output, PlanOption, TargetsFile, refuse_overwriting


def match(
    targets_file: TargetsFile, inputs: Inputs, output: Output, plan_file: PlanOption = None
) -> None:
    """Find the targets' patterns in events, raw or released."""
    from patternveil import match_files, write_frames

    refuse_overwriting([output], [targets_file, plan_file, *inputs])
    targets, _ = load_targets(targets_file, plan_file)
    with progress_bar("Matching", inputs) as progress:
        write_frames(match_files(targets, inputs, progress=progress), output)
