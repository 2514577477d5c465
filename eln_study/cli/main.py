"""The commands and their options."""

from __future__ import annotations

import errno
import gc
import shutil
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from eln_study.cli import exporting, reporting, table
from eln_study.cli.options import (
    HERE,
    Folder,
    Recipe,
    Revision,
    Sets,
    Storage,
    Tracking,
    connect,
    open_store,
)
from eln_study.cli.terminal import Terminal, json_channel, outlive_readers
from eln_study.config.recipe import FOLDER, shipped_folder
from eln_study.errors import InputError, redact
from eln_study.version import __version__

EXIT_BAD_INPUT = 2
_PLAIN = {"add_completion": False, "pretty_exceptions_enable": False, "rich_markup_mode": None}
app = typer.Typer(no_args_is_help=True, **_PLAIN)  # type: ignore[arg-type]


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Hyperparameter and ablation studies of ELN, semi-supervised semantic segmentation."""


@app.command()
def run(
    studies: Annotated[
        list[Path], Argument(metavar="STUDY.yaml...", help="Files, or names of shipped studies.")
    ],
    recipe: Recipe = None,
    assignments: Sets = None,
    replicates: Annotated[
        int | None, Option(metavar="N", help="A fixed number for each arm.")
    ] = None,
    metric: Annotated[
        str | None, Option(metavar="SCORE", help="Judge this score, such as dice or test_miou.")
    ] = None,
    margin: Annotated[
        str | None, Option(metavar="GAP", help="The smallest gap that matters, in that score.")
    ] = None,
    arms: Annotated[
        list[str] | None,
        Option("--arm", metavar="NAME", help="Run only this arm and its baseline. Repeatable."),
    ] = None,
    time_limit: Annotated[
        str | None, Option(metavar="TIME", help="Start nothing new after this long, such as 12h.")
    ] = None,
    rescore: Annotated[
        bool, Option("--rescore", help="Add per-image counts to an earlier release's trials.")
    ] = False,
    workspace: Folder = HERE,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the trials and their price; train nothing.")
    ] = False,
    json: Annotated[
        bool, Option("--json", help="Write one JSON object to standard output.")
    ] = False,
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
    from eln_study.api import make_plans
    from eln_study.study.where import Where
    from eln_study.workspace.workspace import Workspace

    terminal = Terminal(json=json)
    where = Where(Workspace(workspace), tracking_uri, storage, address, parallel)
    with json_channel(json) as channel:
        with terminal.counting("Checking files") as on_scan:
            plans = make_plans(
                studies,
                recipe,
                assignments,
                replicates,
                on_scan,
                where,
                metric,
                margin,
                arms=arms or (),
                time_limit=time_limit,
                rescore=rescore,
            )
        own = {plan: terminal.about(plan.study.name) if plans[1:] else terminal for plan in plans}
        for plan in plans:
            for notice in plan.notices:
                own[plan].notice(notice)
        if dry_run:
            from eln_study.cli.dry_run import dry_run as command
        else:
            from eln_study.cli.running import run as command
        status = command(own, where, terminal, channel)
    raise typer.Exit(status)


app.command()(reporting.report)
app.command()(table.table)
app.command()(table.paper)


@app.command()
def ui(
    study: Annotated[str | None, Argument(help="Link to this study only.")] = None,
    workspace: Folder = HERE,
    port: Annotated[
        int | None, Option(min=0, max=65535, help="Default: 5000, or a free one.")
    ] = None,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Listen here. In a container, give 0.0.0.0.")
    ] = "127.0.0.1",
) -> None:
    """Start the MLflow UI, and print a link to each study's runs."""
    from eln_study.api import study_name
    from eln_study.cli.ui import serve

    serve(connect(workspace, None), study and study_name(study), host, port, Terminal())


@app.command()
def status(
    workspace: Folder = HERE, tracking_uri: Tracking = None, storage: Storage = None
) -> None:
    """Show each study's trials by state, and disk use."""
    from eln_study.cli import tidying
    from eln_study.workspace.mlflow_client import say_if_ignored
    from eln_study.workspace.workspace import Workspace

    if not tracking_uri and workspace.is_dir() and not Workspace(workspace).database.exists():
        say_if_ignored(Workspace(workspace), Terminal().notice)
        Terminal().say(f"{workspace.resolve()} holds no studies.")
        return
    tidying.status(connect(workspace, tracking_uri), open_store(workspace, storage), Terminal())


