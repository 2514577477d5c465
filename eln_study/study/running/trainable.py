"""The Ray Tune trainable: the full two-stage trainer, over the phase store."""

from __future__ import annotations

import gc
import time
from collections.abc import Generator
from typing import Any

from ray import tune

from eln_study.data.catalog import Catalog
from eln_study.study.planning.code import Code
from eln_study.study.running.job import Job, Update
from eln_study.workspace.store import PhaseStore

_IDLE_SECONDS = 0.1


class ElnTrainable(tune.Trainable):
    """Each `step()` trains for a moment and reports. Actors are reused from trial to trial.

    Checkpoints go to the phase store rather than to Tune, whose restore cannot share or add work.
    """

    def setup(
        self, config: dict[str, Any], catalogs: dict[str, Catalog], store: PhaseStore
    ) -> None:
        cpus, gpus = config["cpus"], config["gpus"]  # Tune reuses an actor only for the same
        gc.disable()  # collecting among all that is imported here costs time, now and later
        import torch

        # Imported here, so that the driver never pays for torch.
        from eln_study.study.running.worker import Worker

        code = Code.read().version
        torch.set_num_threads(max(1, int(cpus)))
        gc.freeze()
        gc.enable()

        def start(job: Job) -> Generator[Update, None, None]:
            loaders = job.settings.runtime.loader_workers
            if loaders is None:
                loaders = max(1, int(cpus) - 1) if gpus else 0
            return Worker(job, catalogs[job.data], store, loaders, code).run()

        self._start = start
        self._updates = start(config["job"])

    def step(self) -> dict[str, Any]:
        if (update := next(self._updates, None)) is None:  # it lingers until there is more to do
            time.sleep(_IDLE_SECONDS)
        return {"update": update}

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._updates.close()
        self._updates = self._start(new_config["job"])
        return True

    def cleanup(self) -> None:
        self._updates.close()
