"""Which studies use a store's phases. Workspaces that share a store know each other only by this.

A claim is the file `claims/WORKSPACE/STUDY/REVISION.json` in the store.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from pydantic import BaseModel

from eln_study.errors import InputError
from eln_study.workspace.folder import Workspace, slug
from eln_study.workspace.records import PlanRecord
from eln_study.workspace.storage import Storage


class Claim(BaseModel):
    study: str
    workspace: str
    keys: set[str]


def announce(plan: PlanRecord, workspace: Workspace, storage: Storage) -> None:
    """From now on, deleting another study spares this one's phases."""
    workspace.save_plan(plan)
    with suppress(OSError):  # the trials report a store that fails
        Claims(storage, workspace, plan.study).add(plan)


class Claims:
    """As one study sees them."""

    def __init__(self, storage: Storage, workspace: Workspace, study: str) -> None:
        self.storage, self.workspace = storage, workspace
        self._folder = f"claims/{workspace.identity}/{slug(study)}"

    def add(self, plan: PlanRecord) -> None:
        claim = Claim(study=plan.study, workspace=str(self.workspace.root), keys=plan.keys)
        self.storage.write(f"{self._folder}/{plan.revision}.json", claim.model_dump_json().encode())

    def exist(self) -> bool:
        return bool(self.storage.sizes(self._folder))

    def withdraw(self) -> None:
        self.storage.remove_folder(self._folder)

    def of_other_workspaces(self) -> Iterator[Claim]:
        for path in self.storage.sizes("claims"):
            foreign = path.split("/")[1] != self.workspace.identity and path.endswith(".json")
            if foreign and (content := self.storage.read(path)):
                try:
                    yield Claim.model_validate_json(content)
                except ValueError:
                    raise InputError(
                        f"{self.storage}/{path} is damaged. Run its study again, or remove it."
                    ) from None
