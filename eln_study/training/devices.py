"""Where a training runs, and in what precision."""

import functools

import torch

from eln_study.config.settings import Settings
from eln_study.training.gpus import try_card


def choose_device(settings: Settings) -> torch.device:
    auto = settings.device == "auto" and settings.runtime.gpus != 0
    return torch.device("cuda" if settings.device == "cuda" or (auto and _gpu_works()) else "cpu")


@functools.cache
def _gpu_works() -> bool:
    return torch.cuda.is_available() and not try_card().problem


def autocast(settings: Settings, device: torch.device) -> torch.autocast:
    """The context for forward passes. bfloat16 has float32's range, so losses need no scaling."""
    mixed = settings.precision == "bfloat16"
    if settings.precision == "auto" and device.type == "cuda":
        mixed = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast("cuda" if device.type == "cuda" else "cpu", torch.bfloat16, enabled=mixed)
