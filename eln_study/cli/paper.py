"""The commands that make parts of a paper: `table`, `figure` and `paper`."""

import importlib
import zlib
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

import eln_study
from eln_study.api import load_study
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
from eln_study.config.recipe import shipped_folder
from eln_study.errors import InputError
from eln_study.report.results_csv import read_results_csv
from eln_study.report.tables.ablation import Options, study_table
from eln_study.workspace.storage import write_atomically

_KINDS = (".pdf", ".png", ".svg")
_DPI = 300


class Format(StrEnum):
    markdown = "markdown"
    latex = "latex"
    csv = "csv"


class Bold(StrEnum):
    ties = "ties"
    best = "best"
    none = "none"


def table(
    studies: Annotated[
        list[str],
        Argument(metavar="STUDY...", help="A study's name, file or folder, or its results.csv."),
    ],
    columns: Annotated[
        list[str] | None,
        Option(metavar="KEY", help="A setting, or data, study or class. Repeatable."),
    ] = None,
    ticks: Annotated[
        bool, Option("--ticks", help="Show each row's components, with check marks.")
    ] = False,
    form: Annotated[Format, Option("--format", case_sensitive=False)] = Format.markdown,
    metric: Annotated[
        str | None, Option(metavar="SCORE", help="Show this score, such as dice or test_miou.")
    ] = None,
    arms: Arms = None,
    names: Names = None,
    reported: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Published scores, to show above yours.")
    ] = None,
    caption: Annotated[
        str | None, Option(metavar="TEXT", help="Default: the study's description.")
    ] = None,
    label: Annotated[
        str | None, Option(metavar="NAME", help="For LaTeX. Default: tab:STUDY.")
    ] = None,
    digits: Annotated[
        int | None, Option(min=0, max=8, metavar="N", help="After the decimal point.")
    ] = None,
    no_sd: Annotated[bool, Option("--no-sd", help="Show the means alone.")] = False,
    bold: Annotated[
        Bold, Option(help="best: the best mean. ties: also all that tests cannot tell from it.")
    ] = Bold.ties,
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
    revision: Revision = None,
) -> None:
    """Print a table for a paper, from one study or several. It trains nothing."""
    load = partial(load_study, workspace=workspace, tracking_uri=tracking_uri, revision=revision)
    given = {
        study: read_results_csv(study) if study.lower().endswith(".csv") else load(study)
        for study in studies
    }
    by_name = {results.plan.study: results for results in given.values()}
    options = Options(
        columns or (),
        ticks,
        metric,
        arms or (),
        names or (),
        reported,
        caption,
        label,
        digits,
        not no_sd,
        bold,
    )
    built = study_table(
        by_name if len(by_name) == len(given) else given, options, Terminal().notice
    )
    for study, results in given.items():
        on_test = metric in ("test_miou", "test_dice") and results.plan.metric in ("miou", "dice")
        if on_test and not study.lower().endswith(".csv"):
            load(study, test=True)  # later reports say when the test split was first seen
    echo(getattr(built, form)().encode(), nl=False)  # UTF-8, whatever the locale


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
    from eln_study.report import draw_figure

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


def paper(
    folders: Annotated[
        list[Path] | None,
        Argument(metavar="[FOLDER]...", help="Studies' folders, in place of the workspace."),
    ] = None,
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
    recipe: Annotated[
        str | None,
        Option(metavar="NAME", help="Use the runs on this recipe. Default: each study's latest."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Default: paper/ in the workspace.")
    ] = None,
) -> None:
    """Write the ELN paper's tables, figures and claims from stored runs. It trains nothing."""
    # Like the shipped studies, `analysis/` is inside the package in a wheel, and else beside it.
    eln_study.__path__.append(str(shipped_folder().parent))
    analysis = importlib.import_module("eln_study.analysis.paper")
    Terminal().say(analysis.paper(folders or (), workspace, tracking_uri, recipe, out))
