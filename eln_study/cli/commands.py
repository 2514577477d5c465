"""The commands and their options."""

import shutil
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from eln_study.cli import check_data as data_check
from eln_study.cli.export import export
from eln_study.cli.options import HERE, Folder, Json, Sets
from eln_study.cli.paper import figure, paper, table
from eln_study.cli.predict import predict
from eln_study.cli.report import report, share
from eln_study.cli.run import run
from eln_study.cli.terminal import Terminal, json_channel, outlive_readers
from eln_study.cli.try_arm import try_arm
from eln_study.cli.ui import ui
from eln_study.cli.workspace import clean, delete, logs, status
from eln_study.config.overrides import layer, parse_assignments
from eln_study.config.recipe import FOLDER, load_recipe, shipped_folder
from eln_study.config.yaml_file import from_python
from eln_study.version import __version__
from eln_study.workspace.workspace import Workspace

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


for command in (run, report, table, figure, paper, share, ui, status, logs, clean, delete):
    app.command()(command)
app.command("try")(try_arm)


@app.command("check-data")
def check_data(
    recipe: Annotated[
        str, Option(metavar="NAME|FILE", help="A shipped recipe or a file.")
    ] = "demo",
    assignments: Sets = None,
    workspace: Folder = HERE,
    json: Json = False,
) -> None:
    """Check a data set as a run would. Shows how it is read, class shares and overlays."""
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


app.command()(export)
app.command()(predict)


def invoke(*, only_run: bool) -> None:
    outlive_readers()
    if only_run:
        single = typer.Typer(**_PLAIN)  # type: ignore[arg-type]
        single.command(no_args_is_help=True)(run)
        single(prog_name="python -m eln_study.run")
    else:
        app(prog_name="eln-study")
