"""Fitting a decoder: a model for each track, then for each target the rules with the best F1."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import polars as pl

from patternveil.consumer.classes import Distinctions, distinctions, refined
from patternveil.consumer.decoder import Decoder
from patternveil.consumer.detections import Agreement, Detector, agreements, pooled, summed
from patternveil.consumer.guesses import Rule, guessed_stream, stream_with
from patternveil.consumer.history import load_history
from patternveil.consumer.models import Model
from patternveil.consumer.observations import Observed, Observer, tracks_of
from patternveil.consumer.rehearsal import Rehearsal
from patternveil.consumer.relevance import check_released, readings_in
from patternveil.consumer.states import states_for
from patternveil.errors import InputError
from patternveil.events.areas import Floats
from patternveil.events.datasets import Events
from patternveil.events.frames import as_rows
from patternveil.privacy.plan import Plan
from patternveil.privacy.release import END_OF_TIME
from patternveil.privacy.tables import Codes
from patternveil.query.targets import Targets

_THOROUGH_STEPS = (2.0, 1.0, 0.5)
_QUICK_STEPS = (1.0,)
_MOST_MOVES = 4
_MOST_CLASSES_TUNED = 6
_MOST_DRAWS = 3

Rules = dict[int, Rule]


def fit_decoder(
    plan: Plan, targets: Targets, *, history: Events = None, released: Events = None
) -> Decoder:
    """Fit to raw `history` that is public or the consumer's own, or else to `released` events."""
    check_released(plan, targets)
    if history is not None:
        return HistoryFitter(plan, targets, load_history(plan, history)).fit(plan)[0]
    if released is None:
        raise InputError("a decoder needs public history or released events to be fitted to.")
    observed = observed_whole(plan, load_history(plan, released, may_be_empty=True))
    chooser = _Chooser(plan, targets)
    models = {
        track: Model.of_release(states, observed.sequences[track], plan, track)
        for track, states in chooser.states(plan).items()
    }
    decoder = Decoder(plan, targets, models, {})
    beliefs, detect = _beliefs(decoder, observed), Detector(targets)
    # With no truth to be had, streams that the model finds as likely stand in for it.
    truths = (
        detect([plausible_stream(plan, observed, models, seed)]) for seed in range(_MOST_DRAWS)
    )
    trial = _Trial(observed, beliefs, list(truths))
    return chooser.choose(decoder, [trial], _THOROUGH_STEPS)[0]


def observed_whole(plan: Plan, events: pl.DataFrame) -> Observed:
    return Observer(plan).observe(
        as_rows(events, plan.stream, plan.event_schema.columns), END_OF_TIME
    )


def plausible_stream(
    plan: Plan, observed: Observed, models: Mapping[int, Model], seed: int
) -> pl.DataFrame:
    """A raw stream drawn from the models, given a release. It is made from that release alone."""
    random = np.random.default_rng(seed)
    codes = {
        track: model.sampled(observed.sequences[track], model.emissions(plan, track), random)
        for track, model in models.items()
    }
    return stream_with(plan, observed, codes)


class HistoryFitter:
    """Fits decoders on one history, for plans that differ in their tables alone."""

    def __init__(self, plan: Plan, targets: Targets, history: pl.DataFrame) -> None:
        self.rehearsal = Rehearsal(plan, targets, history)
        self._truth = observed_whole(plan, history)
        self._chooser = _Chooser(plan, targets)

    def fit(self, plan: Plan, quick: bool = False) -> tuple[Decoder, dict[str, Agreement]]:
        """The decoder, and how its detections agree with the history's."""
        models = {
            track: Model.of_truth(states, self._truth.sequences[track])
            for track, states in self._chooser.states(plan).items()
        }
        decoder, trials = Decoder(plan, self.rehearsal.targets, models, {}), []
        for draw in self.rehearsal.draws[:_MOST_DRAWS]:
            observed = observed_whole(plan, pl.concat(self.rehearsal.released(plan, draw)))
            trials.append(_Trial(observed, _beliefs(decoder, observed), [self.rehearsal.truth]))
        return self._chooser.choose(decoder, trials, _QUICK_STEPS if quick else _THOROUGH_STEPS)

    def f1(self, plan: Plan) -> float:
        return pooled(self.fit(plan, quick=True)[1], self.rehearsal.targets).f1


@dataclass(frozen=True)
class _Trial:
    observed: Observed
    beliefs: dict[int, Floats]
    truths: list[pl.DataFrame]


