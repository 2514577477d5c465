"""What a run is given besides its study files, and whom it tells how it goes."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eln_study.workspace.store import PhaseStore, open_store
from eln_study.workspace.workspace import Workspace

if TYPE_CHECKING:
    from eln_study.data.ingest.scan import OnScan
    from eln_study.study.scheduler import Scheduler
    from eln_study.study.study_run import StudyRun
    from eln_study.study.trial import Trial

Assignments = Mapping[str, Any] | Sequence[str] | None
_log = logging.getLogger("eln_study")


@dataclass(frozen=True)
class RunOptions:
    """The options of `eln-study run`."""

    recipe: str | Path | None = None
    set: Assignments = None
    replicates: int | None = None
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


class Observer:
    """Hears how a run goes. This one logs the notices; the command line's draws progress too."""

    def __init__(self, *, several: bool = False) -> None:
        self.several = several

    def checking_files(self) -> AbstractContextManager[OnScan | None]:
        return nullcontext()

    def notice(self, study: str, text: str) -> None:
        _log.warning(f"{study}: {text}" if self.several else text)

    def say(self, text: str) -> None:
        _log.info(text)

    def watching(self, scheduler: Scheduler) -> AbstractContextManager[object]:
        """For as long as it trains."""
        return nullcontext()

    def changed(self, study: StudyRun, trial: Trial) -> None:
        """A trial has started, reported or ended."""
