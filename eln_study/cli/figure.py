"""The command `figure`."""

import zlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eln_study.cli.options import (
    HERE,
    Arms,
    Folder,
    Names,
    Revision,
    Storage,
    Tracking,
    open_workspace,
)
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError

_KINDS = (".pdf", ".png", ".svg")
_DPI = 300


def figure(
    study: Annotated[str, Argument(help="A study's name, file or folder.")],
    name: Annotated[
        str, Argument(metavar="FIGURE", help="Such as predictions, curves or differences.")
    ],
    arms: Arms = None,
    images: Annotated[
        list[str] | None,
        Option("--image", metavar="ID", help="For predictions: a validation or test image."),
    ] = None,
    names: Names = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .pdf, .png or .svg. Default: FIGURE.pdf.")
    ] = None,
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
    revision: Revision = None,
    storage: Storage = None,
) -> None:
    """Draw one of a report's figures for a paper, for the arms that you choose."""
    from eln_study.api import load_study
    from eln_study.report import draw_figure
    from eln_study.workspace.storage import write_atomically

    name = name.removesuffix(".pdf")
    out = out or Path(f"{name}.pdf")
    if out.suffix.lower() not in _KINDS:
        raise InputError(f"--out {out} should end in {' or '.join(_KINDS)}.")
    # A manuscript holds the marks of its figures too, so each is for one file name.
    mark = f"eln-study figure {zlib.crc32(bytes(Path(out.name))):08x}"
    if out.exists() and not (out.is_file() and mark.encode() in out.read_bytes()):
        raise InputError(f"{out} exists, and this command did not write it. Give another --out.")
    if images and name != "predictions":
        raise InputError("--image is for the figure 'predictions'.")
    results = load_study(study, workspace=workspace, tracking_uri=tracking_uri, revision=revision)
    pictures = None
    if images:
        if results.workspace is None:
            raise InputError(
                "--image needs the data and the trained models, which a study's folder lacks. "
                "Give the study's name, and its --workspace."
            )
        from eln_study.export.samples import ChosenImages

        store = open_workspace(workspace, tracking_uri, storage)[1]
        pictures = ChosenImages(results, store, images).pictures
    plot = draw_figure(results, name, arms=arms or (), names=names or (), pictures=pictures)
    write_atomically(out, plot.render(out.suffix[1:].lower(), _DPI, mark))
    Terminal().say(f"Written to {out}. {plot.title}: {plot.caption}")
