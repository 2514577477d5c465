"""The curves and sample pictures that a report draws."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import safetensors.numpy

from eln_study.report.trial_result import TrialResult
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.records import PICTURES


@dataclass
class FigureData:
    """Keeps what it has fetched from MLflow, so that a study's folder can hold just that."""

    source: Connection | None = None
    curves: dict[tuple[str, int, str], dict[int, float]] = field(default_factory=dict)
    """By arm, replicate and name."""
    pictures: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By arm."""

    def curve(self, trial: TrialResult, name: str) -> dict[int, float]:
        key = trial.arm, trial.replicate, name
        if key not in self.curves and self.source and trial.run_id:
            history = self.source.client.get_metric_history(trial.run_id, name)
            self.curves[key] = dict(sorted((point.step, point.value) for point in history))
        return self.curves.get(key, {})

    def pictures_of(self, trial: TrialResult) -> dict[str, Any]:
        if trial.arm not in self.pictures and self.source and trial.run_id:
            stored = self.source.artifacts.find(trial.run_id, PICTURES)
            self.pictures[trial.arm] = safetensors.numpy.load(stored) if stored else {}
        return self.pictures.get(trial.arm, {})
