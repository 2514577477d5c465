"""Where a study runs and is kept."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from eln_study.errors import InputError, redact
from eln_study.workspace.storage import open_storage
from eln_study.workspace.workspace import Workspace

if TYPE_CHECKING:
    from eln_study.config.settings import Settings
    from eln_study.study.planning.site import Site
    from eln_study.workspace.store import PhaseStore


@dataclass(frozen=True)
class Where:
    workspace: Workspace
    tracking_uri: str | None = None
    storage: str | None = None
    address: str | None = None
    parallel: int | None = None

    def store(self) -> PhaseStore:
        from eln_study.workspace.store import PhaseStore

        return PhaseStore(open_storage(self.storage or str(self.workspace.runs / "store")))

    def site(self, study: str) -> Site:
        from eln_study.study.legacy import Adoption
        from eln_study.study.planning.site import Site

        earlier, store = self.workspace.plans(study), self.store()
        try:
            return Site(Adoption(store, earlier), earlier, self._auto_precision)
        except OSError as error:
            raise InputError(f"--storage: cannot read {store.storage}: {redact(error)}") from None

    def _auto_precision(self, settings: Settings) -> str:
        from eln_study.study import hardware as precision
        from eln_study.study.tune import cluster

        if self.address or cluster.is_running():
            return precision.on_cluster(settings, cluster.cluster_nodes(self.address))
        return precision.on_this_machine()
