"""The Ray Tune trainable: the full two-stage trainer, over the phase store."""

import contextlib
import gc
import os
import time
import warnings
from collections.abc import Generator, Mapping
from pathlib import Path
from typing import Any

from ray import tune

from eln_study.config.arms import make_arm
from eln_study.config.overrides import flatten, layer
from eln_study.config.phases import PHASES
from eln_study.config.recipe import DEFAULT_RECIPE, load_recipe
from eln_study.config.settings import Settings
from eln_study.config.yaml_file import from_python
from eln_study.data.catalog import Catalog
from eln_study.errors import InputError
from eln_study.scores import Row
from eln_study.study.code_version import Code
from eln_study.study.hardware import keep_freed_memory, wants_cpu
from eln_study.study.trial import Trial, TrialBuilder
from eln_study.study.tune.worker_output import Output, Update
from eln_study.training.gpus import try_card
from eln_study.workspace.store import PhaseStore, open_store
from eln_study.workspace.workspace import Workspace

PLANNED = "planned"
"""In the config of a study's own trial: that trial, with its code and files as planned."""
_IDLE_SECONDS = 0.1
Results = Generator[dict[str, Any], None, None]


class ElnTrainable(tune.Trainable):
    """Trains the settings of its config on its `replicate`, and reports at each evaluation.

    Weights go to the phase store, where all trials share them. Tune's checkpoint holds only the
    step that was last reported.
    """

    def setup(
        self,
        config: dict[str, Any],
        recipe: str | Path = DEFAULT_RECIPE,
        workspace: str | Path = ".",
        storage: str | Path | PhaseStore | None = None,
        catalogs: Mapping[str, Catalog] | None = None,
        outputs: Path | None = None,
    ) -> None:
        """The last two are a study's: its data sets, and the folder for what its trials print."""
        granted = self.trial_resources.required_resources  # an actor is reused only for the same
        self._cpus, self._gpus = granted.get("CPU", 1), granted.get("GPU", 0)
        if not self._gpus:  # Ray hides the other GPUs only from those who were granted one
            os.environ.update(CUDA_VISIBLE_DEVICES="", HIP_VISIBLE_DEVICES="")
        gc.disable()  # collecting among all that is imported here costs time, now and later
        import torch

        # Imported here, so that the driver never pays for torch.
        import eln_study.study.tune.worker  # noqa: F401

        self._code = Code.read().version
        torch.set_num_threads(max(1, int(self._cpus)))
        keep_freed_memory()
        gc.freeze()
        gc.enable()
        self._recipe, self._workspace, self._location = recipe, workspace, storage
        self._catalogs, self._output = catalogs or {}, Output(outputs) if outputs else None
        self._builder: TrialBuilder | None = None
        self._results: Results | None = None
        self.reset_config(config)

    def step(self) -> dict[str, Any]:
        # Begun here and not in `setup`, so that Tune shows an error as it was raised.
        if self._results is None:
            planned = self.config.get(PLANNED)
            self._results = self._updates(planned) if planned else self._evaluations()
        return next(self._results)

    def save_checkpoint(self, checkpoint_dir: str) -> dict[str, float]:
        return {"step": self._reported}

    def load_checkpoint(self, checkpoint: dict[str, float]) -> None:
        self.cleanup()
        self._reported = checkpoint["step"]

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self._reported = 0.0
        with warnings.catch_warnings():  # Python forgets which it has shown to the trial before
            return True

    def cleanup(self) -> None:
        if self._results:
            self._results.close()  # the worker saves a checkpoint
        self._results = None

    def _evaluations(self) -> Results:
        """One result for each validation, also of stored phases, so that all trials count alike."""
        with contextlib.chdir(os.environ.get("TUNE_ORIG_WORKING_DIR", ".")):  # the caller's folder
            trial, store = self._plan(), self._store()
        trial.pauses_in = PHASES
        settings = trial.arm.settings
        for notice in trial.notices:
            print(f"Notice: {notice}")
        for update in self._train(trial, store):
            for notice in update.notices:
                print(f"Notice: {notice}")
            if update.error:
                print(update.log)
                raise (InputError if update.state == "blocked" else RuntimeError)(update.error)
            for row in update.rows:
                if "val/miou" in row and self._reported < row["step"] < settings.steps.total:
                    self._reported = row["step"]
                    yield _result(row, settings)
        stored = store.trial_result(trial.keys)
        assert stored is not None
        if stored.error:
            raise RuntimeError(stored.error)
        yield _result(stored.rows[-1], settings) | stored.scores | {"done": True}

    def _updates(self, trial: Trial) -> Results:
        """A study's scheduler hears all that the worker says, also between evaluations."""
        assert self._output is not None
        self._output.begin(self.trial_id)
        trial.catalog = self._catalogs[trial.data]
        with contextlib.closing(self._train(trial, self._store())) as updates:
            while True:
                with self._output.caught():
                    update = next(updates, None)
                if update is None:  # the actor lingers until there is more to do
                    time.sleep(_IDLE_SECONDS)
                else:
                    update.log = self._output.take() + update.log
                yield {"update": update}
                if update and update.state == "crashed":  # Tune reuses an actor unless it raises
                    raise RuntimeError("after a fault, CUDA may be unusable in this process")

    def _plan(self) -> Trial:
        given = dict(self.config)
        replicate = given.pop("replicate", 0)
        if not str(replicate).isdecimal():
            raise InputError(f"config: replicate is '{replicate}', but it should be 0, 1, 2...")
        recipe = load_recipe(from_python(self._recipe, "recipe"))
        own = flatten(from_python(given, "config"), "the config")
        self._builder = self._builder or TrialBuilder()
        arm = make_arm("config", layer(recipe.overrides, own), {})
        if arm.settings.device == "cuda" and not self._gpus:
            raise InputError("device is cuda, but the trial has no GPU. See tune.with_resources.")
        return self._builder.build(arm, int(replicate))

    def _store(self) -> PhaseStore:
        if isinstance(self._location, PhaseStore):
            return self._location
        return open_store(Workspace(self._workspace), self._location)

    def _train(self, trial: Trial, store: PhaseStore) -> Generator[Update, None, None]:
        from eln_study.study.tune.worker import Worker

        settings = trial.arm.settings
        on_gpu = bool(self._gpus) and not wants_cpu(settings) and self.config.get("device") != "cpu"
        problem = on_gpu and try_card().problem  # its node was busy or absent at the start
        if problem:
            on_gpu, problem = False, f"its GPU cannot be used: {problem}"
            if settings.device == "cuda":
                yield Update("crashed", "pretrain", 0, error=problem)
                return
            notice = f"Training on the CPU, because {problem}."
            yield Update("training", "pretrain", 0, notices=[notice])
        loaders = settings.runtime.loaders(self._cpus, self._gpus * on_gpu)
        device = "cuda" if on_gpu else "cpu"
        yield from Worker(trial, store, device, loaders, self._code).run()


def _result(row: Row, settings: Settings) -> dict[str, Any]:
    """Validation scores go by the names of the final ones: `val/miou` is `miou`."""
    step, steps = int(row["step"]), settings.steps
    phase = next(phase for phase in PHASES if step <= steps.before(phase) + steps.of(phase))
    values = {name.removeprefix("val/"): value for name, value in row.items()}
    return values | {"step": step, "phase": phase}
