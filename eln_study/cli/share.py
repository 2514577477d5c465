"""`eln-study share`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eln_study.cli.options import HERE, Folder, Revision, Tracking
from eln_study.cli.terminal import Terminal


def share(
    study: Annotated[str, Argument(help="A study's name, file or folder.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to send.")],
    with_images: Annotated[
        bool, Option("--with-images", help="Include the sample images, which show your data.")
    ] = False,
    revision: Revision = None,
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
) -> None:
    """Write a study's folder without images, names of data files, absolute paths or secrets."""
    from eln_study.api import load_study
    from eln_study.report.share import write_shared

    results = load_study(study, workspace=workspace, tracking_uri=tracking_uri, revision=revision)
    terminal = Terminal()
    write_shared(results, out, terminal.notice, with_images=with_images)
    terminal.say(f"Written to {out}, {'with' if with_images else 'without'} sample images.")
