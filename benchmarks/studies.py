"""aux_decoders, filters and tau under plain Ray Tune, then as one command in a fresh workspace.

`python -m benchmarks.studies`. The baseline runs one study after another, starts a new actor for
each trial, shares nothing and logs with Ray's stock MLflow callback. It evaluates only the student,
and writes no checkpoints, filter scores or report.

A machine's speed drifts over the half hour that the baseline takes. So in a round the product runs
all three studies after each one of the baseline's, and each of those runs is set against their sum.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.baseline import check_covered
from benchmarks.measure import STUDIES, TODAY, run_study, settings_of, spread, write_images
from eln_study.config.settings import PHASES
from eln_study.study.hardware import usable_cpus
from eln_study.study.options import RunOptions
from eln_study.study.plan import Plan, make_plans
from eln_study.study.tune.cluster import environment, start_ray
from eln_study.workspace.mlflow_client import prepare_mlflow

FILES = [STUDIES / f"{name}.yaml" for name in ("aux_decoders", "filters", "tau")]


def plain_trial(config: dict[str, Any], trials: list[Any]) -> None:
    from ray import tune

    from benchmarks.baseline import Baseline, load_batch

    settings, catalog, subset = trials[config["trial"]]
    labeled, unlabeled = (
        [catalog.train[n] for n in part] for part in (subset.labeled, subset.unlabeled)
    )
    plain, times = Baseline(settings, catalog.classes), {}
    for phase in PHASES:
        start = time.perf_counter()
        for step in range(1, settings.steps.of(phase) + 1):
            logged = plain.step(load_batch(labeled, unlabeled, settings, phase), phase)
            if step % settings.log.evaluate_every == 0:
                logged["miou"] = plain.evaluate(catalog.val)
            if step % settings.log.every == 0:
                paused = time.perf_counter()
                tune.report(logged)
                start += time.perf_counter() - paused
        times[phase] = time.perf_counter() - start
    tune.report(times)


def plain_study(plan: Plan, folder: Path) -> list[dict[str, float]]:
    """Each trial's seconds of training, by phase."""
    prepare_mlflow()
    with start_ray() as scratch, environment({"RAY_AIR_NEW_OUTPUT": "0"}):
        from ray import tune
        from ray.air.integrations.mlflow import MLflowLoggerCallback

        trials = [(trial.arm.settings, trial.catalog, trial.subset) for trial in plan.trials]
        logger = MLflowLoggerCallback(
            f"sqlite:///{folder}/plain.db", experiment_name=plan.study.name
        )
        grid = tune.Tuner(
            tune.with_parameters(plain_trial, trials=trials),
            param_space={"trial": tune.grid_search(list(range(len(trials))))},
            run_config=tune.RunConfig(
                storage_path=str(scratch / "tune"), callbacks=[logger], verbose=0
            ),
        ).fit()
        if grid.errors:
            raise grid.errors[0]
        return [
            result.metrics for result in sorted(grid, key=lambda result: result.config["trial"])
        ]


def one_round(
    plans: list[Plan], folder: Path, workspace: Path, words: tuple[str, ...]
) -> list[dict[str, float]]:
    wall, work, distinct, ours = 0.0, 0.0, {}, []
    for plan in plans:
        start = time.perf_counter()
        for trial, times in zip(plan.trials, plain_study(plan, folder), strict=True):
            for phase, key in zip(PHASES, trial.keys, strict=True):
                work += times[phase]
                distinct.setdefault(key, times[phase])
        wall += (took := time.perf_counter() - start)
        ours.append(product(plans, workspace / f"after_{plan.study.name}", words))
        said = f"baseline, {plan.study.name}: {took:.0f} s; product, all: {ours[-1]['wall']:.0f} s"
        print(said, flush=True)
    plain = {"wall": wall, "work": work, "distinct": sum(distinct.values())}
    return [figures(plain, one) for one in ours]


def product(plans: list[Plan], workspace: Path, words: tuple[str, ...]) -> dict[str, Any]:
    estimated = run_study(FILES, workspace, *words, "--dry-run")["seconds_estimated"]
    ours = run_study(FILES, workspace, *words)
    ran = [(t["arm"], t["replicate"]) for one in ours["studies"] for t in one["trials"]]
    if ran != [(t.arm.name, t.replicate) for plan in plans for t in plan.trials]:
        raise SystemExit("The baseline and the product have run different trials.")
    return ours | {"estimated": estimated}


def figures(plain: dict[str, float], ours: dict[str, Any]) -> dict[str, float]:
    """`plain` has seconds: by the clock, in training, and in what the product cannot share."""
    wall, work = ours["wall"], ours["seconds_trained"]
    return {
        "baseline, s": plain["wall"],
        "product, s": wall,
        "--dry-run said, s": ours["estimated"],
        "times as fast": plain["wall"] / wall,
        "  from sharing": plain["work"] / plain["distinct"],
        "  from the step and data loading": plain["distinct"] / work,
        "  from actor reuse, logging and one start": plain["wall"] / plain["work"] / (wall / work),
        "cores in training and evaluation, %": 100 * work / wall / usable_cpus(),
        "peak memory, GB": ours["peak"] / 1e9,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--replicates", type=int, default=3)
    parser.add_argument("--recipe", default=f"{TODAY}/analysis/tuning/recipes/untuned_demo.yaml")
    parser.add_argument("--workspace", type=Path, help="a new folder, to keep the product's runs")
    options = parser.parse_args()
    if options.rounds < 1 or (options.workspace and any(options.workspace.glob("*"))):
        parser.error("give at least one round, and a workspace that holds nothing")
    words = ("--recipe", options.recipe, "--replicates", str(options.replicates))
    runs = []
    with tempfile.TemporaryDirectory() as name:
        data = write_images(settings_of(options.recipe).data.generated, Path(name, "data"))
        plans = make_plans(
            FILES, RunOptions(options.recipe, [f"data.root={data}"], options.replicates)
        )
        for arm in (arm for plan in plans for arm in plan.arms):
            check_covered(arm.settings)
        for number in range(1, options.rounds + 1):
            (folder := Path(name, f"round{number}")).mkdir()
            workspace = (options.workspace or Path(name)) / folder.name
            runs += one_round(plans, folder, workspace, words)
    for figure in runs[0]:
        print(f"{figure}: {spread([one[figure] for one in runs])}")


if __name__ == "__main__":
    main()
