"""Which studies use a store's phases. Workspaces that share a store know each other only by this.

A claim is the file `claims/WORKSPACE/STUDY/NAME.json` in the store, where NAME is a revision or
`started`. A run claims a phase before it looks for it, and a removal reads the claims under a lock
that runs wait for. So a run either keeps a phase, or finds it gone and trains it.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from pydantic import BaseModel

from eln_study.errors import InputError
from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.records import PlanRecord
from eln_study.workspace.storage import Folder, Storage
from eln_study.workspace.workspace import Workspace, slug

_STARTED = "started"
_REMOVAL_LOCK = "removal"
_WAIT_SECONDS = 0.1


class Claim(BaseModel):
    study: str
    workspace: str
    keys: set[str]


@contextmanager
def removal_lock(storage: Storage) -> Iterator[None]:
    """Hold it from reading the claims until the unclaimed files are removed."""
    lock = storage.lock(_REMOVAL_LOCK)
    while not lock.try_acquire():
        time.sleep(_WAIT_SECONDS)
    try:
        yield
    finally:
        lock.release()


def claims_outside(storage: Storage, workspace: Workspace, study: str | None = None) -> list[Claim]:
    """Those of other workspaces. With a `study`, also those of this workspace's other studies."""
    own = tuple(
        f"{folder}/" if study is None else f"{folder}/{slug(study)}/"
        for folder in _own_folders(storage, workspace)
    )
    paths = (path for path in storage.sizes("claims") if not path.startswith(own))
    return [claim for path in paths if (claim := _read(storage, path))]


def inherit_claims(storage: Storage, workspace: Workspace) -> None:
    """A copied workspace claims the phases of the studies that were copied with it."""
    identity = workspace.identity
    if not identity.copied_from:
        return
    with suppress(OSError):
        paths = storage.sizes("claims")
        for plan in RecordFolder(workspace).plans():
            file = f"{slug(plan.study)}/{plan.revision}.json"
            inherited = any(f"claims/{slug(one)}/{file}" in paths for one in identity.copied_from)
            if inherited and f"claims/{slug(identity.name)}/{file}" not in paths:
                Claims(storage, workspace, plan.study).add(plan)


class Claims:
    """Those of one study."""

    def __init__(self, storage: Storage, workspace: Workspace, study: str) -> None:
        self.storage, self.workspace, self.study = storage, workspace, study
        self._folders = [f"{one}/{slug(study)}" for one in _own_folders(storage, workspace)]
        self._started: set[str] | None = None

    def add(self, plan: PlanRecord) -> None:
        self._write(plan.revision, plan.keys)

    def reserve(self, keys: Iterable[str]) -> None:
        """Claim phases that a run is about to look for, and wait for a removal that is running."""
        with suppress(OSError):  # the trials report a store that fails
            if self._started is None:
                self._started = set()
                with suppress(InputError):  # a damaged claim is written anew
                    if earlier := _read(self.storage, f"{self._folders[0]}/{_STARTED}.json"):
                        self._started = earlier.keys
            if new := set(keys) - self._started:
                self._write(_STARTED, self._started | new)
                self._started |= new
                if self.storage.read(f"locks/{_REMOVAL_LOCK}") is not None:  # S3 locks are slow
                    with removal_lock(self.storage):
                        pass

    def exist(self) -> bool:
        return any(map(self.storage.sizes, self._folders))

    def withdraw(self) -> None:
        for folder in self._folders:
            self.storage.remove_folder(folder)

    def _write(self, name: str, keys: set[str]) -> None:
        claim = Claim(study=self.study, workspace=str(self.workspace.root), keys=keys)
        self.storage.write(f"{self._folders[0]}/{name}.json", claim.model_dump_json().encode())


def _own_folders(storage: Storage, workspace: Workspace) -> list[str]:
    """A store inside a copied workspace was copied too, so the original's claims there are ours."""
    names = [workspace.identity.name]
    if isinstance(storage, Folder) and storage.root.is_relative_to(workspace.root):
        names += workspace.identity.copied_from
    return [f"claims/{slug(name)}" for name in names]


def _read(storage: Storage, path: str) -> Claim | None:
    content = storage.read(path) if path.endswith(".json") else None
    try:
        return Claim.model_validate_json(content) if content else None
    except ValueError:
        raise InputError(
            f"{storage}/{path} is damaged. Run its study again, or remove it."
        ) from None
