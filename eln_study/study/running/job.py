"""What the driver sends to a worker, and what comes back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from eln_study.config.settings import Phase, Settings
from eln_study.data.catalog import Subset
from eln_study.plugins.plugin import Plugins
from eln_study.scores import Row
from eln_study.study.keys import FrozenKeys
from eln_study.study.trial import Trial
from eln_study.workspace.store import Key


@dataclass(frozen=True, repr=False)
class Job:
    settings: Settings
    replicate: int
    data: str
    """The catalog's name in the plan. Catalogs are large, so each is sent only once."""
    subset: Subset
    keys: tuple[Key, ...]
    plugins: Plugins
    code: str
    """The version of the training code that the keys name."""
    files: dict[str, str]
    """The hashes of the files that they name."""
    frozen: FrozenKeys | None
    pausing: bool = False
    """Report at each evaluation in `semi`, holding no lock, so that a pruner can stop it."""

    @classmethod
    def of(cls, trial: Trial, *, pausing: bool = False) -> Job:
        basis = trial.basis
        return cls(
            trial.pinned_settings,
            basis.replicate,
            basis.data,
            basis.subset,
            trial.keys,
            trial.plugins,
            basis.code,
            trial.files,
            trial.frozen,
            pausing,
        )


@dataclass
class Update:
    state: Literal["training", "waiting", "ended", "failed", "starved", "crashed"]
    """`ended`: the store has its outcome. `failed`: the code raised. `starved`: it lacks disk
    or files, which the user can fix. `crashed`: another try, in a fresh process, may go better.
    """
    phase: Phase
    step: int
    trained: int = 0
    """Steps run since the last update."""
    seconds: float = 0.0
    """Time in training and evaluation since the last update."""
    scored: float | None = None
    """The share of the final scoring that is done, once that has begun."""
    encoded: float | None = None
    """The share of the feature cache that is stored, while it is being built."""
    rows: list[Row] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    error: str = ""
    log: str = ""
    """What it has printed since the last update, and the traceback of its error."""