def _beliefs(decoder: Decoder, observed: Observed) -> dict[int, Floats]:
    return {
        track: each.beliefs(observed.sequences[track]) for track, each in decoder.filters().items()
    }


class _Chooser:
    """Chooses each target's rules by trying them."""

    def __init__(self, plan: Plan, targets: Targets) -> None:
        self._alone = {
            name: Targets(targets.schema, {name: each}) for name, each in targets.items()
        }
        self._detectors = {name: Detector(alone) for name, alone in self._alone.items()}
        self._told = {name: _distinctions(plan, alone) for name, alone in self._alone.items()}

    def states(self, plan: Plan) -> dict[int, Codes]:
        by_track = {
            track: states_for(plan, track, told)
            for track in tracks_of(plan)
            if (told := [own[track] for own in self._told.values() if track in own])
        }
        return {track: states for track, states in by_track.items() if states is not None}

    def choose(
        self, decoder: Decoder, trials: list[_Trial], steps: tuple[float, ...]
    ) -> tuple[Decoder, dict[str, Agreement]]:
        """Targets are settled in turn, each for the F1 of all of them together."""
        rules: dict[str, Rules] = {name: {} for name in self._alone}
        scores = {name: self._tried(decoder, trials, name, {}) for name in self._alone}

        def improves(name: str, candidate: Rules, tried: Agreement) -> bool:
            before, after = (
                pooled(each, decoder.targets).f1 for each in (scores, scores | {name: tried})
            )
            if after > before:
                rules[name], scores[name] = candidate, tried
            return after > before

        # Every target gets its first rules at once, since each one's best depends on the others.
        starts = {
            name: {
                track: _first_rule(decoder.models[track], told, trials[0].beliefs[track])
                for track, told in self._told[name].items()
                if track in decoder.models
            }
            for name in self._alone
            if scores[name].f1 < 1
        }
        as_released = dict(scores)
        for name, start in starts.items():
            rules[name], scores[name] = start, self._tried(decoder, trials, name, start)
        for step, name in product(steps, starts):
            for track, rule in starts[name].items() if scores[name].f1 < 1 else ():
                # Only differences between biases count, so the first class keeps its own.
                for chosen, sign in product(
                    range(1, len(rule.biases))[:_MOST_CLASSES_TUNED], (1, -1)
                ):
                    moves = 0
                    while moves < _MOST_MOVES:
                        candidate = rules[name] | {
                            track: _moved(rules[name][track], chosen, sign * step)
                        }
                        if not improves(
                            name, candidate, self._tried(decoder, trials, name, candidate)
                        ):
                            break
                        moves += 1
        for name in starts:
            improves(name, {}, as_released[name])
        return replace(decoder, rules=rules), scores

    def _tried(self, decoder: Decoder, trials: list[_Trial], name: str, rules: Rules) -> Agreement:
        draws = []
        for trial in trials:
            stream = guessed_stream(
                decoder.plan, trial.observed, trial.beliefs, decoder.models, rules
            )
            found = self._detectors[name]([stream])
            draws += [agreements(truth, found, self._alone[name]) for truth in trial.truths]
        return summed(draws)[name]


def _distinctions(plan: Plan, alone: Targets) -> dict[int, Distinctions]:
    """What one target tells apart on each track. Any target can be broken by an invented event."""
    (target,) = alone.values()
    told = {}
    for track, numbers in tracks_of(plan).items():
        channels = [plan.channels[number] for number in numbers]
        if channels[0].kind is not None:
            told[track] = Distinctions(np.arange(2), is_complete=True)
            continue
        for channel in (c for c in channels if any(readings_in(plan, c, target.query))):
            own = distinctions(plan, channel, alone)
            other = told.get(track, own)
            told[track] = Distinctions(
                refined(own.class_of, other.class_of), own.is_complete and other.is_complete
            )
    return told


def _first_rule(model: Model, told: Distinctions, beliefs: Floats) -> Rule:
    """Rare classes are favoured a little, as a target is usually about those."""
    class_of_state = told.class_of[model.representatives]
    shares = np.bincount(class_of_state, beliefs.sum(axis=0) + 1)
    biases = -0.25 * np.log(shares / shares.sum())
    return Rule(tuple(class_of_state.tolist()), tuple(biases.tolist()), not told.is_complete)


def _moved(rule: Rule, chosen: int, step: float) -> Rule:
    return replace(
        rule, biases=tuple(b + step * (at == chosen) for at, b in enumerate(rule.biases))
    )
