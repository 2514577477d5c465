"""The command `report`."""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option

from eln_study.cli.options import (
    HERE,
    Folder,
    Revision,
    Tracking,
)
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError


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
    margin: Annotated[
        str | None, Option(metavar="GAP", help="The smallest gap that matters, in that score.")
    ] = None,
) -> None:
    """Write a study's report from MLflow, also while it runs; or from the study's folder alone."""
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
    from eln_study.cli.running import show_results
    from eln_study.report import folder as writing

    terminal, connection = Terminal(), results.connection
    folder = writing.folder_of(results, connection.workspace) if connection else results.folder
    if folder is None:
        raise InputError(f"{study} holds too little for a report. Give the study's folder.")
    for text in results.afterwards:
        terminal.notice(text)
    if results.afterwards:
        page = writing.write_other_score(results, folder)
    elif connection:
        page = writing.write_folder(results, connection.workspace, terminal.notice)
    else:
        page = writing.rebuild(results, terminal.notice)
        if test:
            writing.note_test(folder, results.test_asked, shown=True)
    show_results(terminal, results, page)
