"""What is recorded of a study: its plan, and the result of each trial."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal

from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from eln_study.config.arms import Arm
from eln_study.config.study_file import Correction
from eln_study.data.catalog import TrainingImages
from eln_study.errors import InputError, suggest
from eln_study.scores import Goal, Row, goal_of
from eln_study.workspace.workspace import Workspace

Status = Literal["planned", "running", "finished", "pruned", "failed", "interrupted"]
Role = Literal["grid", "search", "confirmation"]

Arrays = dict[str, NDArray[Any]]
ARRAYS = ("curves", "counts", "pictures")
"""What a trial keeps beside its scores: each curve as rows of step and value, each scored image's
pixel counts, and sample images as `SPLIT/NUMBER/PART`.
"""
OUTCOME = ("status", "scores", "error", "run_id", "made_with")
"""The fields of a `TrialResult` that are known only once it has run."""
MASK_SETTINGS = tuple(
    f"data.{name}"
    for name in (
        *("root", "masks", "mask_", "val_", "holdout", "values", "void", "binary", "colors"),
        *("overlap", "generated.val", "generated.size", "generated.seed"),
    )
)
"""How the names of the settings begin that choose the validation masks, or their meaning."""


def agree(logged: Mapping[str, float], stored: Mapping[str, float]) -> bool:
    """Whether two records give the same value to each number that both have."""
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
    drawn: str = ""
    """How the labelled images were drawn, if they were: `random` or `covering`."""
    training: TrainingImages | None = None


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


@dataclass
class TrialResult:
    """How a trial went, or how it stands while it runs."""

    __pydantic_config__ = ConfigDict(ser_json_inf_nan="strings")

    arm: str
    replicate: int
    status: Status = "planned"
    scores: dict[str, float] = field(default_factory=dict)
    """Empty unless it has finished. Those under `cost/` differ between two equal trainings."""
    error: str = ""
    run_id: str | None = None
    made_with: dict[str, str] = field(default_factory=dict)
    """Hardware, threads, precision and `version.*`. Several values are joined by " + "."""
    id: str = ""
    keys: list[str] = field(default_factory=list)
    """Its phases in the store."""
    images: dict[str, str] = field(default_factory=dict)
    """Hashes of its images, by the part that they play."""
    read: Annotated[Callable[[str], Arrays], Field(exclude=True)] = field(
        default=lambda _: {}, compare=False
    )
    """Fetches one of `ARRAYS`, which is empty if the trial has none."""

    # Only the run that trains it knows the rest.
    rows: Annotated[list[Row], Field(exclude=True)] = field(default_factory=list)
    log: Annotated[str, Field(exclude=True)] = ""
    """Its output and tracebacks, bounded in size."""
    final: Annotated[bool, Field(exclude=True)] = True
    """False for a failure that is not the settings' fault, and may not happen in the next run."""
    started: Annotated[int | None, Field(exclude=True)] = None
    """In milliseconds, like `stopped`. `None` if its result was already stored."""
    stopped: Annotated[int | None, Field(exclude=True)] = None

    @property
    def ended(self) -> bool:
        return self.status in ("finished", "pruned", "failed")


TRIAL_JSON = TypeAdapter(TrialResult)


def scores_by_replicate(trials: Iterable[TrialResult], name: str) -> dict[int, float]:
    return {trial.replicate: trial.scores[name] for trial in trials if name in trial.scores}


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
    trials: list[TrialResult]
    metric: str = "miou"
    goal: Goal = "maximize"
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

    def as_bytes(self) -> bytes:
        """Without the trials' outcomes, which change while the plan stays."""
        return self.model_dump_json(exclude={"trials": {"__all__": set(OUTCOME)}}).encode()

    def minimizes(self, score: str = "") -> bool:
        """Whether lower is better in this score. By default, in the study's metric."""
        own = score.removeprefix("test_") in ("", self.metric.removeprefix("test_"))
        return (self.goal if own else goal_of(score)) == "minimize"

    def settings_of(self, arm: str) -> dict[str, Any]:
        """All that an exported model needs to read images as the arm's training did."""
        own = self.arm(arm)
        training = self.data_of(own).training
        found = {
            "data.intensity": own.intensity,
            "data.slice_axis": training and training.slice_axis,
        }
        shared = {key: value for key, value in self.settings.items() if key not in own.lacks}
        return shared | own.settings | {key: value for key, value in found.items() if value}

    def arm(self, name: str) -> ArmRecord:
        return self._by_name[name]

    @cached_property
    def _by_name(self) -> dict[str, ArmRecord]:
        return {arm.name: arm for arm in self.arms}

    def data_of(self, arm: ArmRecord) -> DataRecord:
        return arm.data or self.data

    def truth_of(self, arm: ArmRecord, metric: str = "") -> str:
        """Equal for arms whose `metric` is computed against the same masks."""
        return arm.truth[split_of(metric)]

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


class Records(ABC):
    """Where stored studies are read from: the workspace's record, or MLflow."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace

    @abstractmethod
    def studies(self) -> list[str]: ...

    @abstractmethod
    def revisions(self, study: str) -> dict[str, float]:
        """When each was last started, the latest first. Empty for an unknown study."""

    @abstractmethod
    def read(self, study: str, revision: str) -> PlanRecord:
        """With each trial as it stands. The study may still be running."""

    @abstractmethod
    def log(self, study: str, trial: TrialResult) -> str:
        """What the trial printed."""

    @abstractmethod
    def test_asked(self, study: str) -> str:
        """When the test split was first asked for, and of which revision."""

    @abstractmethod
    def note_test(self, study: str, asked: str) -> None: ...

    def latest(self, study: str) -> str:
        for revision in self.revisions(study):
            return revision
        names = self.studies()
        if not names:
            raise InputError(
                f"no study is called '{study}': {self.workspace.root} holds no studies. Run one, "
                "or give --workspace."
            )
        hint = suggest(study, names) or f" Stored: {', '.join(names)}."
        raise InputError(f"no study is called '{study}'.{hint}")
