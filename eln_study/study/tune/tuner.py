"""Runs a scheduler's trials through Ray Tune."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from eln_study.study.resources import ResourcePlan
from eln_study.study.scheduler import Scheduler, add_to_log
from eln_study.study.trial import Trial
from eln_study.study.tune.cluster import environment
from eln_study.study.tune.trainable import PLANNED, ElnTrainable
from eln_study.study.tune.worker_output import drain

_TUNE = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",  # Tune's snapshots are never read
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "RAY_AIR_NEW_OUTPUT": "0",
}
_LINGER_SECONDS = 30
_QUIET_SECONDS = 5
_NO_LIMIT = 100_000


def run_trials(scheduler: Scheduler, resources: ResourcePlan, scratch: Path) -> None:
    """Returns when no trial is left, or soon after `scheduler.stop()`."""
    catalogs = {name: one for plan in resources.shares for name, one in plan.catalogs.items()}
    outputs, store = scratch / "outputs", scheduler.studies[0].store
    outputs.mkdir()
    shared = _Shared(scheduler, resources)
    trainable = tune.with_parameters(
        ElnTrainable, storage=store, catalogs=catalogs, outputs=outputs
    )
    trainable = tune.with_resources(trainable, lambda config: config["resources"])
    trainable.__name__ = trainable.__qualname__ = "ElnTrainable"  # as `ps` shows the workers
    logging.getLogger("ray").setLevel(logging.CRITICAL)
    with environment(_TUNE):
        tune.Tuner(
            trainable,
            tune_config=tune.TuneConfig(
                search_alg=_Searcher(shared),
                scheduler=_Reports(shared),
                num_samples=-1,
                max_concurrent_trials=_NO_LIMIT,  # `take` holds to what fits, which can change
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name="study",
                storage_path=str(scratch / "tune"),
                stop=_Stopper(shared),
                callbacks=[_Crashes(shared, outputs), _Waiting(shared)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                verbose=0,
            ),
        ).fit()


class _Shared:
    """What Tune's parts have in common. Tune copies and pickles them; this stays behind."""

    def __init__(self, scheduler: Scheduler, resources: ResourcePlan) -> None:
        self.scheduler, self.resources = scheduler, resources
        self.trials: dict[str, Trial] = {}
        """By the id of Tune's trial."""
        self.lingering: dict[str, float] = {}
        """Until when each of Tune's finished trials keeps its actor."""
        self.held: Trial | None = None
        """Taken for the actor that Tune is about to reuse."""
        self.actors: Callable[[], int] = lambda: 0

    def take(self) -> Trial | None:
        """Studies may differ in what a trial is given, so each trial counts by its share."""
        studies = self.scheduler.open
        parts = {study: 1 / self.resources.at_once(study.plan) for study in studies}
        used = sum(len(study.running) * part for study, part in parts.items())
        return self.scheduler.next_trial(lambda study: used + parts[study] < 1 + 1e-6)

    def __deepcopy__(self, memo: Any) -> _Shared:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return (tuple, ())


class _Searcher(Searcher):
    """Hands Tune the grid's or Optuna's next trial, or a crashed one again."""

    def __init__(self, shared: _Shared) -> None:
        super().__init__()
        self.shared = shared

    def suggest(self, trial_id: str) -> Any:
        shared = self.shared
        if shared.lingering and not shared.held:  # that one takes the next trial, for its actor
            return None
        trial, shared.held = shared.held or shared.take(), None
        if trial is None:
            return None if shared.scheduler.running else Searcher.FINISHED
        shared.trials[trial_id] = trial
        share = shared.resources.shares[shared.scheduler.study_of(trial).plan]
        config = trial.config | {"device": "cuda" if share.on_gpu else "cpu", PLANNED: trial}
        return config | {"resources": {"cpu": share.cpus, "gpu": share.gpus}}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The scheduler has heard of it already."""

    def get_state(self) -> dict[str, Any]:
        return {}


class _Reports(FIFOScheduler):
    """Passes each report on, and stops the trials that have ended or were pruned.

    Tune keeps only one idle actor, and a new one takes seconds to import torch. So while the next
    trial depends on one that still runs, a finished trial lingers and keeps its actor for it.
    """

    def __init__(self, shared: _Shared) -> None:
        super().__init__()
        self.shared = shared
        # A trial of another size cannot use the actor, and may need its cores.
        self.patience = _LINGER_SECONDS if len(set(shared.resources.shares.values())) == 1 else 0

    def on_trial_add(self, tune_controller: Any, trial: TuneTrial) -> None:
        self.shared.actors = lambda: tune_controller._actor_manager.num_live_actors

    def on_trial_result(
        self, tune_controller: Any, trial: TuneTrial, result: dict[str, Any]
    ) -> str:
        shared, name = self.shared, trial.trial_id
        if name in shared.trials:
            if shared.scheduler.update(shared.trials[name], result["update"]):
                return str(self.CONTINUE)
            del shared.trials[name]
            if result["update"].state == "crashed":  # its next step raises, which ends the actor
                return str(self.CONTINUE)
            if result["update"].state != "ended":
                return str(self.STOP)
            shared.lingering[name] = time.monotonic() + self.patience
        shared.held = shared.held or shared.take()
        # With --parallel above what fits, or a node lost, a trial may be waiting for this actor.
        spare = 0 < len(shared.trials) <= shared.actors() - len(shared.lingering)
        if not shared.held and spare and time.monotonic() < shared.lingering[name]:
            return str(self.CONTINUE)
        del shared.lingering[name]
        return str(self.STOP)


class _Stopper(tune.Stopper):
    def __init__(self, shared: _Shared) -> None:
        self.shared = shared

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.shared.scheduler.stopping


class _Waiting(tune.Callback):
    """Says what a study waits for while Ray gives it no worker, and again if that changes."""

    def __init__(self, shared: _Shared) -> None:
        self.shared, self.since, self.said = shared, time.monotonic(), ""

    def on_step_end(self, iteration: int, trials: list[TuneTrial], **info: Any) -> None:
        shared = self.shared
        if shared.actors() or not shared.trials:
            self.since, self.said = time.monotonic(), ""
        elif time.monotonic() > self.since + _QUIET_SECONDS:
            study = shared.scheduler.study_of(next(iter(shared.trials.values())))
            self.since, awaited = time.monotonic(), shared.resources.awaited(study.plan)
            if awaited != self.said:
                study.notify(awaited)
                self.said = awaited


class _Crashes(tune.Callback):
    def __init__(self, shared: _Shared, outputs: Path) -> None:
        self.shared, self.outputs = shared, outputs

    def on_trial_error(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        self.shared.lingering.pop(trial.trial_id, None)
        own = self.shared.trials.pop(trial.trial_id, None)
        if own:
            error = str(trial.get_error() or "")
            add_to_log(own, f"{drain(self.outputs / trial.trial_id)}\n{error}")
            self.shared.scheduler.crash(own, _cause(error))


def _cause(text: str) -> str:
    if "low on memory" in text or "OutOfMemory" in text:
        return "its worker ran out of memory; lower --parallel or the batch sizes"
    if raised := [
        line for line in text.splitlines() if line.startswith(("ModuleNotFound", "ImportError"))
    ]:
        return f"its worker lacks a library ({raised[-1]})"
    return "its worker died (killed, out of memory, or its node was lost)"
