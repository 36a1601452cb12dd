import math

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from patternveil.experiments.comparison import landmark
from patternveil.experiments.comparison.landmark import Scheme

LANDMARKS = np.isin(np.arange(1, 9), [1, 3, 5, 8])


def release(values, scheme, seed=0, landmarks=LANDMARKS, step=0.5, size=2, is_number=False):
    """One series in one period, with a budget of 1."""
    length = len(values)
    released, spent = landmark.release(
        np.array(values).reshape(-1, 1),
        np.arange(length),
        landmarks.reshape(-1, 1),
        np.zeros(length, dtype=np.int64),
        np.array([landmarks.sum()]),
        np.array([1.0]),
        np.array([size]),
        np.array([is_number]),
        np.array([0]),
        int(scheme),
        step,
        np.random.default_rng(seed),
    )
    return released.ravel(), spent.ravel()


def test_uniform_shares_the_budget_among_the_landmarks_and_one_more():
    assert release([0] * 8, Scheme.UNIFORM)[1] == pytest.approx([1 / 5] * 8)


def test_skip_reads_no_landmark():
    for seed in range(20):
        one, spent = release([0] * 8, Scheme.SKIP, seed)
        assert (one == release(LANDMARKS.astype(np.int64), Scheme.SKIP, seed)[0]).all()
        assert (spent == ~LANDMARKS).all()


def test_adaptive_hands_on_what_a_skipped_landmark_had():
    spendings = [release([0] * 8, Scheme.ADAPTIVE, seed)[1] for seed in range(400)]
    skipping_the_third = next(s for s in spendings if np.flatnonzero(s == 0).tolist() == [2])
    assert skipping_the_third == pytest.approx([1 / 5, 1 / 5, 0, *[4 / 15] * 5])
    for spent in spendings:
        assert spent[LANDMARKS].sum() + spent[~LANDMARKS].max() <= 1 + 1e-9
        assert (np.diff(spent[spent > 0]) >= 0).all()


def test_adaptive_that_always_samples_is_uniform():
    values = [0, 1, 1, 0, 1, 0, 0, 1]
    for seed in range(20):
        always = release(values, Scheme.ADAPTIVE, seed, step=0.0)
        assert np.array_equal(always, release(values, Scheme.UNIFORM, seed))


@pytest.mark.parametrize(
    ("size", "is_number", "kept"),
    [(5, False, math.e / (math.e + 4)), (11, True, 1 - math.exp(-0.05) / 2)],
)
def test_a_value_gets_the_noise_of_its_budget(size, is_number, kept):
    """Within 0.01, which is over 6 standard errors. A budget 30% off moves it by more."""
    zeros = np.zeros(100_000, dtype=np.int64)
    released, _ = release(zeros, Scheme.UNIFORM, 0, zeros == 1, size=size, is_number=is_number)
    assert (released == 0).mean() == pytest.approx(kept, abs=0.01)
    if is_number:
        assert (released == 10).mean() == pytest.approx(math.exp(-0.95) / 2, abs=0.01)


@pytest.mark.parametrize("name", ["whether", "which", "synthetic", "ads"])
@pytest.mark.parametrize("on_targets", [False, True])
@pytest.mark.parametrize("by_class", [False, True])
def test_one_occurrence_costs_at_most_epsilon(timelines, random, name, on_targets, by_class):
    timeline = timelines[name] if on_targets else timelines[name].private_only()
    timeline = timeline.by_class() if by_class else timeline
    assert timeline.f1(timeline.values[:, timeline.read], timeline.read) == 1
    reads = np.array([timeline.columns[at].private_reads for at in timeline.read])
    start, dearest = timeline.standing_for(timeline.commonest_classes(False)), {}
    for scheme in Scheme:
        for period in (1, 2, 16):
            _, spent = landmark.protect(timeline, 1.0, on_targets, scheme, period, start, random)
            costs = sliding_window_view(spent @ reads, timeline.span, axis=0).sum(axis=-1)
            dearest[scheme, period] = costs.max()
    assert max(dearest.values()) <= 1 + 1e-9
    assert dearest[Scheme.UNIFORM, 2] == pytest.approx(1)
