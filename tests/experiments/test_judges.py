import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from patternveil.experiments import planned
from patternveil.experiments.ads import Shop
from patternveil.experiments.bound import best_f1
from patternveil.experiments.comparison import systems
from patternveil.experiments.judges import BlockJudge, Judge


@pytest.mark.parametrize("hiding", ["which", "whether"])
def test_scoring_by_blocks_gives_the_matchers_scores(scenarios, hiding):
    unseen = scenarios[hiding].unseen
    # T-Drive repeats times, now and then with another position.
    repeats = unseen.gather_every(7).with_columns(pl.col("lon").reverse())
    events = pl.concat([unseen, repeats]).sort("time", maintain_order=True)
    by_blocks = replace(scenarios[hiding], unseen=events)
    assert isinstance(by_blocks.judge, BlockJudge)

    def scores(scenario):
        own, others = planned.PlannedMethods(scenario, math.inf), systems.Systems(scenario)
        return [
            *(own.run(method, 4).f1 for method in ("uniform-opaque", "tuned", "tuned-decoded")),
            *(others.run(system, 4).f1 for system in ("bd-plain", "landmark")),
            others.timeline.f1_of_labels(others.timeline.values % 3 == 0),
            scenario.judge.f1(events.with_columns(pl.when(False).then(pl.col("lon", "lat")))),
            best_f1(others.timeline, 4),
        ]

    expected = scores(replace(by_blocks, judging=Judge))
    assert scores(by_blocks) == expected
    assert len(set(expected)) > 6


@pytest.mark.parametrize("epsilon", [0.1, 1, 2, 4, 64])
def test_the_bound_for_one_test_is_a_constant_or_randomised_response(scenarios, epsilon):
    timeline = systems.Systems(scenarios["whether"]).timeline
    share, kept = timeline.labels.mean(), 1 / (1 + math.exp(-epsilon / 2))
    detected = share * kept + (1 - share) * (1 - kept)
    best = max(2 * share / (share + 1), 2 * share * kept / (share + detected))
    assert best_f1(timeline, epsilon) == pytest.approx(best)


def test_a_repeated_point_is_bounded_at_both_of_its_budgets(scenarios):
    once = scenarios["which"]
    twice = replace(once, unseen=pl.concat([once.unseen] * 2).sort("time", maintain_order=True))
    one, two = (systems.Systems(each).timeline for each in (once, twice))
    assert best_f1(two, 2) == pytest.approx(best_f1(one, 4))
    assert best_f1(one, 2) < best_f1(one, 4) < 1


@pytest.mark.parametrize("epsilon", [0.5, 2])
def test_tuned_comes_close_to_the_bound_for_several_targets(tmp_path, random, epsilon):
    """The noise moves F1 by a deviation under 0.005, so 0.03 above the bound is never luck."""
    behaviours = random.choice(["pv", "cart", "buy"], 20_000, p=[0.9, 0.06, 0.04])
    goods = np.minimum(random.geometric(0.04, len(behaviours)), 80)
    rows = enumerate(zip(goods, behaviours, strict=True))
    lines = (f"{n % 100},1,{category},{behaviour},{n}\n" for n, (category, behaviour) in rows)
    (tmp_path / "UserBehavior.csv").write_text("".join(lines))
    scenario = Shop.read(tmp_path).scenario(0)
    tuned = planned.PlannedMethods(scenario, math.inf).run("tuned", epsilon).f1
    assert tuned == pytest.approx(best_f1(systems.Systems(scenario).timeline, epsilon), abs=0.03)
