"""Where a training runs, and in what precision."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from eln_study.config.settings import Settings
from eln_study.errors import InputError, first_line
from eln_study.training.gpus import try_card


def choose_device(settings: Settings) -> torch.device:
    auto = settings.device == "auto" and settings.runtime.gpus != 0
    return torch.device("cuda" if settings.device == "cuda" or (auto and _gpu_works()) else "cpu")


def named_device(name: str) -> str:
    """That of `--device`. A GPU is tried as it is for a study."""
    if name == "auto":
        return str(choose_device(Settings()))
    try:
        device = torch.device(name)
        problem = try_card(device.index or 0).problem if device.type == "cuda" else ""
        if not problem:
            torch.zeros(1, device=device).cpu()
            return name
    except (RuntimeError, AssertionError, ImportError) as error:
        problem = first_line(error)
    raise InputError(f"--device {name} cannot be used: {problem}")


@functools.cache
def _gpu_works() -> bool:
    return torch.cuda.is_available() and not try_card().problem


def autocast(settings: Settings, device: torch.device) -> torch.autocast:
    """The context for forward passes. bfloat16 has float32's range, so losses need no scaling."""
    mixed = settings.precision == "bfloat16"
    if settings.precision == "auto" and device.type == "cuda":
        mixed = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast("cuda" if device.type == "cuda" else "cpu", torch.bfloat16, enabled=mixed)


@contextmanager
def predicting() -> Iterator[None]:
    """No gradients, and true float32: since Ampere, a GPU's convolutions are otherwise TF32."""
    convolutions = torch.backends.cudnn.conv  # type: ignore[attr-defined]
    before, convolutions.fp32_precision = convolutions.fp32_precision, "ieee"
    try:
        with torch.no_grad():
            yield
    finally:
        convolutions.fp32_precision = before
