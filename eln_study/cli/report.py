"""The commands that write a study's folder: `report` and `share`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from rich.text import Text
from typer import Argument, Option

from eln_study.api import load_study
from eln_study.cli.options import HERE, Folder, Margin, Revision, Tracking, mirror_of
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError
from eln_study.report import folder as writing
from eln_study.report.results import Results
from eln_study.report.share import write_shared
from eln_study.report.tables.verdicts import answer_tables, points_table
from eln_study.report.text.answer import answer
from eln_study.report.text.warnings import warnings

_MOST_ROWS, _MOST_POINTS = 60, 5


def report(
    study: Annotated[str, Argument(help="A study's name, file or folder.")],
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
    revision: Revision = None,
    test: Annotated[
        bool, Option("--test", help="Judge on the test split too. The report records this.")
    ] = False,
    metric: Annotated[
        str | None,
        Option(metavar="SCORE", help="Show this score, in a report beside the study's own."),
    ] = None,
    margin: Margin = None,
) -> None:
    """Write a study's report from the workspace, also while it runs; or from its folder alone."""
    results = load_study(
        study,
        workspace=workspace,
        tracking_uri=tracking_uri,
        revision=revision,
        test=test,
        metric=metric,
        margin=margin,
    )

    terminal, folder, links = Terminal(), results.folder, []
    if folder is None:
        raise InputError(f"{study} holds too little for a report. Give the study's folder.")
    for text in results.afterwards:
        terminal.notice(text)
    if results.afterwards:
        page = writing.write_other_score(results, folder, terminal.notice)
    elif results.workspace:
        page = writing.write_folder(results, terminal.notice)
        plan, connection = results.plan, mirror_of(results.workspace, tracking_uri)
        if connection:
            links = connection.log_report(plan.study, plan.revision, page, latest=results.latest)
    else:
        page = writing.rebuild(results, terminal.notice)
        if test:
            writing.note_test(folder, results.test_asked, shown=True)
    show_results(terminal, results, page, links)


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
    results = load_study(study, workspace=workspace, tracking_uri=tracking_uri, revision=revision)
    terminal = Terminal()
    write_shared(results, out, terminal.notice, with_images=with_images)
    terminal.say(f"Written to {out}, {'with' if with_images else 'without'} sample images.")


def show_results(
    terminal: Terminal, results: Results, report: Path | None, links: Sequence[str]
) -> None:
    terminal.say()
    terminal.out.print(Text(terminal.prefix + answer(results), "bold"))
    if points := points_table(results):
        terminal.table(points, _MOST_POINTS)
    for table in answer_tables(results):
        terminal.table(table, _MOST_ROWS)
    terminal.say()
    for warning in warnings(results):
        terminal.notice(warning, "Warning")
    if report:
        terminal.say(f"Report:   {report}")
        terminal.say(f"Trials:   {report.with_name('results.csv')}")
    for number, line in enumerate(links):
        terminal.say(f"{'' if number else 'MLflow:':10}{line}")
