"""`eln-study try`."""

from __future__ import annotations

import bdb
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from eln_study.cli.options import HERE, Folder, Recipe, Sets, Storage
from eln_study.cli.terminal import Terminal
from eln_study.config.arms import Arm, arms_to_tune, expand, make_arm, selected
from eln_study.config.overrides import layer, parse_assignments
from eln_study.config.recipe import DEFAULT_RECIPE, find_study, load_recipe
from eln_study.config.study_file import read_study
from eln_study.config.yaml_file import from_python
from eln_study.errors import InputError
from eln_study.plugins.loader import names_own_class
from eln_study.study.trial import TrialBuilder
from eln_study.workspace.store import open_store
from eln_study.workspace.workspace import Workspace

if TYPE_CHECKING:
    from eln_study.study.try_arm import Step


def try_arm(
    study: Annotated[
        Path | None, Argument(metavar="[STUDY.yaml]", help="Default: the recipe alone.")
    ] = None,
    recipe: Recipe = None,
    assignments: Sets = None,
    arm: Annotated[
        str | None, Option(metavar="NAME", help="Default: the first with a class of your own.")
    ] = None,
    steps: Annotated[int, Option(min=1, metavar="N", help="For each phase that runs.")] = 3,
    workspace: Folder = HERE,
    storage: Storage = None,
) -> None:
    """Run a few steps of one arm in this process, to debug your class. It stores nothing."""
    terminal = Terminal()
    chosen = _choose_arm(study, recipe, assignments or [], arm)
    store = open_store(Workspace(workspace), storage)
    with terminal.counting("Checking files") as on_scan:
        trial = TrialBuilder(on_scan, store=store, debugging=True).build(chosen, replicate=0)
    for notice in trial.notices:
        terminal.notice(notice)
    terminal.say(f"Trying '{chosen.name}' on replicate 0.", "bold")

    from eln_study.study.try_arm import try_trial

    try:
        for step in try_trial(trial, store, steps, terminal.say):
            _show(step, terminal)
    except InputError:
        raise
    except bdb.BdbQuit:
        raise typer.Exit from None
    except Exception:  # the user's own, which must keep its traceback whatever its kind
        traceback.print_exc()
        raise typer.Exit(1) from None


def _choose_arm(
    path: Path | None, recipe: str | None, assignments: list[str], name: str | None
) -> Arm:
    given = parse_assignments(assignments)
    if path is None:
        if name is not None:
            raise InputError("--arm chooses among a study's arms. Give the study too.")
        loaded = load_recipe(from_python(recipe or DEFAULT_RECIPE, "--recipe"))
        return make_arm(loaded.name, layer(loaded.overrides, given), {})
    study = read_study(find_study(path), recipe, only=[name] if name else [])
    base = layer(study.recipe.overrides, study.overrides, given)
    if study.search and not study.arms:
        return make_arm("defaults", base, {})
    arms = (arms_to_tune if study.search else expand)(study, base)
    if name:
        arms = [arm for arm in selected(study, arms) if name in (arm.name, arm.group)]
    return next((arm for arm in arms if names_own_class(arm.settings)), arms[0])


def _show(step: Step, terminal: Terminal) -> None:
    terminal.say(f"\n{step.phase}, step {step.number}", "bold")
    width = max(map(len, step.values), default=0)
    for name in sorted(step.values, key=lambda name: name not in step.gradient_norms):
        line = f"  {name:{width}}  {step.values[name]:10.4g}"
        if name in step.gradient_norms:
            line += f"   gradient norm {step.gradient_norms[name]:.4g}"
        terminal.say(line)
