"""`eln-study export`."""

from __future__ import annotations

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from eln_study.cli.options import (
    HERE,
    Folder,
    Force,
    Revision,
    Storage,
    Tracking,
    mirror_of,
    open_workspace,
)
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError, redact

if TYPE_CHECKING:
    from eln_study.export.student import Student
    from eln_study.workspace.mlflow_client import Connection

_SIDES = range(16, 16385)


class Format(StrEnum):
    safetensors = "safetensors"
    onnx = "onnx"


def export(
    study: Annotated[str, Argument(help="A study's name or file, or an MLflow run id.")],
    arm: Annotated[
        str | None, Option(help="Default: the one with the best mean, oracles aside.")
    ] = None,
    replicate: Annotated[int | None, Option(help="Default: the first that finished.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: under exports/.")] = None,
    force: Force = False,
    revision: Revision = None,
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
    storage: Storage = None,
    kind: Annotated[Format, Option("--format", help="onnx runs without PyTorch.")] = (
        Format.safetensors
    ),
    size: Annotated[
        str | None,
        Option(metavar="HxW", help="Of the images that an ONNX model takes. Default: the study's."),
    ] = None,
) -> None:
    """Write a trial's student as safetensors and as an MLflow model, or as ONNX."""
    from eln_study.api import study_name

    if size is not None and kind is not Format.onnx:
        raise InputError("--size is for --format onnx. The default format takes any size.")
    sides = None if size is None else _sides(size)
    records, store = open_workspace(workspace, tracking_uri, storage)
    from eln_study.export import model, onnx
    from eln_study.export.student import Student
    from eln_study.export.trial import find_trial, has_stored_scores
    from eln_study.workspace.workspace import slug

    terminal = Terminal()
    results, trial = find_trial(
        records, study_name(study), arm, replicate, revision, terminal.notice
    )
    out = out or Path("exports", slug(results.plan.study), f"{slug(trial.arm)}-r{trial.replicate}")
    names = [onnx.FILE_NAME] if kind is Format.onnx else [model.FILE_NAME, "mlflow"]
    for name in names:
        if (out / name).exists() and not force:
            raise InputError(f"{out / name} exists. Choose another --out, or add --force.")
    if kind is Format.onnx:
        onnx.require_libraries()
    student = Student.of(results, trial, store)
    sound = has_stored_scores(records, results.plan, trial, store)
    if not sound:
        terminal.notice(
            "The recorded scores of this trial are those of another training, or the result.json "
            f"in {store.storage}/phases/{trial.keys[-1]} is damaged. So no score is shown and the "
            "model is not logged. Run the study again to bring them up to date."
        )
    name = f"{results.label(trial.arm)} / r{trial.replicate}"
    terminal.say(f"{name}, mIoU {trial.scores['miou']:.2f}" if sound else name)
    if kind is Format.onnx:
        _write_onnx(student, out / onnx.FILE_NAME, sides, terminal)
        return
    connection = mirror_of(records.workspace, tracking_uri) if sound else None
    if not (connection or records.workspace.writable):
        terminal.notice("The workspace is read-only, so the model is not logged in MLflow.")
    _write_model(student.trimmed(terminal.notice), out, connection, trial.run_id, terminal)


def _write_model(
    student: Student,
    out: Path,
    connection: Connection | None,
    run_id: str | None,
    terminal: Terminal,
) -> None:
    from eln_study.export.flavor import mlflow_files
    from eln_study.export.model import FILE_NAME
    from eln_study.workspace.own_files import OwnFiles

    files, own = student.files(), OwnFiles(out, ".export.sha256")
    flavor = mlflow_files(files)
    files |= {f"mlflow/{name}": content for name, content in flavor.items()}
    # --force also replaces a model that is damaged, or that an earlier release wrote.
    model = (FILE_NAME, "mlflow/") if (out / "mlflow/data" / FILE_NAME).exists() else FILE_NAME
    own.refuse([name for name in own.in_the_way(files) if not name.startswith(model)])
    own.write(files, force=True)
    terminal.say(f"Weights:       {out / FILE_NAME}")
    terminal.say(f"MLflow model:  {out / 'mlflow'}")
    if connection and student.holds_secret:
        terminal.notice("The model is not logged in MLflow, since it holds a secret.")
    elif (
        connection
        and run_id
        and connection.has_run(run_id)
        and connection.artifacts.put(run_id, {f"student/{k}": one for k, one in flavor.items()})
    ):
        terminal.say(f"Logged as:     runs:/{run_id}/student in {redact(connection.uri)}")


def _write_onnx(
    student: Student, path: Path, size: tuple[int, int] | None, terminal: Terminal
) -> None:
    from eln_study.export import onnx
    from eln_study.workspace.storage import write_atomically

    terminal.errors.print("Converting to ONNX, and checking the result ...")
    predictor = student.trimmed(lambda _: None).predictor()  # the file holds no code or options
    exported = onnx.to_onnx(predictor, onnx.own_images(student.settings), size)
    write_atomically(path, exported.content)
    takes = "{}x{} (height x width)".format(*exported.size) if exported.size else "any size"
    terminal.say(f"ONNX model:  {path}")
    terminal.say(f"Takes:       RGB bytes, {takes}")
    terminal.say(
        f"Checked:     {exported.agreement:.3%} of pixels as in PyTorch, on {exported.checked_on}"
    )
    for notice in exported.notices:
        terminal.notice(notice)


def _sides(size: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,5})x([0-9]{1,5})", size)
    if not match or any(int(side) not in _SIDES for side in match.groups()):
        raise InputError(
            f"--size '{size}' should be a height and a width from {_SIDES[0]} to {_SIDES[-1]}, "
            "as in 480x640."
        )
    return int(match[1]), int(match[2])
