"""The F1 of a plan on history, for a consumer who decodes or one who does not."""

import warnings
from collections.abc import Callable

import polars as pl

from patternveil.consumer.decoder import Decoder
from patternveil.consumer.decoding import decode_files
from patternveil.consumer.detections import Agreement, agreements, detections, pooled, summed
from patternveil.consumer.fitting import HistoryFitter, fit_decoder
from patternveil.consumer.rehearsal import Rehearsal
from patternveil.privacy.plan import Plan
from patternveil.query.targets import Targets


def history_scorer(
    plan: Plan, targets: Targets, history: pl.DataFrame, decode: bool
) -> Callable[[Plan], float]:
    """Scores plans that differ from this one in their tables alone."""
    fitter = HistoryFitter(plan, targets, history) if decode else None
    rehearsal = fitter.rehearsal if fitter else Rehearsal(plan, targets, history)
    for name in sorted(set(targets) - set(rehearsal.truth["target"])):
        advice = "so the plan may give it up. A longer history would help."
        warnings.warn(f"the target {name!r} never occurs in the history, {advice}", stacklevel=1)
    return fitter.f1 if fitter else rehearsal.f1


def held_out_f1(
    plan: Plan, targets: Targets, unseen: pl.DataFrame, decoder_history: pl.DataFrame | None
) -> float:
    rehearsal = Rehearsal(plan, targets, unseen)
    if decoder_history is None:
        return rehearsal.f1(plan)
    decoder = fit_decoder(plan, targets, history=decoder_history)
    return pooled(decoded_agreements(decoder, rehearsal), targets).f1


def decoded_agreements(decoder: Decoder, rehearsal: Rehearsal) -> dict[str, Agreement]:
    """As `Rehearsal.agreements`, for a consumer who decodes."""
    releases = (pl.concat(rehearsal.released(decoder.plan, draw)) for draw in rehearsal.draws)
    found = (detections(decode_files(decoder, each), decoder.targets) for each in releases)
    return summed(agreements(rehearsal.truth, each, decoder.targets) for each in found)
