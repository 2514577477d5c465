"""What Optuna's samplers are told, and what a search's points say of its settings."""

import numpy as np
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.trial import TrialState, create_trial

from eln_study.config.seeds import Streams
from eln_study.statistics.importance import importances
from eln_study.study.search.sampler import best_point, estimated_scores, suggestions

SPACE = {"x": FloatDistribution(0, 1)}


def point(x, state="COMPLETE", value=None, curve=None):
    return create_trial(
        state=TrialState[state],
        value=value,
        params={"x": x},
        distributions=SPACE,
        intermediate_values=curve,
    )


def study_of(points, direction="maximize"):
    study = optuna.create_study(direction=direction)
    study.add_trials(points)
    return study


def test_a_pruned_point_gains_what_the_finished_ones_did():
    finished = [point(0, value=10, curve={1: 6}), point(0.1, value=14, curve={1: 8})]
    others = [point(0.2, "PRUNED", curve={1: 2}), point(0.3, "FAIL"), point(0.4, "RUNNING")]
    assert estimated_scores(study_of(finished + others).trials) == {0: 10, 1: 14, 2: 2 + 5}


@pytest.mark.parametrize("seed", range(3))
def test_the_first_points_spread_over_every_axis(seed):
    study, space = study_of([]), SPACE | {"K": CategoricalDistribution([0, 1, 2, 3])}
    for _ in range(8):
        params = next(suggestions(study, space, "gp", Streams(seed, 0)))
        study.add_trial(create_trial(value=0, params=params, distributions=space))
    assert sorted(one.params["K"] for one in study.trials) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert sorted(int(8 * one.params["x"]) for one in study.trials) == list(range(8))


@pytest.mark.parametrize("sampler", ["gp", "tpe"])
@pytest.mark.parametrize("state", ["FAIL", "PRUNED"])
@pytest.mark.parametrize(("direction", "sign"), [("maximize", 1), ("minimize", -1)])
def test_a_region_of_lost_points_attracts_no_more(sampler, state, direction, sign):
    """The scores rise toward it, so a sampler that is not told of it goes there."""
    good = [point(x, value=sign * x, curve={1: sign * x}) for x in np.linspace(0, 0.5, 11)]
    lost = [point(x, state, curve={1: 0}) for x in np.linspace(0.55, 1, 10)]
    drawn = suggestions(study_of(good + lost, direction), SPACE, sampler, Streams(0, 0))
    assert 0.3 < next(drawn)["x"] < 0.6


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lucky_score_among_poor_ones_is_not_the_best(sign):
    places = np.linspace(0, 1, 41)
    scores = -4 * (places - 0.7) ** 2 + 0.1 * (-1) ** np.arange(41)
    scores[12] = 0.2
    points = [point(x, value=sign * score) for x, score in zip(places, scores, strict=True)]
    points = study_of(points).trials
    assert best_point(points, "tpe", sign < 0) is points[12]
    assert best_point(points, "gp", sign < 0).params["x"] == pytest.approx(0.7, abs=0.1)


def settings(rng, count):
    return {"a": list(rng.random(count)), "K": list(map(str, rng.integers(4, size=count)))}


def test_a_decisive_category_has_the_largest_share():
    values = settings(rng := np.random.default_rng(0), 30)
    scores = [{"0": 0, "1": 3, "2": 0, "3": 1}[k] + rng.normal(0, 0.1) for k in values["K"]]
    shares = importances(values, scores)
    assert shares["K"] > 0.9
    assert sum(shares.values()) == pytest.approx(1)


def test_noise_seldom_names_a_setting():
    rng = np.random.default_rng(0)
    found = [importances(settings(rng, 30), list(rng.normal(size=30))) for _ in range(6)]
    assert found.count(None) >= 4


@pytest.mark.parametrize("scores", [[0, 1, 2, 3], [5] * 20])
def test_few_or_equal_scores_name_no_setting(scores):
    assert importances({"a": list(range(len(scores)))}, scores) is None
