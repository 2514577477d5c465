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
    from eln_study.methods.base import Method
    from eln_study.methods.filters.base import Filter, Prediction, Selection
    from eln_study.methods.self_training import SelfTraining
    from eln_study.methods.views import Loss, Targets, View
    from eln_study.models.encoders import Encoder
    from eln_study.models.heads import Head
    from eln_study.models.segmenter import Segmenter
    from eln_study.study.tune.cluster import ray_session
    from eln_study.study.tune.trainable import ElnTrainable
    from eln_study.training.networks import Networks

__all__ = [
    "ElnTrainable",
    "Encoder",
    "Filter",
    "Head",
    "InputError",
    "Loss",
    "Method",
    "Networks",
    "Prediction",
    "Segmenter",
    "Selection",
    "SelfTraining",
    "Targets",
    "View",
    "__version__",
    "load_results",
    "load_study",
    "ray_session",
    "run_studies",
    "run_study",
]
_MODULES = {
    "api": ("load_results", "load_study", "run_studies", "run_study"),
    "methods.base": ("Method",),
    "methods.filters.base": ("Filter", "Prediction", "Selection"),
    "methods.self_training": ("SelfTraining",),
    "methods.views": ("Loss", "Targets", "View"),
    "models.encoders": ("Encoder",),
    "models.heads": ("Head",),
    "models.segmenter": ("Segmenter",),
    "study.tune.cluster": ("ray_session",),
    "study.tune.trainable": ("ElnTrainable",),
    "training.networks": ("Networks",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"eln_study.{module}"), name)
    raise AttributeError(f"module 'eln_study' has no attribute '{name}'")
