"""What it takes to run a revision of a study again, as the workspace keeps it."""

from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from eln_study.workspace.records import PlanRecord
from eln_study.workspace.storage import write_atomically
from eln_study.workspace.workspace import Workspace

STUDY_FILE = "study.yaml"
INPUTS = "inputs"
"""In a study's folder: every path of the study file points here."""
YOURS = "PATH/TO"
"""Stands for where the reader has a file that the folder lacks."""


class Rerun(BaseModel):
    arguments: list[str] = Field(default_factory=list)
    """For `eln-study run`, after the study file."""
    links: list[str] = Field(default_factory=list)
    """What has to be put into `INPUTS`, because arms vary it and so `--set` cannot give it."""
    notes: list[str] = Field(default_factory=list)
    """What else the folder lacks, or holds although it looks private."""


class RerunFiles(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    files: dict[str, bytes]
    """The study file, the recipe, the user's modules and small inputs, by their relative paths."""
    rerun: Rerun | None = None


def save_rerun_files(workspace: Workspace, plan: PlanRecord, sources: RerunFiles) -> None:
    write_atomically(_path(workspace, plan), sources.model_dump_json().encode())


def load_rerun_files(workspace: Workspace, plan: PlanRecord) -> RerunFiles | None:
    """`None` if an earlier release or another workspace ran that revision."""
    with suppress(OSError, ValueError):
        return RerunFiles.model_validate_json(_path(workspace, plan).read_bytes())
    return None


def _path(workspace: Workspace, plan: PlanRecord) -> Path:
    return workspace.records_folder(plan.study) / "sources" / f"{plan.revision}.json"
