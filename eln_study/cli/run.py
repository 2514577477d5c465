"""`eln-study run`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from eln_study.cli.dry_run import show_price
from eln_study.cli.options import HERE, Folder, Json, Margin, Recipe, Sets, Storage, Tracking
from eln_study.cli.progress import Progress
from eln_study.cli.report import show_results
from eln_study.cli.terminal import Terminal, duration, json_channel
from eln_study.report.json_output import study_as_json
from eln_study.study.options import RunOptions
from eln_study.study.run import run_studies
from eln_study.study.study_run import StudyRun
from eln_study.workspace.workspace import Workspace

EXIT_FAILED, EXIT_INTERRUPTED = 1, 130


def run(
    files: Annotated[
        list[Path], Argument(metavar="STUDY.yaml...", help="Files, or names of shipped studies.")
    ],
    recipe: Recipe = None,
    assignments: Sets = None,
    replicates: Annotated[
        str | None, Option(metavar="N", help="A number for each arm, or '{min: 4, max: 16}'.")
    ] = None,
    metric: Annotated[
        str | None, Option(metavar="SCORE", help="Judge this score, such as dice or test_miou.")
    ] = None,
    margin: Margin = None,
    arms: Annotated[
        list[str] | None,
        Option("--arm", metavar="NAME", help="Run only this arm and its baseline. Repeatable."),
    ] = None,
    time_limit: Annotated[
        str | None, Option(metavar="TIME", help="Start nothing new after this long, such as 12h.")
    ] = None,
    workspace: Folder = HERE,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the trials and their price; train nothing.")
    ] = False,
    as_json: Json = False,
    parallel: Annotated[
        int | None, Option(min=1, metavar="N", help="Trials at a time. Default: all that fit.")
    ] = None,
    address: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Join this Ray cluster.")
    ] = None,
    tracking_uri: Tracking = None,
    storage: Storage = None,
) -> None:
    """Run studies, on one queue. The same command again trains only what is missing."""
    options = RunOptions(
        recipe=recipe,
        set=assignments,
        replicates=replicates,
        metric=metric,
        margin=margin,
        arms=arms or (),
        time_limit=time_limit,
        dry_run=dry_run,
        workspace=Workspace(workspace),
        tracking_uri=tracking_uri,
        storage=storage,
        address=address,
        parallel=parallel,
    )
    progress = Progress(Terminal(json=as_json), several=len(files) > 1)
    with json_channel(as_json) as channel:
        studies = run_studies(files, options, progress)
        figures = show_price(studies, progress.terminal) if dry_run else _show(studies, progress)
        if channel:
            each = [
                _as_object(study, progress.about(study.name), own)
                for study, own in zip(studies, figures, strict=False)
            ]
            whole = {"studies": each, **figures[-1]} if each[1:] else each[0]
            print(json.dumps(whole), file=channel)
    if any(study.interrupted for study in studies):
        raise typer.Exit(EXIT_INTERRUPTED)
    trials = [trial for study in studies for trial in study.trials]
    if not dry_run and any(trial.result.status == "failed" for trial in trials):
        raise typer.Exit(EXIT_FAILED)


def _show(studies: Sequence[StudyRun], progress: Progress) -> list[dict[str, Any]]:
    """Returns what each study trained, and then the total."""
    trained = [(study.steps_trained, study.seconds_trained) for study in studies]
    for study, own in zip(studies, trained, strict=True):
        terminal = progress.about(study.name)
        if study.interrupted:
            terminal.notice("run the same command again to resume.", "Interrupted")
        else:
            show_results(terminal, study.results, study.report, study.links)
            terminal.say(f"Trained:  {_trained(*own)}")
    trained.append((sum(steps for steps, _ in trained), sum(seconds for _, seconds in trained)))
    if len(studies) > 1:
        progress.terminal.say(f"\nIn all:   {_trained(*trained[-1])}")
    return [{"steps_trained": steps, "seconds_trained": seconds} for steps, seconds in trained]


def _trained(steps: int, seconds: float) -> str:
    return f"{steps:,} steps, in {duration(seconds)} of worker time" if steps else "nothing new"


def _as_object(study: StudyRun, terminal: Terminal, figures: dict[str, Any]) -> dict[str, Any]:
    report = study.report and str(study.report)
    return study_as_json(study.results) | {"report": report, **figures, "notices": terminal.notices}
