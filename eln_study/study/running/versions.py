"""The versions that each run is tagged with."""

from __future__ import annotations

import functools
import platform
from contextlib import suppress
from importlib import metadata

from eln_study.version import __version__

_LIBRARIES = ("torch", "torchvision", "numpy", "pillow", "ray", "optuna", "mlflow")


@functools.cache
def library_versions() -> dict[str, str]:
    versions = {"eln_study": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # a cluster's workers need no MLflow
            versions[name] = metadata.version(name)
    return versions
