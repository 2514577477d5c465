"""The commands `export` and `predict`."""

from __future__ import annotations

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from eln_study.cli.options import (
    HERE,
    Folder,
    Force,
    Revision,
    Storage,
    Tracking,
    connect,
    open_store,
)
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError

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
    connection = connect(workspace, tracking_uri)
    from eln_study.cli import models

    results, position = models.find_trial(connection, study_name(study), arm, replicate, revision)
    store = open_store(workspace, storage)
    if kind is Format.onnx:
        models.export_onnx(results, position, store, out, force, Terminal(), sides)
    else:
        models.export(results, position, store, out, force, Terminal())


def _sides(size: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,5})x([0-9]{1,5})", size)
    if not match or any(int(side) not in _SIDES for side in match.groups()):
        raise InputError(
            f"--size '{size}' should be a height and a width from {_SIDES[0]} to {_SIDES[-1]}, "
            "as in 480x640."
        )
    return int(match[1]), int(match[2])


def predict(
    model: Annotated[
        Path, Argument(exists=True, help="What `export` wrote: the folder or the file.")
    ],
    images: Annotated[list[str], Argument(help="Files, folders or globs.")],
    out: Annotated[Path, Option(metavar="DIR", help="Gets masks/ and overlays/.")] = Path(
        "predictions"
    ),
    force: Force = False,
) -> None:
    """Write a palette mask and an overlay for each image, at its own size."""
    from eln_study.cli import models

    raise typer.Exit(models.predict(model, images, out, force, Terminal()))
