"""Hyperparameter and ablation studies of ELN (Kwon and Kwak, CVPR 2022).

The public names are imported on first use, so that the command line starts fast.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from eln_study.errors import InputError
from eln_study.version import __version__

if TYPE_CHECKING:
    from eln_study.api import load_results, load_study, run_studies, run_study
    from eln_study.training.selection import Filter, Prediction, Selection

__all__ = [
    "Filter",
    "InputError",
    "Prediction",
    "Selection",
    "__version__",
    "load_results",
    "load_study",
    "run_studies",
    "run_study",
]
_FILTER_NAMES = ("Filter", "Prediction", "Selection")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'eln_study' has no attribute '{name}'")
    module = "training.selection" if name in _FILTER_NAMES else "api"
    return getattr(importlib.import_module(f"eln_study.{module}"), name)
