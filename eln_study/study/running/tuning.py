"""Runs a queue's trials through Ray Tune."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import ray
from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from eln_study.config.overrides import located
from eln_study.study.planning.plan import Plan
from eln_study.study.planning.resources import trial_resources
from eln_study.study.running.cluster import environment
from eln_study.study.running.dispatch import Dispatcher
from eln_study.study.running.queue import Queue, Taken
from eln_study.study.running.trainable import ElnTrainable

_TUNE = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",  # Tune's snapshots are never read
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "RAY_AIR_NEW_OUTPUT": "0",
}
_LINGER_SECONDS = 30


class _Size(NamedTuple):
    """What each trial of a study is given, and how many of them run at once."""

    cpus: float
    gpus: float
    fit: int


def run_trials(
    queue: Queue, plans: Mapping[Dispatcher, Plan], scratch: Path, parallel: int | None
) -> None:
    """Returns when no trial is left, or soon after `queue.stop()`."""
    there, sizes = ray.cluster_resources(), {}
    for dispatcher, plan in plans.items():
        with located(plan.base):
            cpus, gpus, fit = trial_resources(
                plan.settings, there.get("CPU", 0), there.get("GPU", 0)
            )
        sizes[dispatcher] = _Size(cpus, gpus, parallel or fit)
    catalogs = {name: one for plan in plans.values() for name, one in plan.catalogs.items()}
    trainable = tune.with_parameters(ElnTrainable, catalogs=catalogs, store=queue.store)
    trainable = tune.with_resources(trainable, lambda c: {"cpu": c["cpus"], "gpu": c["gpus"]})
    trainable.__name__ = trainable.__qualname__ = "ElnTrainable"  # as `ps` shows the workers
    link = _Link(queue, sizes)
    logging.getLogger("ray").setLevel(logging.CRITICAL)
    with environment(_TUNE):
        tune.Tuner(
            trainable,
            tune_config=tune.TuneConfig(
                search_alg=_Searcher(link),
                scheduler=_Scheduler(link),
                num_samples=-1,
                max_concurrent_trials=max(size.fit for size in sizes.values()),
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
    """Ties Tune's parts to the queue. Tune copies and pickles them; this stays behind."""

    def __init__(self, queue: Queue, sizes: Mapping[Dispatcher, _Size]) -> None:
        self.queue, self.sizes = queue, sizes
        self.taken: dict[str, Taken] = {}
        """By the id of Tune's trial."""
        self.held: Taken | None = None
        """Taken for the actor that Tune is about to reuse."""

    def take(self) -> Taken | None:
        """Studies may differ in what a trial is given, so each trial counts by its share."""
        used = sum(len(one.running) / size.fit for one, size in self.sizes.items())
        return self.queue.take(lambda one: used + 1 / self.sizes[one].fit < 1 + 1e-6)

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
        link = self.link
        taken, link.held = link.held or link.take(), None
        if taken is None:
            return None if link.queue.backlog.running else Searcher.FINISHED
        link.taken[trial_id], size = taken, link.sizes[taken.dispatcher]
        return {"job": taken.job, "cpus": size.cpus, "gpus": size.gpus}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The dispatcher has heard of it already."""

    def get_state(self) -> dict[str, Any]:
        return {}


class _Scheduler(FIFOScheduler):
    """Passes each report on, and stops the trials that have ended or were pruned.

    Tune keeps only one idle actor, and a new one takes seconds to import torch. So while the next
    trial depends on one that still runs, a finished trial lingers and keeps its actor for it.
    """

    def __init__(self, link: _Link) -> None:
        super().__init__()
        self.link = link
        self.lingering: dict[str, float] = {}
        # A trial of another size cannot use the actor, and may need its cores.
        self.patience = _LINGER_SECONDS if len(set(link.sizes.values())) == 1 else 0

    def on_trial_result(
        self, tune_controller: Any, trial: TuneTrial, result: dict[str, Any]
    ) -> str:
        link, name = self.link, trial.trial_id
        if taken := link.taken.get(name):
            if taken.dispatcher.update(taken.state, result["update"]):
                return str(self.CONTINUE)
            del link.taken[name]
            if result["update"].state != "ended":
                return str(self.STOP)
            self.lingering[name] = time.monotonic() + self.patience
        link.held = link.held or link.take()
        if not link.held and link.taken and time.monotonic() < self.lingering[name]:
            return str(self.CONTINUE)
        del self.lingering[name]
        return str(self.STOP)


class _Stopper(tune.Stopper):
    def __init__(self, link: _Link) -> None:
        self.link = link

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.link.queue.stopping


class _Crashes(tune.Callback):
    def __init__(self, link: _Link) -> None:
        self.link = link

    def on_trial_error(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        if taken := self.link.taken.pop(trial.trial_id, None):
            taken.dispatcher.crash(taken.state, _cause(trial.get_error()))


def _cause(error: object) -> str:
    text = str(error or "")
    if "low on memory" in text or "OutOfMemory" in text:
        return "its worker ran out of memory; lower --parallel or the batch sizes"
    if raised := [
        line for line in text.splitlines() if line.startswith(("ModuleNotFound", "ImportError"))
    ]:
        return f"its worker lacks a library ({raised[-1]})"
    return "its worker died (killed, out of memory, or its node was lost)"
