"""aux_decoders, filters and tau in a fresh workspace, then under plain Ray Tune.

`python -m benchmarks.studies`. The baseline starts a new actor for each trial, shares nothing and
logs with Ray's stock MLflow callback. It evaluates only the student, and writes no checkpoints,
filter scores or report.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.measure import STUDIES, run_study, settings_of, write_images
from eln_study.api import make_plan
from eln_study.config.settings import PHASES
from eln_study.study.planning.plan import Plan
from eln_study.study.running.cluster import environment, ray_session
from eln_study.workspace.connection import prepare_mlflow

NAMES = ("aux_decoders", "filters", "tau")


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
        extra = unlabeled if phase == "semi" and not settings.supervised else []
        for step in range(1, settings.steps.of(phase) + 1):
            logged = plain.step(load_batch(labeled, extra, settings), phase)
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
    with ray_session() as scratch, environment({"RAY_AIR_NEW_OUTPUT": "0"}):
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=3)
    parser.add_argument("--recipe", default="demo_v1")
    parser.add_argument("--workspace", type=Path, help="a new folder, to keep the product's runs")
    options = parser.parse_args()
    cores, words = (
        os.cpu_count() or 1,
        ("--recipe", options.recipe, "--replicates", str(options.replicates)),
    )
    total = dict.fromkeys(("plain wall", "plain work", "distinct work", "work", "wall"), 0.0)
    seen = set()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        workspace = options.workspace or folder / "workspace"
        data = write_images(settings_of(options.recipe).data.generated, folder / "data")
        for study in (STUDIES / f"{name}.yaml" for name in NAMES):
            planned = run_study(study, workspace, *words, "--dry-run")["seconds_estimated"]
            ours = run_study(study, workspace, *words)
            plan = make_plan(study, options.recipe, [f"data.root={data}"], options.replicates)
            start = time.perf_counter()
            phases = plain_study(plan, folder)
            total["plain wall"] += (plain := time.perf_counter() - start)
            total["wall"] += ours["wall"]
            total["work"] += ours["seconds_trained"]
            for trial, times in zip(plan.trials, phases, strict=True):
                for phase, key in zip(PHASES, trial.keys, strict=True):
                    total["plain work"] += times[phase]
                    total["distinct work"] += times[phase] * (key not in seen)
                    seen.add(key)
            print(
                f"{study.stem}: baseline {plain:.0f} s, product {ours['wall']:.0f} s "
                f"({plain / ours['wall']:.2f}x), "
                f"estimated {planned:.0f} s, "
                f"{ours['seconds_trained'] / ours['wall'] / cores:.0%} of the cores "
                f"in training and evaluation, peak {ours['peak'] / 1e9:.1f} GB",
                flush=True,
            )
    overhead = total["plain wall"] / total["plain work"] / (total["wall"] / total["work"])
    print(f"together: {total['plain wall'] / total['wall']:.2f}x, the product of")
    print(f"  sharing {total['plain work'] / total['distinct work']:.2f}x")
    print(f"  the step and data loading {total['distinct work'] / total['work']:.2f}x")
    print(f"  actor reuse and logging, less start-up and report {overhead:.2f}x")
    print({name: round(value) for name, value in total.items()})


if __name__ == "__main__":
    main()
