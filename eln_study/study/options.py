"""What a run is given besides its study files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from eln_study.workspace.store import PhaseStore, open_store
from eln_study.workspace.workspace import Workspace

Assignments = Mapping[str, Any] | Sequence[str] | None


@dataclass(frozen=True)
class RunOptions:
    """The options of `eln-study run`."""

    recipe: str | Path | None = None
    set: Assignments = None
    replicates: int | str | Mapping[str, int] | None = None
    metric: str | None = None
    margin: float | str | None = None
    arms: Sequence[str] = ()
    time_limit: float | str | None = None
    dry_run: bool = False
    workspace: Workspace = field(default_factory=Workspace)
    tracking_uri: str | None = None
    storage: str | Path | None = None
    address: str | None = None
    parallel: int | None = None

    @cached_property
    def store(self) -> PhaseStore:
        return open_store(self.workspace, self.storage)
