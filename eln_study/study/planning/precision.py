"""What `precision: auto` comes to. It is settled when a study is planned, and workers are told."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Mapping

from eln_study.config.settings import Settings

_DRIVERS = ("/proc/driver/nvidia", "/dev/nvidiactl", "/dev/dxg", "/dev/kfd")
_BEFORE_AMPERE = re.compile(r"\b([KMP]\d+|G?V100\w*|T4G?|GTX|TITAN|Quadro|RTX[ -]20[678]0)\b")
_MODEL = "accelerator_type:"


def wants_cpu(settings: Settings) -> bool:
    return settings.device == "cpu" or settings.runtime.gpus == 0


@functools.cache
def on_this_machine() -> str:
    if not any(map(os.path.exists, _DRIVERS)):  # so a finished study need not wait for torch
        return "float32"
    import torch

    cards = range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    native = cards and all(torch.cuda.get_device_capability(card)[0] >= 8 for card in cards)
    return "bfloat16" if native else "float32"


def on_cluster(settings: Settings, resources: Mapping[str, float]) -> str:
    """From Ray's list of resources. One GPU without bfloat16 puts all trials in float32."""
    if not (resources.get("GPU") or settings.device == "cuda" or settings.runtime.gpus):
        return "float32"
    models = [name.removeprefix(_MODEL) for name in resources if name.startswith(_MODEL)]
    return "float32" if "float32" in map(on_gpu_model, models) else "bfloat16"


def on_gpu_model(name: str) -> str:
    return "float32" if _BEFORE_AMPERE.search(name) else "bfloat16"
