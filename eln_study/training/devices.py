"""Where a training runs, and in what precision."""

from __future__ import annotations

import torch

from eln_study.config.settings import Settings


def choose_device(settings: Settings) -> torch.device:
    cuda = settings.device == "cuda" or (settings.device == "auto" and torch.cuda.is_available())
    return torch.device("cuda" if cuda else "cpu")


def autocast(settings: Settings, device: torch.device) -> torch.autocast:
    """The context for forward passes. bfloat16 has float32's range, so losses need no scaling."""
    mixed = settings.precision == "bfloat16"
    if settings.precision == "auto" and device.type == "cuda":
        mixed = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast("cuda" if device.type == "cuda" else "cpu", torch.bfloat16, enabled=mixed)
