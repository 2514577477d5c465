"""The options that several commands share, and what they open."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eln_study.cli.terminal import Terminal
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.records import Records
from eln_study.workspace.store import PhaseStore, open_store
from eln_study.workspace.store_users import inherit_claims
from eln_study.workspace.upgrade import open_records
from eln_study.workspace.workspace import Workspace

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
Force = Annotated[bool, Option("--force", help="Replace what this command wrote before.")]
Study = Annotated[str, Argument(help="A study's name or file.")]
Json = Annotated[bool, Option("--json", help="Write one JSON object to standard output.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask.")]
Margin = Annotated[
    str | None, Option(metavar="GAP", help="The smallest gap that matters, in that score.")
]
Arms = Annotated[
    list[str] | None,
    Option("--arm", metavar="NAME", help="Show only these arms, in this order. Repeatable."),
]
Names = Annotated[
    list[str] | None,
    Option("--name", metavar="OLD=NEW", help="Rename an arm, class or heading. Repeatable."),
]
HERE = Path()


def open_workspace(
    folder: Path, tracking_uri: str | None, storage: str | None
) -> tuple[Records, PhaseStore]:
    workspace = Workspace(folder)
    records = open_records(workspace, tracking_uri, Terminal().notice)
    store = open_store(workspace, storage)
    if workspace.exists and workspace.writable:
        with workspace.setting_up():  # it may have been moved or copied
            inherit_claims(store.storage, workspace)
    return records, store


def mirror_of(workspace: Workspace, tracking_uri: str | None) -> Connection | None:
    """Its MLflow, if it has one that can be written to."""
    if tracking_uri or (workspace.database.exists() and workspace.writable):
        return Connection(workspace, tracking_uri, notify=Terminal().notice)
    return None
