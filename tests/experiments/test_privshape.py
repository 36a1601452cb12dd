import math
from itertools import pairwise

import numpy as np
import pytest

from patternveil import InputError
from patternveil.experiments.comparison import privshape
from patternveil.experiments.comparison.oracles import unary_frequencies, unary_variance


def word(text):
    return tuple(ord(letter) - ord("a") for letter in text)


def strings(*texts):
    return np.array([[*word(text), *[-1] * (privshape.MAX_LENGTH - len(text))] for text in texts])


def test_a_series_becomes_a_string_without_repeats():
    series = np.array([[-3, -3, -3, -3, -0.5, -0.5, 0.5, 0.5, 3, 3, 3, 3, 0], [0.1] * 13])
    assert (privshape.compressed(series, 4, 2) == strings("abcd", "b")).all()
    assert (privshape.compressed(np.array([[0.0, 1] * 9]), 4, 1) == strings("ad" * 5)).all()


def test_distance_counts_edits():
    found = privshape.distances(strings("abc", "ac", "dabd", "abc"), [word("abc"), word("b")])
    assert found.tolist() == [[0, 2], [1, 2], [2, 3], [0, 2]]


def test_every_user_is_in_one_group(random):
    groups = privshape.groups_of(1000, random)
    assert [*map(len, groups)] == [20, 80, 700, 200]
    assert sorted(np.concatenate(groups)) == list(range(1000))
    with pytest.raises(InputError):
        privshape.groups_of(49, random)


def test_a_vote_is_private_and_still_tells(random):
    users = privshape.compressed(random.normal(size=(500, 8)), 4, 1)
    chances = privshape.vote_chances(users, [*map(word, ("abc", "dcb", "aba", "cdc"))], 1.0)
    assert math.exp(0.5) < (chances.max(axis=0) / chances.min(axis=0)).max() <= math.e
    assert chances.sum(axis=1) == pytest.approx(1)


def test_each_class_gets_its_own_shape_back():
    texts, labels = ("cdabc", "dcabc", "abcdc"), np.arange(9000) % 3
    runs = [
        privshape.learn(strings(*texts)[labels], labels, 3, 4, 4.0, np.random.default_rng(seed))
        for seed in range(5)
    ]
    assert sum(run.shapes == [*map(word, texts)] for run in runs) >= 4


@pytest.mark.parametrize("points", [1, 3, 12])
def test_the_trie_stays_small_under_heavy_noise(random, points):
    for _ in range(10):
        users = privshape.compressed(random.normal(size=(60, points)), 4, 1)
        shapes, levels = privshape.learn(users, np.arange(60) % 2, 2, 4, 0.1, random)
        assert all(1 <= len(level) <= 6 for level in levels)
        assert [*map(len, shapes)] == [len(levels)] * 2
        assert all(x != y for shape in shapes for x, y in pairwise(shape))


def test_no_event_is_in_two_users_windows(timelines):
    for timeline in timelines.values():
        windows = privshape.Windows.of(timeline, 40, 4, 10)
        ends = np.sort(np.concatenate(windows.users))
        starts = ends - np.minimum(timeline.ages[ends], windows.length - 1)
        assert (starts[1:] > ends[:-1]).all()


def test_unary_encoding_is_unbiased_with_its_stated_variance(random):
    """Both bounds are over 5 standard errors wide. A budget 30% off moves the variance by half."""
    counts = np.array([1000, *[0] * 20_000])
    estimates = unary_frequencies(counts, 1.0, random)
    assert unary_variance(1.0, 1000) == pytest.approx(3.683e-3, rel=1e-3)
    assert estimates[0] == pytest.approx(1, abs=0.4)
    assert estimates[1:].mean() == pytest.approx(0, abs=0.003)
    assert estimates[1:].var() == pytest.approx(3.683e-3, rel=0.06)
