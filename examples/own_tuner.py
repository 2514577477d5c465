"""ELN in a Tuner of your own, with Tune's stock searcher, scheduler and MLflow callback."""

import argparse
from pathlib import Path

from optuna.samplers import TPESampler
from ray import tune
from ray.air.integrations.mlflow import MLflowLoggerCallback
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

import eln_study

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--recipe", default="demo")
parser.add_argument("--points", type=int, default=8)
options = parser.parse_args()

with eln_study.ray_session():
    results = tune.Tuner(
        tune.with_parameters(eln_study.ElnTrainable, recipe=options.recipe),
        param_space={"tau": tune.loguniform(0.05, 1), "beta": tune.uniform(0.9, 0.999)},
        tune_config=tune.TuneConfig(
            metric="miou",
            mode="max",
            num_samples=options.points,
            search_alg=OptunaSearch(sampler=TPESampler(seed=0)),
            scheduler=ASHAScheduler(max_t=10_000),  # it counts results, and stops all at max_t
            reuse_actors=True,
        ),
        run_config=tune.RunConfig(
            storage_path=str(Path("ray_results").resolve()),
            callbacks=[MLflowLoggerCallback("sqlite:///tune.db", experiment_name="own_tuner")],
        ),
    ).fit()

best = results.get_best_result()
print(f"Best: {best.config}, mIoU {best.metrics['miou']:.2f}")
