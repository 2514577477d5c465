"""The Ray Tune trainable: the full two-stage trainer, over the phase store."""

from __future__ import annotations

import gc
import os
import time
import warnings
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ray import tune

from eln_study.data.catalog import Catalog
from eln_study.study.code_version import Code
from eln_study.study.hardware import keep_freed_memory
from eln_study.study.resources import Share
from eln_study.study.running.job import Job, Update
from eln_study.study.tune.worker_output import Output
from eln_study.training.gpus import try_card
from eln_study.workspace.store import PhaseStore

_IDLE_SECONDS = 0.1


class ElnTrainable(tune.Trainable):
    """Each `step()` trains for a moment and reports. Actors are reused from trial to trial.

    Checkpoints go to the phase store rather than to Tune, whose restore cannot share or add work.
    """

    def setup(
        self, config: dict[str, Any], catalogs: dict[str, Catalog], store: PhaseStore, outputs: Path
    ) -> None:
        share: Share = config["share"]  # Tune reuses an actor only for the same CPUs and GPUs
        if not share.gpus:  # Ray hides the other GPUs only from those who were granted one
            os.environ.update(CUDA_VISIBLE_DEVICES="", HIP_VISIBLE_DEVICES="")
        gc.disable()  # collecting among all that is imported here costs time, now and later
        import torch

        # Imported here, so that the driver never pays for torch.
        from eln_study.study.tune.worker import Worker

        self._worker, self._code = Worker, Code.read().version
        torch.set_num_threads(max(1, int(share.cpus)))
        keep_freed_memory()
        gc.freeze()
        gc.enable()
        self._catalogs, self._store, self._output = catalogs, store, Output(outputs)
        self._crashed = False
        self._begin(config)

    def step(self) -> dict[str, Any]:
        if self._crashed:  # Tune replaces the actor of a trial that raises, and reuses any other
            raise RuntimeError("after a fault, CUDA may be unusable in this process")
        with self._output.caught():
            update = next(self._updates, None)
        if update is None:  # it lingers until there is more to do
            time.sleep(_IDLE_SECONDS)
        else:
            update.log, self._crashed = self._output.take() + update.log, update.state == "crashed"
        return {"update": update}

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._updates.close()
        self._begin(new_config)
        return True

    def cleanup(self) -> None:
        self._updates.close()

    def _begin(self, config: dict[str, Any]) -> None:
        self._output.begin(config["name"])
        with warnings.catch_warnings():  # Python forgets which it has shown to the trial before
            self._updates = self._train(config["job"], config["share"])

    def _train(self, job: Job, share: Share) -> Generator[Update, None, None]:
        on_gpu = share.on_gpu
        if on_gpu and (problem := try_card().problem):  # its node was busy or absent at the start
            on_gpu, problem = False, f"its GPU cannot be used: {problem}"
            if job.settings.device == "cuda":
                yield Update("crashed", "pretrain", 0, error=problem)
                return
            yield Update(
                "training", "pretrain", 0, notices=[f"Training on the CPU, because {problem}."]
            )
        loaders = job.settings.runtime.loaders(share.cpus, share.gpus * on_gpu)
        settings = job.settings.model_copy(update={"device": "cuda" if on_gpu else "cpu"})
        job, catalog = replace(job, settings=settings), self._catalogs[job.data]
        yield from self._worker(job, catalog, self._store, loaders, self._code).run()
