"""`patternveil match`."""

from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from patternveil.cli import live_options as options
from patternveil.cli.console import progress_bar, spinner
from patternveil.cli.live_settings import settings_from
from patternveil.cli.loading import load_targets
from patternveil.cli.options import Decode, History, PlanOption, TargetsFile
from patternveil.errors import InputError
from patternveil.inputs import readable_twice

if TYPE_CHECKING:
    from patternveil import Plan, Targets
    from patternveil.runtime.matchers import MatcherFactory
    from patternveil.runtime.settings import Settings


def match(
    targets_file: TargetsFile,
    inputs: options.Sources,
    output: options.Destination,
    plan_file: PlanOption = None,
    decode: Decode = False,
    history: History = None,
    look_ahead: Annotated[
        str | None,
        Option(
            metavar="DURATION",
            help="Decode each event from those this long after it too. Default: all for files, "
            "none for a live stream.",
        ),
    ] = None,
    state: options.StateFolder = None,
    follow: options.Follow = False,
    live: options.Live = False,
    finish: options.Finish = False,
    lateness: options.Lateness = None,
    ahead: options.Ahead = None,
    wall_clock: options.WallClock = False,
    producers: Annotated[
        int | None, Option(min=1, metavar="N", help="Stop when this many producers have ended.")
    ] = None,
    merge: Annotated[
        bool, Option("--merge", help="Match all producers' events as one stream.")
    ] = False,
    tag: Annotated[bool, Option("--tag", help="Add a column that names the producer.")] = False,
    skip_gaps: options.SkipGaps = False,
    rejects: options.RejectsFile = None,
    metrics: options.MetricsPort = None,
    credentials: options.CredentialsFile = None,
    name: options.Name = None,
    confirmed: options.Confirmed = False,
    engine: options.Engine = "embedded",
    master: options.Master = None,
    spark_conf: options.SparkConf = None,
) -> None:
    """Find the targets' patterns in events, raw or released."""
    given = dict(locals())
    if history and not decode:
        raise InputError("--history is what --decode learns from. Add --decode, or leave it out.")
    if look_ahead is not None and not decode:
        raise InputError("--look-ahead is how far --decode looks. Add --decode, or leave it out.")
    if merge and tag:
        raise InputError("a merged match has no one producer. Leave out --merge or --tag.")
    from patternveil.engine.head_start import head_start

    is_simple = engine == "embedded" and not (decode or follow or live or state or metrics)
    with ExitStack() as stack:
        head = stack.enter_context(head_start(Path(inputs[0]), targets_file)) if is_simple else None
        targets, plan = load_targets(targets_file, plan_file)
        read = targets_file, plan_file, *(history or ())
        settings = stack.enter_context(settings_from(given, *read))
        if settings.master:
            from patternveil.documents import read_text
            from patternveil.runtime.spark.running import match_on_spark

            match_on_spark(read_text(targets_file), plan, settings)
            return
        if is_simple and not settings.is_live:
            # This needs none of the runtime, which would take longer to load than a small file.
            from patternveil.engine.files import write_matches

            with progress_bar("Matching", settings.inputs) as progress:
                write_matches(targets, settings.inputs, output, progress, head)
            return
        from patternveil.runtime.matchers import MatcherFactory
        from patternveil.runtime.matching import run_matcher

        factory = MatcherFactory(targets)
        if decode:
            factory = _decoding(plan, targets, history, _duration(look_ahead), settings)
        with progress_bar("Matching", () if settings.is_live else settings.inputs) as progress:
            run_matcher(factory, settings, progress)


def _duration(look_ahead: str | None) -> timedelta | None:
    from patternveil.events.durations import parse_duration

    try:
        return None if look_ahead is None else timedelta(microseconds=parse_duration(look_ahead))
    except InputError as error:
        raise InputError(f"--look-ahead: {error}") from None


def _decoding(
    plan: "Plan | None",
    targets: "Targets",
    history: list[str] | None,
    look_ahead: timedelta | None,
    settings: "Settings",
) -> "MatcherFactory":
    from patternveil.consumer.decoding.earlier import earlier_decoders
    from patternveil.consumer.decoding.fitting import fit_for
    from patternveil.runtime.matchers import MatcherFactory
    from patternveil.runtime.matching import is_begun

    if plan is None:
        raise InputError("--decode needs the plan that the events were released by. Add --plan.")
    if settings.is_live and not history:
        raise InputError("a live stream is not there yet to learn from. Give --decode a --history.")
    with readable_twice(history or []) as public, spinner("Fitting the decoder"):
        given = plan, targets, public or None, list(settings.inputs)
        smooths = not settings.is_live if look_ahead is None else bool(look_ahead)
        factory = MatcherFactory(targets, fit_for(*given, smooths=smooths), look_ahead)
        if not settings.state or look_ahead or is_begun(factory, settings):
            return factory
        earlier = (MatcherFactory(targets, each) for each in earlier_decoders(*given))
        return next((each for each in earlier if is_begun(each, settings)), factory)
