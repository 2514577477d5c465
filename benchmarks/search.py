"""How near the best point a search ends, and whether it names what mattered, on made-up scores.

python -m benchmarks.search

Our side is the real `Search` on the space of `joint.yaml`. The other is Ray's `OptunaSearch` with
`ASHAScheduler`, at our rungs. Nothing is trained, and Ray is not started.
"""

from __future__ import annotations

import argparse
import functools
import math
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import optuna
import torch
from scipy.stats import sem, special_ortho_group

from eln_study.config.study_file import Search as SearchSettings
from eln_study.report import Cell, Table
from eln_study.report.points import importances
from eln_study.report.results import Results
from eln_study.study.options import RunOptions
from eln_study.study.plan import Plan, make_plans
from eln_study.study.search.history import SearchHistory
from eln_study.study.search.search import Search
from eln_study.study.trial import Trial
from eln_study.workspace.workspace import Workspace

K, ALPHA, TAU, BETA = "eln.aux_decoders", "eln.alpha_scale", "tau", "beta"
ELN, SEMI, RUNGS = 200, 400, (45, 135)
"""The steps that each point trains, as in the recipe `frozen`. `pretrain` is shared."""
BUDGET = 30 * (ELN + SEMI)
NOISE = 0.3
Point = dict[str, Any]
Curve = list[tuple[int, float | None]]
"""Steps of `semi` and their scores. `None` is a failure."""


class Landscape:
    """A tilted bowl over alpha, tau and beta, a cost for each K, and a quarter that fails."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.best = rng.uniform(0.15, 0.85, 3)
        rotation = special_ortho_group.rvs(3, random_state=rng)
        self.bowl = rotation @ np.diag([8, 4, 1]) @ rotation.T
        self.cost_of_k = rng.permutation([0, 0.4, 0.8, 1.2])
        self.failing_axis: int | None = int(rng.integers(3))
        self.slowed_by_beta = 0.2

    def gap(self, point: Point) -> float:
        """How far its true score lies below the best."""
        offset = _in_unit_cube(point) - self.best
        return float(self.cost_of_k[point[K]] + offset @ self.bowl @ offset)

    def fails(self, point: Point) -> bool:
        if self.failing_axis is None:
            return False
        place = _in_unit_cube(point)[self.failing_axis]
        return bool(place > 0.75 if self.best[self.failing_axis] < 0.5 else place < 0.25)

    def curve(self, point: Point) -> Curve:
        """It rises more slowly with a higher beta. Half the noise's variance is the run's own."""
        if self.fails(point):
            return [(20, None)]
        slowness, sd = 0.15 + self.slowed_by_beta * _in_unit_cube(point)[2], NOISE / math.sqrt(2)
        rise = 4 - self.gap(point) + self.rng.normal(0, sd)
        curve: Curve = []
        for step in (*RUNGS, SEMI):
            share = math.expm1(-step / SEMI / slowness) / math.expm1(-1 / slowness)
            curve.append((step, 46 + rise * share + self.rng.normal(0, sd)))
        return curve


def decisive_k(seed: int) -> Landscape:
    """K spans 2.4 points, and the other three together about a quarter of that."""
    landscape = Landscape(seed)
    landscape.cost_of_k, landscape.bowl = 2 * landscape.cost_of_k, landscape.bowl / 8
    return landscape


def pure_noise(seed: int) -> Landscape:
    landscape = Landscape(seed)
    landscape.cost_of_k, landscape.bowl = np.zeros(4), np.zeros((3, 3))
    landscape.failing_axis, landscape.slowed_by_beta = None, 0
    return landscape


def _in_unit_cube(point: Point) -> Any:
    alpha, tau = math.log(point[ALPHA] / 0.5, 8), math.log(point[TAU] / 0.05, 20)
    return np.array([alpha, tau, (point[BETA] - 0.9) / 0.099])


class Ours:
    """Stands where the scheduler does."""

    def __init__(self, seed: int, folder: Path, settings: SearchSettings) -> None:
        given = {"seed": seed, "steps.pretrain": 0, "steps.eln": ELN, "steps.semi": SEMI}
        options = RunOptions("smoke", given, workspace=Workspace(folder))
        (joint,) = make_plans(["joint"], options)
        self.plan = Plan(replace(joint.study, search=settings), joint.base, joint.builder)
        storage = optuna.storages.InMemoryStorage()
        history = SearchHistory(self.plan, self.plan.spaces[""], options.store, storage, dry=False)
        self.search, self.distributions = Search(self.plan, [history], print), history.distributions

    def start(self) -> tuple[Trial, Point] | None:
        return next(((trial, trial.arm.params) for trial in self.search.propose()), None)

    def report(self, trial: Trial, step: int, score: float | None) -> bool:
        """Returns whether the trial continues."""
        result = trial.result
        if score is None:
            result.status = "failed"
        else:
            result.rows.append({"step": ELN + step, "val/miou": score})
            self.search.record(trial)
            if step == SEMI:
                result.status, result.scores = "finished", {"miou": score}
            elif self.search.should_prune(trial, result.rows[-1]):
                result.status = "pruned"
        if result.ended:
            curve = np.array([[row["step"], row["val/miou"]] for row in result.rows])
            result.read = lambda _: {"val/miou": curve}
            self.search.record(trial)
        return not result.ended

    def winner(self) -> Point:
        arm = self.search.arms[""].winner()
        assert arm is not None
        return arm.params

    def importances(self) -> dict[str, float] | None:
        return importances(Results(self.plan.record()))


class Stock:
    """Stands where Tune's controller does."""

    def __init__(self, seed: int, distributions: dict[str, Any]) -> None:
        from ray.tune.schedulers import ASHAScheduler
        from ray.tune.search.optuna import OptunaSearch

        self.searcher = OptunaSearch(distributions, metric="miou", mode="max", seed=seed)
        self.scheduler = ASHAScheduler("training_iteration", "miou", "max", SEMI, RUNGS[0], 3)
        self.count, self.best = 0, (-math.inf, Point())

    def start(self) -> tuple[Any, Point]:
        self.count += 1
        trial = SimpleNamespace(trial_id=str(self.count))
        self.scheduler.on_trial_add(None, trial)
        trial.point = self.searcher.suggest(trial.trial_id)
        return trial, trial.point

    def winner(self) -> Point:
        """The finished point with the highest score."""
        return self.best[1]

    def report(self, trial: Any, step: int, score: float | None) -> bool:
        if score is None:
            self.searcher.on_trial_complete(trial.trial_id, error=True)
            return False
        if step == SEMI and score > self.best[0]:
            self.best = score, trial.point
        result = {"miou": score, "training_iteration": step}
        self.searcher.on_trial_result(trial.trial_id, result)
        if self.scheduler.on_trial_result(None, trial, result) == "CONTINUE":
            return True
        self.searcher.on_trial_complete(trial.trial_id, result)
        return False


