"""The hardware and the versions that each run is tagged with."""

from __future__ import annotations

import functools
import platform
from contextlib import suppress
from importlib import metadata
from typing import TYPE_CHECKING

from eln_study.config.settings import Settings
from eln_study.version import __version__

if TYPE_CHECKING:
    import torch

_LIBRARIES = ("torch", "torchvision", "numpy", "pillow", "ray", "optuna", "mlflow")


@functools.cache
def library_versions() -> dict[str, str]:
    versions = {"eln_study": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # a cluster's workers need no MLflow
            versions[name] = metadata.version(name)
    return versions


def made_with(device: torch.device, settings: Settings, *, compiled: bool) -> dict[str, str]:
    """What can change a phase's rounding."""
    import torch

    cpu = f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}"
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else cpu
    return {
        "hardware": f"{hardware} with runtime.compile" if compiled else hardware,
        "threads": str(torch.get_num_threads()),
        "precision": settings.precision,
    } | {f"version.{name}": version for name, version in library_versions().items()}
