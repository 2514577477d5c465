"""The stored description of a study, and the tags that tie MLflow runs to it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any, Literal

from pydantic import BaseModel, Field

from eln_study.config.arms import Arm
from eln_study.config.seeds import digest
from eln_study.config.study_file import Correction

Status = Literal["planned", "running", "finished", "pruned", "failed", "interrupted"]
Role = Literal["grid", "search", "confirmation"]

TAG_KIND = "eln.kind"
"""`trial`, or `report` for the one run that holds a study's plans and its report."""
TAG_TRIAL = "eln.trial"
TAG_STATUS = "eln.status"
TAG_ERROR = "eln.error"
TAG_CURRENT = "eln.current"
"""`true` on the runs of the study as it was last started."""
TAG_REVISION = "eln.revision."
"""On the report run, followed by a revision: when it was last started, and on what.

Its `time` orders the revisions. It is after all earlier ones, even if their clocks were ahead.
"""
TAG_STARTED = "eln.started."
"""On the report run, followed by a revision: the same moment by the starting machine's clock."""
TAG_PLAN = "eln.plan."
"""On the report run, followed by a revision: the digest of its latest plan."""
TAG_TEST = "eln.test_asked"
"""On the report run: when `report --test` was first asked for, and of which revision."""
TAG_FILES = "eln.files"
"""`missing` while the artifact store has yet to take a trial's files."""
LOG = "log.txt"
PICTURES = "pictures.safetensors"
COUNTS = "counts.safetensors"
MASK_SETTINGS = tuple(
    f"data.{name}"
    for name in (
        *("root", "masks", "mask_", "val_", "holdout", "values", "void", "binary", "colors"),
        *("overlap", "generated.val", "generated.size", "generated.seed"),
    )
)
"""How the names of the settings begin that choose the validation masks, or their meaning."""


def agree(logged: Mapping[str, float], stored: Mapping[str, float]) -> bool:
    """Whether MLflow and the store give the same value to each number that both have."""
    return all(
        math.isclose(logged[name], value, rel_tol=1e-12)
        for name, value in stored.items()
        if name in logged and math.isfinite(value)  # MLflow does not keep infinities
    )


def split_of(metric: str) -> str:
    """The split whose masks two arms must share for this score to be compared."""
    return "test" if metric.startswith("test_") else "val"


class DataRecord(BaseModel):
    name: str
    fingerprint: str
    generated: bool
    class_names: list[str]
    train: int | None = None
    """Training images, with or without masks. Earlier releases kept none of these counts."""
    val: int | None = None
    test: int | None = None
    labeled: int | None = None
    """Of the training images, in the first replicate."""
    unlabeled: int | None = None
    subsets_vary: bool = False
    """Whether those two differ between replicates, as they do with groups of unequal size."""


class ArmRecord(BaseModel):
    name: str
    params: dict[str, Any]
    settings: dict[str, Any]
    """Where its settings differ from the study's."""
    lacks: list[str] = Field(default_factory=list)
    """The options and loss terms among the study's settings that it does not have."""
    group: str = ""
    point: dict[str, str] = Field(default_factory=dict)
    versus: str | None = None
    role: Role = "grid"
    class_names: list[str] | None = None
    """Where its data has other classes than the study's."""
    data: DataRecord | None = None
    """Where it has another data set than the study's, or other numbers of labelled images."""
    truth: dict[str, str] = Field(default_factory=dict)
    """Hashes of the masks that it is scored against, for `val` and `test`."""
    intensity: tuple[float, float] | str | None = None
    """How its deep images were scaled, also where no setting said how."""
    precision: str = ""
    """What its `precision` came to."""
    files: dict[str, str] = Field(default_factory=dict)
    """The hashes of its weights files, and of the modules and files of the user's classes."""
    frozen: list[str] = Field(default_factory=list)
    """The keys of its frozen encoder and its cached views."""


class TrialRecord(BaseModel):
    id: str
    arm: str
    replicate: int
    keys: list[str]
    """Its phases in the store."""
    images: dict[str, str] = Field(default_factory=dict)
    """Hashes of its images, by the part that they play."""


def compared_pairs(
    arms: Iterable[Arm | ArmRecord], further: list[tuple[str, str]]
) -> list[tuple[str, str]]:
    return [(arm.name, arm.versus) for arm in arms if arm.versus] + further


class PlanRecord(BaseModel):
    """One revision of a study. Any change to its settings, data or training code makes another."""

    study: str
    revision: str
    description: str
    recipe: str
    code: str
    data: DataRecord
    settings: dict[str, Any]
    search: dict[str, Any] | None = None
    notices: list[str]
    arms: list[ArmRecord]
    trials: list[TrialRecord]
    metric: str = "miou"
    margin: float | None = None
    """The smallest gap that matters, in the metric's unit."""
    looks: tuple[int, int] | None = None
    """The fewest and the most replicates of a sequential study. `None`: their number is fixed."""
    also_compare: list[tuple[str, str]] = Field(default_factory=list)
    """Further comparisons, as (arm, baseline), besides those of `ArmRecord.versus`."""
    correction: Correction = "bonferroni"
    replicates: int | None = None
    """Of each compared arm, where their number is fixed."""
    rule_changes: list[str] = Field(default_factory=list)
    """How the metric, margin, budget or correction was changed after scores existed."""

    def settings_of(self, arm: str) -> dict[str, Any]:
        """All that an exported model needs to read images as the arm's training did."""
        own = self.arm(arm)
        guessed = {"data.intensity": own.intensity} if own.intensity else {}
        shared = {key: value for key, value in self.settings.items() if key not in own.lacks}
        return shared | own.settings | guessed

    def arm(self, name: str) -> ArmRecord:
        return next(one for one in self.arms if one.name == name)

    def data_of(self, arm: ArmRecord) -> DataRecord:
        if arm.data:
            return arm.data
        # Earlier releases kept only an arm's class names and settings.
        root = arm.settings.get("data.root")
        name = PurePath(root).name if root else self.data.name
        names = arm.class_names or self.data.class_names
        return self.data.model_copy(update={"name": name, "class_names": names})

    def truth_of(self, arm: ArmRecord, metric: str = "") -> str:
        """Equal for arms whose `metric` is computed against the same masks."""
        if arm.truth:
            return arm.truth[split_of(metric)]
        # Earlier releases kept no such hash. The settings that choose the masks stand in for it.
        flat = self.settings | arm.settings
        return digest({key: flat[key] for key in flat if key.startswith(MASK_SETTINGS)})[:8]

    def same_truth(self, arm: str, other: str, metric: str = "") -> bool:
        return self.truth_of(self.arm(arm), metric) == self.truth_of(self.arm(other), metric)

    @property
    def keys(self) -> set[str]:
        """Its phases, frozen encoders and cached views in the store."""
        frozen = {key for arm in self.arms for key in arm.frozen}
        return frozen | {key for trial in self.trials for key in trial.keys}

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Every comparison of the study, as (arm, baseline). They are one family."""
        return compared_pairs(self.arms, self.also_compare)

    @property
    def spaces(self) -> dict[str, dict[str, dict[str, Any]]]:
        """What a search varies, by tuned arm. A search without `arms` has one, with no name."""
        return (self.search.get("arms") or {"": self.search["space"]}) if self.search else {}

    @property
    def point_replicates(self) -> int:
        """How many replicates each point of a search runs. A grid has no points."""
        return int(self.search.get("replicates", 1)) if self.search else 0
