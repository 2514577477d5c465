"""What the driver sends to a worker, and what comes back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from eln_study.config.settings import Phase, Settings
from eln_study.data.catalog import Subset
from eln_study.study.planning.own_filter import OwnFilter
from eln_study.workspace.store import Key


@dataclass(frozen=True, repr=False)
class Job:
    settings: Settings
    replicate: int
    data: str
    """The catalog's fingerprint. Catalogs are large, so each is sent only once."""
    subset: Subset
    keys: tuple[Key, ...]
    own: OwnFilter | None = None
    pausing: bool = False
    """Report at each evaluation in `semi`, holding no lock, so that a pruner can stop it."""


@dataclass
class Update:
    state: Literal["training", "waiting", "ended", "failed", "starved", "crashed"]
    """`ended`: the store has its outcome. `failed`: the code raised. `starved`: it lacks memory,
    disk or files, which the user can mend. `crashed`: another try may go better.
    """
    phase: Phase
    step: int
    trained: int = 0
    """Steps run since the last update."""
    seconds: float = 0.0
    """Time in training and evaluation since the last update."""
    rows: list[dict[str, float]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    error: str = ""
