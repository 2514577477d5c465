"""Runs a queue's trials through Ray Tune."""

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

from eln_study.study.running.queue import Queue, Taken
from eln_study.study.running.sizing import Sizing
from eln_study.study.tune.cluster import environment
from eln_study.study.tune.trainable import ElnTrainable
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


def run_trials(queue: Queue, sizing: Sizing, scratch: Path) -> None:
    """Returns when no trial is left, or soon after `queue.stop()`."""
    catalogs = {name: one for plan in sizing.plans.values() for name, one in plan.catalogs.items()}
    (outputs := scratch / "outputs").mkdir()
    trainable = tune.with_parameters(
        ElnTrainable, catalogs=catalogs, store=queue.store, outputs=outputs
    )
    trainable = tune.with_resources(
        trainable, lambda config: {"cpu": config["share"].cpus, "gpu": config["share"].gpus}
    )
    trainable.__name__ = trainable.__qualname__ = "ElnTrainable"  # as `ps` shows the workers
    link = _Link(queue, sizing)
    logging.getLogger("ray").setLevel(logging.CRITICAL)
    with environment(_TUNE):
        tune.Tuner(
            trainable,
            tune_config=tune.TuneConfig(
                search_alg=_Searcher(link),
                scheduler=_Scheduler(link),
                num_samples=-1,
                max_concurrent_trials=_NO_LIMIT,  # the link holds to what fits, which can change
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name="study",
                storage_path=str(scratch / "tune"),
                stop=_Stopper(link),
                callbacks=[_Crashes(link, outputs), _Waiting(link)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                verbose=0,
            ),
        ).fit()


class _Link:
    """Ties Tune's parts to the queue. Tune copies and pickles them; this stays behind."""

    def __init__(self, queue: Queue, sizing: Sizing) -> None:
        self.queue, self.sizing = queue, sizing
        self.taken: dict[str, Taken] = {}
        """By the id of Tune's trial."""
        self.lingering: dict[str, float] = {}
        """Until when each of Tune's finished trials keeps its actor."""
        self.held: Taken | None = None
        """Taken for the actor that Tune is about to reuse."""
        self.actors: Callable[[], int] = lambda: 0

    def take(self) -> Taken | None:
        """Studies may differ in what a trial is given, so each trial counts by its share."""
        parts = {one: 1 / self.sizing.at_once(one) for one in self.sizing.plans}
        used = sum(len(one.running) * part for one, part in parts.items())
        return self.queue.take(lambda one: used + parts[one] < 1 + 1e-6)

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
        if link.lingering and not link.held:  # that one takes the next trial, for its actor
            return None
        taken, link.held = link.held or link.take(), None
        if taken is None:
            return None if link.queue.backlog.running else Searcher.FINISHED
        link.taken[trial_id] = taken
        return {"job": taken.job, "share": link.sizing.shares[taken.dispatcher], "name": trial_id}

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
        # A trial of another size cannot use the actor, and may need its cores.
        self.patience = _LINGER_SECONDS if len(set(link.sizing.shares.values())) == 1 else 0

    def on_trial_add(self, tune_controller: Any, trial: TuneTrial) -> None:
        self.link.actors = lambda: tune_controller._actor_manager.num_live_actors

    def on_trial_result(
        self, tune_controller: Any, trial: TuneTrial, result: dict[str, Any]
    ) -> str:
        link, name = self.link, trial.trial_id
        if taken := link.taken.get(name):
            if taken.dispatcher.update(taken.state, result["update"]):
                return str(self.CONTINUE)
            del link.taken[name]
            if result["update"].state == "crashed":  # its next step raises, which ends the actor
                return str(self.CONTINUE)
            if result["update"].state != "ended":
                return str(self.STOP)
            link.lingering[name] = time.monotonic() + self.patience
        link.held = link.held or link.take()
        # With --parallel above what fits, or a node lost, a trial may be waiting for this actor.
        spare = 0 < len(link.taken) <= link.actors() - len(link.lingering)
        if not link.held and spare and time.monotonic() < link.lingering[name]:
            return str(self.CONTINUE)
        del link.lingering[name]
        return str(self.STOP)


class _Stopper(tune.Stopper):
    def __init__(self, link: _Link) -> None:
        self.link = link

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.link.queue.stopping


class _Waiting(tune.Callback):
    """Says what a study waits for while Ray gives it no worker, and again if that changes."""

    def __init__(self, link: _Link) -> None:
        self.link, self.since, self.said = link, time.monotonic(), ""

    def on_step_end(self, iteration: int, trials: list[TuneTrial], **info: Any) -> None:
        link = self.link
        if link.actors() or not link.taken:
            self.since, self.said = time.monotonic(), ""
        elif time.monotonic() > self.since + _QUIET_SECONDS:
            dispatcher = next(iter(link.taken.values())).dispatcher
            self.since, awaited = time.monotonic(), link.sizing.awaited(dispatcher)
            if awaited != self.said:
                dispatcher.notify(awaited)
                self.said = awaited


class _Crashes(tune.Callback):
    def __init__(self, link: _Link, outputs: Path) -> None:
        self.link, self.outputs = link, outputs

    def on_trial_error(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        self.link.lingering.pop(trial.trial_id, None)
        if taken := self.link.taken.pop(trial.trial_id, None):
            error = str(trial.get_error() or "")
            taken.state.write(drain(self.outputs / trial.trial_id))
            taken.state.write_line(error)
            taken.dispatcher.crash(taken.state, _cause(error))


def _cause(text: str) -> str:
    if "low on memory" in text or "OutOfMemory" in text:
        return "its worker ran out of memory; lower --parallel or the batch sizes"
    if raised := [
        line for line in text.splitlines() if line.startswith(("ModuleNotFound", "ImportError"))
    ]:
        return f"its worker lacks a library ({raised[-1]})"
    return "its worker died (killed, out of memory, or its node was lost)"
