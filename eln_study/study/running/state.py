"""How one trial stands during a run."""

from __future__ import annotations

from dataclasses import dataclass, field

from eln_study.config.settings import Phase
from eln_study.errors import redact
from eln_study.scores import Row
from eln_study.study.trial import Trial
from eln_study.study.tune.worker_output import bounded
from eln_study.workspace.records import Status


@dataclass(eq=False)
class TrialState:
    trial: Trial
    status: Status = "planned"
    rows: list[Row] = field(default_factory=list)
    scores: dict[str, float] = field(default_factory=dict)
    made_with: dict[str, str] = field(default_factory=dict)
    cost: dict[str, float] = field(default_factory=dict)
    error: str = ""
    log: str = ""
    """Its output and tracebacks, bounded in size. Complete by the time that its status changes."""
    failed_before: bool = False
    """In an earlier run."""
    final: bool = True
    """False for a failure that is not the settings' fault, and may not happen in the next run."""
    phase: Phase = "pretrain"
    step: int = 0
    waiting: bool = False
    scored: float | None = None
    """The share of its final scoring that is done, once that has begun."""
    rescoring: bool = False
    """Its scores are stored, and it runs only to add the counts for each image."""
    encoded: float | None = None
    """The share of the feature cache that is stored, while it is being built."""
    crashes: int = 0
    run_id: str | None = None
    started: int | None = None
    """In MLflow's milliseconds, like `stopped`. `None` if its result was already stored."""
    stopped: int | None = None

    @property
    def ended(self) -> bool:
        return self.status in ("finished", "pruned", "failed")

    @property
    def scores_and_cost(self) -> dict[str, float]:
        """Unlike a score, the time differs between two trainings of the same weights."""
        return self.scores | {f"cost/{name}": value for name, value in self.cost.items()}

    @property
    def compiling(self) -> bool:
        """Whether its next step may take minutes, which says nothing of the steps after it."""
        return self.trial.arm.settings.runtime.compile and self.step == 0

    def write(self, text: str) -> None:
        self.log = bounded(self.log + redact(text))

    def write_line(self, line: str) -> None:
        if self.log and not self.log.endswith("\n"):
            self.write("\n")
        self.write(line.strip() + "\n")
