"""Runs a dispatcher's trials through Ray Tune."""

from __future__ import annotations

import logging
import warnings
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from eln_study.study.planning.plan import Plan
from eln_study.study.planning.resources import trial_resources
from eln_study.study.running.cluster import environment
from eln_study.study.running.dispatch import Dispatcher, TrialState
from eln_study.study.running.trainable import ElnTrainable

_TUNE = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",  # Tune's snapshots are never read
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "RAY_AIR_NEW_OUTPUT": "0",
}


def run_trials(plan: Plan, dispatcher: Dispatcher, scratch: Path, parallel: int | None) -> None:
    """Returns when no trial is left, or soon after `dispatcher.stopping` is set."""
    there = ray.cluster_resources()
    cpus, gpus, fit = trial_resources(plan.settings, there.get("CPU", 0), there.get("GPU", 0))
    trainable = tune.with_parameters(
        ElnTrainable, catalogs=plan.catalogs, store=dispatcher.store, cpus=cpus, gpus=gpus
    )
    trainable = tune.with_resources(trainable, {"cpu": cpus, "gpu": gpus})
    trainable.__name__ = trainable.__qualname__ = "ElnTrainable"  # as `ps` shows the workers
    link = _Link(dispatcher)
    logging.getLogger("ray").setLevel(logging.CRITICAL)
    with environment(_TUNE), warnings.catch_warnings(action="ignore"):
        tune.Tuner(
            trainable,
            tune_config=tune.TuneConfig(
                search_alg=_Searcher(link),
                scheduler=_Scheduler(link),
                num_samples=-1,
                max_concurrent_trials=parallel or fit,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name="study",
                storage_path=str(scratch / "tune"),
                stop=_Stopper(link),
                callbacks=[_Crashes(link)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                verbose=0,
            ),
        ).fit()


class _Link:
    """Ties Tune's parts to the dispatcher. Tune copies and pickles them; this stays behind."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher
        self.states: dict[str, TrialState] = {}

    def __deepcopy__(self, memo: Any) -> _Link:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return (tuple, ())


class _Searcher(Searcher):
    """Hands Tune the grid's or Optuna's next trial, or a crashed one again."""

    def __init__(self, link: _Link) -> None:
        super().__init__()
        self.link = link

    def suggest(self, trial_id: str) -> Any:
        dispatcher = self.link.dispatcher
        if taken := dispatcher.take():
            self.link.states[trial_id], job = taken
            return {"job": job}
        return None if dispatcher.running else Searcher.FINISHED

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The dispatcher has heard of it already."""

    def get_state(self) -> dict[str, Any]:
        return {}


class _Scheduler(FIFOScheduler):
    """Passes each report on, and stops the trials that have ended or were pruned."""

    def __init__(self, link: _Link) -> None:
        super().__init__()
        self.link = link

    def on_trial_result(
        self, tune_controller: Any, trial: TuneTrial, result: dict[str, Any]
    ) -> str:
        if self.link.dispatcher.update(self.link.states[trial.trial_id], result["update"]):
            return str(self.CONTINUE)
        del self.link.states[trial.trial_id]
        return str(self.STOP)


class _Stopper(tune.Stopper):
    def __init__(self, link: _Link) -> None:
        self.link = link

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.link.dispatcher.stopping


class _Crashes(tune.Callback):
    def __init__(self, link: _Link) -> None:
        self.link = link

    def on_trial_error(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        if state := self.link.states.pop(trial.trial_id, None):
            self.link.dispatcher.crash(state, _cause(trial.get_error()))


def _cause(error: object) -> str:
    text = str(error or "")
    if "low on memory" in text or "OutOfMemory" in text:
        return "its worker ran out of memory; lower --parallel or the batch sizes"
    if raised := [
        line for line in text.splitlines() if line.startswith(("ModuleNotFound", "ImportError"))
    ]:
        return f"its worker lacks a library ({raised[-1]})"
    return "its worker died (killed, out of memory, or its node was lost)"