@app.command()
def logs(
    study: Annotated[str, Argument(help="A study's name or file.")],
    arm: Annotated[str | None, Option(help="Default: every arm.")] = None,
    replicate: Annotated[int | None, Option(help="Default: every replicate.")] = None,
    revision: Revision = None,
    workspace: Folder = HERE,
    tracking_uri: Tracking = None,
) -> None:
    """Show what a study's trials have printed, with their warnings and tracebacks."""
    from eln_study.api import study_name
    from eln_study.cli.logs import show
    from eln_study.workspace.workspace import Workspace

    show(study_name(study), arm, replicate, revision, Workspace(workspace), tracking_uri)


@app.command()
def clean(
    workspace: Folder = HERE,
    everything: Annotated[
        bool, Option("--all", help="Also what only resuming or growing would use.")
    ] = False,
    yes: Annotated[bool, Option("--yes", "-y", help="Do not ask.")] = False,
    tracking_uri: Tracking = None,
    storage: Storage = None,
) -> None:
    """List the checkpoints that no result needs, then remove them."""
    from eln_study.cli import tidying

    connection, store = connect(workspace, tracking_uri), open_store(workspace, storage)
    tidying.clean(connection, store, Terminal(), everything=everything, yes=yes)


@app.command()
def delete(
    study: Annotated[str, Argument(help="A study's name or file.")],
    workspace: Folder = HERE,
    yes: Annotated[bool, Option("--yes", "-y", help="Do not ask.")] = False,
    tracking_uri: Tracking = None,
    storage: Storage = None,
) -> None:
    """List all that only this study uses, then remove it. Shared phases stay."""
    from eln_study.api import study_name
    from eln_study.cli import deleting

    connection, store = connect(workspace, tracking_uri), open_store(workspace, storage)
    name, named = study_name(study), storage is not None
    raise typer.Exit(deleting.delete(connection, store, name, Terminal(), yes=yes, named=named))


@app.command("check-data")
def check_data(
    recipe: Annotated[
        str, Option(metavar="NAME|FILE", help="A shipped recipe or a file.")
    ] = "demo",
    assignments: Sets = None,
    workspace: Folder = HERE,
    json: Annotated[
        bool, Option("--json", help="Write one JSON object to standard output.")
    ] = False,
) -> None:
    """Check a data set as a run would. Shows how it is read, class shares and overlays."""
    from eln_study.cli import check_data as data_check
    from eln_study.config.overrides import layer, parse_assignments
    from eln_study.config.recipe import load_recipe
    from eln_study.config.yaml_file import from_python
    from eln_study.workspace.workspace import Workspace

    overrides = layer(
        load_recipe(from_python(recipe, "--recipe")).overrides, parse_assignments(assignments or ())
    )
    sheet = Workspace(workspace).runs / "overlays.png"
    with json_channel(json) as channel:
        data_check.check_data(overrides, sheet, Terminal(json=json), channel)


@app.command()
def init(folder: Annotated[Path, Argument(help="Where search_spaces/ goes.")] = HERE) -> None:
    """Write the shipped studies into search_spaces/. Files that exist are left alone."""
    terminal, target = Terminal(), folder / FOLDER
    target.mkdir(parents=True, exist_ok=True)
    for source in sorted(p for p in shipped_folder().iterdir() if p.suffix in (".yaml", ".json")):
        if (target / source.name).exists():
            terminal.say(f"kept   {target / source.name}")
        else:
            terminal.say(f"wrote  {shutil.copyfile(source, target / source.name)}")
    terminal.say(f"Next: eln-study run {target / 'aux_decoders.yaml'}")


app.command()(exporting.export)
app.command()(exporting.predict)


def main(commands: typer.Typer = app, name: str = "eln-study") -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Collecting among the libraries' many objects costs seconds, both in imports and at exit.
    gc.set_threshold(100_000)
    outlive_readers()
    try:
        commands(prog_name=name)
    except InputError as error:
        print(f"Error: {redact(error)}", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full. Free some space, then run again." if full else redact(error)
        print(f"Error: {cause}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()


def run_alone() -> None:
    single = typer.Typer(**_PLAIN)  # type: ignore[arg-type]
    single.command(no_args_is_help=True)(run)
    main(single, "python -m eln_study.run")
