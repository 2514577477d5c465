"""A stored student, and the least of it that an export needs."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eln_study.config.value_types import is_reference
from eln_study.data.catalog import TrainingImages
from eln_study.errors import InputError
from eln_study.export.model import CODE_FOLDER, FILE_NAME, Predictor, load_student, model_bytes
from eln_study.models.side_effects import seeded
from eln_study.report.redact import HIDDEN, Redactor, looks_private, secrets_in
from eln_study.report.results import Results
from eln_study.workspace.records import Arrays, TrialResult
from eln_study.workspace.storage import write_together
from eln_study.workspace.store import Key, PhaseStore

_OPTIONS = ("model.backbone_options", "model.head_options")


@dataclass(frozen=True)
class Student:
    weights: Arrays
    settings: dict[str, Any]
    class_names: list[str]
    training: TrainingImages | None
    code: dict[str, bytes]

    @classmethod
    def of(cls, results: Results, trial: TrialResult, store: PhaseStore) -> Student:
        weights, code = load_student(store, Key.parse(trial.keys[-1]))
        data, settings = results.data(trial.arm), results.plan.settings_of(trial.arm)
        return cls(weights, settings, data.class_names, data.training, code)

    def files(self) -> dict[str, bytes]:
        """By their paths in an export."""
        model = model_bytes(self.weights, self.settings, self.class_names, self.training, self.code)
        return {FILE_NAME: model} | {f"{CODE_FOLDER}/{k}": v for k, v in self.code.items()}

    @property
    def holds_secret(self) -> bool:
        shown = Redactor([], paths=False).setting
        options = (shown(k, v) != v for k, v in self.settings.items() if k.startswith(_OPTIONS))
        return any(options) or any(
            secrets_in(c.decode(errors="replace")) for c in self.code.values()
        )

    def predictor(self) -> Predictor:
        with tempfile.TemporaryDirectory() as folder:
            write_together({Path(folder, name): one for name, one in self.files().items()})
            return Predictor(folder)

    def trimmed(self, notify: Callable[[str], None]) -> Student:
        """Without the modules, secrets and paths that a user's encoder and head predict without.

        Where this program cannot run the classes, all of those have to stay.
        """
        if not any(is_reference(self.settings.get(f"model.{k}", "")) for k in ("backbone", "head")):
            return self
        least, logits = self, None
        with suppress(Exception):  # the user's code can raise anything
            predictor = self.predictor()
            logits = _logits(predictor)
            least = replace(self, code={name: self.code[name] for name in predictor.imported})
        if logits is not None and not least._gives(logits):
            raise InputError(
                "the model predicts differently each time it is loaded. Keep the random tensors of "
                "your encoder or head in parameters or buffers, and run the study again."
            )
        redactor = Redactor(self.settings.items())
        for key, value in self.settings.items():
            shown = redactor.setting(key, value)
            if shown != value and key.startswith(_OPTIONS):
                # A path that is cut short could name a file in just this folder.
                hidden = HIDDEN if isinstance(value, str) else shown
                without = replace(least, settings=least.settings | {key: hidden})
                if logits is not None and without._gives(logits):
                    least = without
                else:
                    notify(f"The model needs {key}, which holds a path or a secret.")
        for name, source in least.code.items():
            if looks_private(source.decode(errors="replace"), code=True):
                notify(f"The model needs {name}, which seems to hold a path or a secret.")
        return least

    def _gives(self, logits: np.ndarray) -> bool:
        with suppress(Exception):
            return np.array_equal(_logits(self.predictor()), logits, equal_nan=True)
        return False


@torch.no_grad()
def _logits(predictor: Predictor) -> np.ndarray:
    with seeded(0):
        logits: np.ndarray = predictor.network(predictor.example()).numpy()
    return logits
