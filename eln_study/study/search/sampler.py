"""Where a search looks next, and which of its points is the best."""

import math
import statistics
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.exceptions import ExperimentalWarning
from optuna.samplers import GPSampler, QMCSampler, RandomSampler, TPESampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState, create_trial

from eln_study.config.seeds import Streams

RANDOM_START = 8
_FEWEST_TO_SMOOTH = 16
_MODEL_DRAWS, _RANDOM_DRAWS = 3, 50


def may_draw(sampler: str, number: int, running: int) -> bool:
    """A model chooses a point only when two thirds of those before it have ended."""
    return sampler == "random" or number < RANDOM_START or 3 * running <= number


def suggestions(
    study: optuna.Study,
    distributions: Mapping[str, BaseDistribution],
    sampler: str,
    streams: Streams,
) -> Iterator[dict[str, Any]]:
    """The sampler's choice, and then others in case that one cannot be used.

    Optuna's samplers ignore failed points, and GP pruned ones too, so such regions look unexplored
    and attract more. So the sampler is asked in a copy of the study, where all have a score.
    A failed point has the worst.
    """
    points = study.get_trials(deepcopy=False)
    # A seed for each point makes a resumed search draw what an unbroken one would.
    first_seed, seed = (streams("search", number) % 2**32 for number in (0, len(points)))
    scores = estimated_scores(points)
    copy = optuna.create_study(direction=study.direction)
    if sampler != "random" and len(points) >= RANDOM_START and scores:
        scores = smoothed(points, scores) if sampler == "gp" else scores
        worst = (max if study.direction == StudyDirection.MINIMIZE else min)(scores.values())
        for point in points:
            score = scores.get(point.number, worst) if point.state.is_finished() else None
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
    elif sampler == "gp":  # an even spread, in which each listed value gets its turn
        with warnings.catch_warnings(action="ignore", category=ExperimentalWarning):
            copy.sampler = QMCSampler(scramble=True, seed=first_seed)
        # From the first, it only learns the space.
        yield [copy.ask(dict(distributions)) for _ in range(len(points) + 2)][-1].params
    copy.sampler = RandomSampler(seed)
    for _ in range(_RANDOM_DRAWS):
        yield copy.ask(dict(distributions)).params


def estimated_scores(points: Sequence[FrozenTrial]) -> dict[int, float]:
    """By number. A pruned point is taken to gain what the finished ones gained after that step."""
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
    return scores


def best_point(finished: Sequence[FrozenTrial], sampler: str, minimize: bool) -> FrozenTrial:
    scores = estimated_scores(finished)
    if sampler == "gp" and len(finished) >= _FEWEST_TO_SMOOTH:
        scores = smoothed(finished, scores)
    return (min if minimize else max)(finished, key=lambda point: scores[point.number])


def smoothed(points: Sequence[FrozenTrial], scores: dict[int, float]) -> dict[int, float]:
    """Each score as all points together suggest it, since the top score is often luck.

    It is a broad trend over the ranges, an offset for the listed values, and what is local.
    Optuna's own model has only the last, which a few dozen noisy points cannot pin down.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

    scored = [point for point in points if point.number in scores]
    axes = np.array([_coordinates(point) for point in scored])
    places, listed, idle = axes[..., 0], axes[0, :, 1], 1e4
    kernel = (
        ConstantKernel() * RBF(np.where(listed, idle, 2), "fixed")
        + ConstantKernel() * RBF(np.where(listed, 0.1, idle), "fixed")
        + ConstantKernel(0.1) * Matern(1, "fixed", nu=2.5)
        + WhiteKernel(0.1)
    )
    model = GaussianProcessRegressor(kernel, normalize_y=True)
    with warnings.catch_warnings(action="ignore"):  # the weight of an idle part is at its bound
        model.fit(places, [scores[point.number] for point in scored])
    return {p.number: float(score) for p, score in zip(scored, model.predict(places), strict=True)}


def _coordinates(point: FrozenTrial) -> list[tuple[float, bool]]:
    """Its place on each axis, and whether that is a listed value's. Ranges run from -1 to 1."""
    axes: list[tuple[float, bool]] = []
    for key, value in sorted(point.params.items()):
        axis: Any = point.distributions[key]
        if isinstance(axis, CategoricalDistribution):
            axes += [(value == choice, True) for choice in axis.choices]
        else:
            low, own, high = map(math.log if axis.log else float, (axis.low, value, axis.high))
            axes.append((2 * (own - low) / (high - low) - 1, False))
    return axes