@dataclass(eq=False)
class Running:
    trial: Any
    point: Point
    semi_starts: int
    curve: Curve


class Outcome(NamedTuple):
    gap: float
    """Of the point that the search chooses."""
    top_gap: float
    """Of the point with the highest score."""
    points: int
    failed: int
    duration: int
    """In the time of one step."""


def simulate(searcher: Ours | Stock, landscape: Landscape, slots: int) -> Outcome:
    """Until the budget of steps is spent."""
    now = spent = points = failed = 0
    running: list[Running] = []
    best_score, gap = -math.inf, math.nan
    while True:
        while len(running) < slots and (started := searcher.start()):
            running.append(Running(*started, now + ELN, landscape.curve(started[1])))
            points, failed = points + 1, failed + landscape.fails(started[1])
        one = min(running, key=lambda one: one.semi_starts + one.curve[0][0])
        step, score = one.curve.pop(0)
        spent += (one.semi_starts + step - now) * len(running)
        if spent > BUDGET:
            return Outcome(landscape.gap(searcher.winner()), gap, points, failed, now)
        now = one.semi_starts + step
        if step == SEMI and score is not None and score > best_score:
            best_score, gap = score, landscape.gap(one.point)
        if not searcher.report(one.trial, step, score):
            running.remove(one)


def distances(seeds: range, ours: Callable[[int], Ours]) -> Table:
    rows: list[list[Cell]] = []
    stock = functools.partial(Stock, distributions=ours(0).distributions)
    for slots in (1, 8):
        gaps = []
        for name, searcher in (("Ray's stock", stock), ("Ours", ours)):
            outcomes = np.array([simulate(searcher(s), Landscape(s), slots) for s in seeds])
            gap, top_gap, *others = outcomes.mean(axis=0)
            gaps.append(gap)
            rows.append([name, str(slots), f"{gap:.3f} ± {sem(outcomes[:, 0]):.3f}"])
            rows[-1] += [f"{gap / gaps[0]:.2f}", f"{top_gap:.3f}", *(f"{n:,.0f}" for n in others)]
    columns = ["Search", "At once", "Below the best", "Ratio", "By the top score"]
    title = f"Means over {len(seeds)} seeds, with standard errors, at {BUDGET:,} steps."
    return Table("distances", title, [*columns, "Points", "Failed", "Duration"], rows)


def named(seeds: range, ours: Callable[[int], Ours]) -> Table:
    row: list[Cell] = []
    for landscape, right in ((decisive_k, K), (pure_noise, None)):
        count = 0
        for seed in seeds:
            search = ours(seed)
            simulate(search, landscape(seed), 1)
            count += next(iter(search.importances() or ()), None) == right
        row.append(f"{count} of {len(seeds)}")
    columns = ["A decisive K ranks first", "Pure noise names none"]
    return Table("importances", "What the report says mattered.", columns, [row])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.search", description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--sampler", default="gp")
    parser.add_argument("--pruner")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        settings = SearchSettings(trials=200, sampler=options.sampler, pruner=options.pruner)
        ours = functools.partial(Ours, folder=Path(folder), settings=settings)
        for table in (distances, named):
            print(table(range(options.seeds), ours).markdown(), flush=True)


if __name__ == "__main__":
    main()
