"""The commands `report` and `paper`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.text import Text
from typer import Argument, Option

from eln_study.cli.options import (
    HERE,
    Folder,
    Margin,
    Revision,
    Tracking,
    mirror_of,
)
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError

if TYPE_CHECKING:
    from eln_study.report.results import Results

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
    from eln_study.api import load_study

    results = load_study(
        study,
        workspace=workspace,
        tracking_uri=tracking_uri,
        revision=revision,
        test=test,
        metric=metric,
        margin=margin,
    )
    from eln_study.report import folder as writing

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


def show_results(
    terminal: Terminal, results: Results, report: Path | None, links: Sequence[str]
) -> None:
    from eln_study.report.tables.verdicts import answer_tables, points_table
    from eln_study.report.text.answer import answer
    from eln_study.report.text.warnings import warnings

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
