"""Where a search looks next, and which of its points is the best."""

import math
import statistics
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import GPSampler, RandomSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState, create_trial

RANDOM_START = 8
_FEWEST_TO_SMOOTH = 16
_MODEL_DRAWS, _RANDOM_DRAWS = 3, 50


def may_draw(sampler: str, number: int, running: int) -> bool:
    """A model chooses a point only when two thirds of those before it have ended."""
    return sampler == "random" or number < RANDOM_START or 3 * running <= number


def suggestions(
    study: optuna.Study, distributions: Mapping[str, BaseDistribution], sampler: str, seed: int
) -> Iterator[dict[str, Any]]:
    """The sampler's choice, and then others in case that one cannot be used.

    Optuna's samplers ignore failed points, and GP pruned ones too, so such regions look unexplored
    and attract more. So the sampler is asked in a copy of the study, where all have a score.
    """
    points = study.get_trials(deepcopy=False)
    scores = estimated_scores(points, study.direction == optuna.study.StudyDirection.MINIMIZE)
    copy = optuna.create_study(direction=study.direction)
    if sampler != "random" and len(points) >= RANDOM_START and scores:
        for point in points:
            score = scores.get(point.number)
            state = TrialState.RUNNING if score is None else TrialState.COMPLETE
            copy.add_trial(
                create_trial(
                    state=state, value=score, params=point.params, distributions=point.distributions
                )
            )
        if sampler == "gp":
            copy.sampler = GPSampler(seed=seed, n_startup_trials=0)
        else:
            copy.sampler = TPESampler(seed=seed, n_startup_trials=0, multivariate=True)
        for _ in range(_MODEL_DRAWS):
            yield copy.ask(dict(distributions)).params
    copy.sampler = RandomSampler(seed)
    for _ in range(_RANDOM_DRAWS):
        yield copy.ask(dict(distributions)).params


def estimated_scores(points: Sequence[FrozenTrial], minimize: bool) -> dict[int, float]:
    """A final score for each point that has ended, by its number.

    A pruned point is taken to gain what the finished ones gained after that step. A failed one
    gets the worst score.
    """
    finished = [point for point in points if point.state == TrialState.COMPLETE]
    scores = {point.number: point.values[0] for point in finished}
    for point in points:
        if point.state == TrialState.PRUNED and (step := point.last_step) is not None:
            gains = [
                other.values[0] - other.intermediate_values[step]
                for other in finished
                if step in other.intermediate_values
            ]
            if gains:
                scores[point.number] = point.intermediate_values[step] + statistics.fmean(gains)
    if not scores:
        return {}
    worst = max(scores.values()) if minimize else min(scores.values())
    return {p.number: scores.get(p.number, worst) for p in points if p.state.is_finished()}


def best_point(finished: Sequence[FrozenTrial], sampler: str, minimize: bool) -> FrozenTrial:
    """The top score is often luck. With `gp`, the scores of nearby points count too."""
    scores = np.array([point.values[0] for point in finished])
    if sampler == "gp" and len(finished) >= _FEWEST_TO_SMOOTH:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        places = np.array([_in_unit_cube(point) for point in finished])
        smooth = kernels.Matern(np.ones(places.shape[1]), (0.2, 20), nu=2.5)
        kernel = kernels.ConstantKernel() * smooth + kernels.WhiteKernel(0.1)
        with warnings.catch_warnings(action="ignore"):  # an idle setting's length is at its bound
            model = GaussianProcessRegressor(kernel, normalize_y=True).fit(places, scores)
        scores = model.predict(places)
    return finished[int(scores.argmin() if minimize else scores.argmax())]


def _in_unit_cube(point: FrozenTrial) -> list[float]:
    """Each listed value has an axis of its own."""
    place: list[float] = []
    for key, value in sorted(point.params.items()):
        axis: Any = point.distributions[key]
        if isinstance(axis, CategoricalDistribution):
            place += [value == choice for choice in axis.choices]
        else:
            low, own, high = map(math.log if axis.log else float, (axis.low, value, axis.high))
            place.append((own - low) / (high - low))
    return place
