"""The options that several commands share, and what they open."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from eln_study.cli.terminal import Terminal

if TYPE_CHECKING:
    from eln_study.workspace.mlflow_client import Connection
    from eln_study.workspace.store import PhaseStore

Recipe = Annotated[
    str | None,
    Option(metavar="NAME|FILE", help="demo (default), small, acdc, voc, cityscapes... or a file."),
]
Sets = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting. Repeatable.")
]
Folder = Annotated[Path, Option("--workspace", metavar="DIR", help="Holds mlflow.db and runs/.")]
Tracking = Annotated[
    str | None, Option(metavar="URI", help="An MLflow server, in place of mlflow.db.")
]
Storage = Annotated[
    str | None, Option(metavar="URI", help="A shared folder or s3:// URI for checkpoints.")
]
Revision = Annotated[str | None, Option(help="An older revision, as `status` lists them.")]
Force = Annotated[bool, Option("--force", help="Overwrite existing files.")]
HERE = Path()


def connect(workspace: Path, tracking_uri: str | None) -> Connection:
    from eln_study.workspace.mlflow_client import Connection
    from eln_study.workspace.workspace import Workspace

    return Connection(Workspace(workspace), tracking_uri, notify=Terminal().notice)


def open_store(workspace: Path, storage: str | None) -> PhaseStore:
    from eln_study.study.where import Where
    from eln_study.workspace.store_users import inherit_claims
    from eln_study.workspace.workspace import Workspace

    where = Where(Workspace(workspace), storage=storage)
    store = where.store()
    if where.workspace.exists and where.workspace.writable:
        inherit_claims(store.storage, where.workspace)
    return store
