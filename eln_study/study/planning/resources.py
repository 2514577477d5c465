"""What each trial is given, and the checks of that which need torch."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable

from eln_study.config.backbones import TIMM
from eln_study.config.overrides import located
from eln_study.config.settings import Settings
from eln_study.errors import InputError
from eln_study.study.planning.trial import Trial

_MOST_CPUS_PER_GPU = 8


def trial_resources(settings: Settings, cpus: float, gpus: float) -> tuple[float, float, int]:
    """CPUs and GPUs for each trial, and how many trials fit in `cpus` and `gpus` at once."""
    runtime = settings.runtime
    on_gpu = settings.device == "cuda" or (settings.device == "auto" and gpus > 0)
    gpu = float(on_gpu) if runtime.gpus is None else runtime.gpus
    if (gpu and not gpus) or (settings.device == "cuda" and not gpu):
        message = "a GPU was asked for, but there is none. Set device=cpu, and unset runtime.gpus."
        raise InputError(message, "device", "runtime.gpus")
    share = cpus * gpu / gpus if gpu else 1
    cpu = runtime.cpus or min(_MOST_CPUS_PER_GPU, math.floor(share) or share)
    if cpu > cpus > 0:
        raise InputError(f"runtime.cpus is {cpu:g}, but there are only {cpus:g}.", "runtime.cpus")
    fit = min(cpus / cpu, gpus / gpu if gpu else math.inf)
    return cpu, gpu, max(1, int(fit + 1e-6))


def local_resources(settings: Settings, *, find_gpus: bool) -> tuple[float, float, int]:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    gpus = 0
    if find_gpus:
        import torch

        gpus = torch.cuda.device_count()
    return trial_resources(settings, cpus or 1, gpus)


def check_weights(trials: Iterable[Trial]) -> None:
    """Build each pretrained or timm encoder once, so that no trial finds out by failing."""
    seen = set()
    for trial in trials:
        settings = trial.arm.settings
        for name, network in (("model", settings.model), ("eln", settings.eln)):
            setting, choice = f"{name}.weights", (network.backbone, network.weights)
            unsure = network.weights or network.backbone.startswith(TIMM)
            if unsure and choice not in seen and setting in trial.basis.read["eln"]:
                from eln_study.models.encoders import Encoder
                from eln_study.models.pretrained import load_pretrained

                seen.add(choice)
                with located(trial.arm.overrides):
                    load_pretrained(Encoder(network), network, setting)
