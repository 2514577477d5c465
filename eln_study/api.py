"""Running studies and reading their results, for Python and for the command line."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eln_study.config.document import from_python, read_document
from eln_study.config.overrides import flatten, parse_assignments
from eln_study.config.study_file import read_study
from eln_study.errors import InputError
from eln_study.study.where import Where
from eln_study.workspace.connection import Connection
from eln_study.workspace.folder import Workspace
from eln_study.workspace.secrets import first_line

if TYPE_CHECKING:
    import pandas as pd

    from eln_study.data.scan import OnScan
    from eln_study.report.results import Results
    from eln_study.study.planning.plan import Plan
    from eln_study.study.running.dispatch import Dispatcher

Given = Mapping[str, Any] | Sequence[str] | None
_log = logging.getLogger("eln_study")


@dataclass
class Ended:
    results: Results
    report: Path | None


def run_study(
    path: str | Path,
    *,
    recipe: str | Path | None = None,
    set: Given = None,
    replicates: int | None = None,
    workspace: str | Path = ".",
    dry_run: bool = False,
    address: str | None = None,
    tracking_uri: str | None = None,
    storage: str | None = None,
    parallel: int | None = None,
) -> pd.DataFrame:
    """Run a study, and return one row a trial. The arguments are those of `eln-study run`.

    `set` is a mapping such as `{"tau": 0.2}`, or a list of `KEY=VALUE`. The frame's `attrs` hold
    `report` and `steps_trained`, or after a dry run `steps_planned`. Bad input raises `InputError`
    before any training. A failed trial raises nothing: see its `status` and `error`.
    """
    where = Where(Workspace(workspace), tracking_uri, storage, address, parallel)
    plan = make_plan(path, recipe, set, replicates, where=where)
    from eln_study.study.preview import preview
    from eln_study.study.running.dispatch import Dispatcher

    for notice in plan.notices:
        _log.warning(notice)
    if dry_run:
        ahead = preview(plan, where, _log.warning)
        frame = in_memory(plan, ahead.dispatcher).frame()
        frame.attrs |= {"steps_planned": ahead.most.steps, "steps_planned_min": ahead.sure.steps}
        return frame
    dispatcher = Dispatcher(where.store(), _log.warning)
    ended = execute(plan, where, dispatcher)
    if dispatcher.stopping:
        raise KeyboardInterrupt
    frame = ended.results.frame()
    frame.attrs |= {
        "report": ended.report and str(ended.report),
        "steps_trained": dispatcher.steps_trained,
    }
    return frame


def load_results(
    study: str | Path | None = None,
    *,
    workspace: str | Path = ".",
    tracking_uri: str | None = None,
    revision: str | None = None,
) -> pd.DataFrame:
    """One row a trial of a study, given by name or file; or of every study in the workspace."""
    import pandas as pd

    from eln_study.report.results import read_results, study_names

    connection = Connection(Workspace(workspace), tracking_uri)
    names = study_names(connection) if study is None else [study_name(study)]
    frames = [read_results(connection, name, revision).frame() for name in names]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def load_study(
    study: str | Path,
    *,
    workspace: str | Path = ".",
    tracking_uri: str | None = None,
    revision: str | None = None,
    recipe: str | None = None,
) -> Results:
    """A study with its arms, curves and pictures: the latest revision (on `recipe`, if given)."""
    from eln_study.report.results import read_results, revisions

    connection, name = Connection(Workspace(workspace), tracking_uri), study_name(study)
    if recipe and not revision:
        revision = next(
            (one.id for one in revisions(connection, name) if one.recipe == recipe), None
        )
        if revision is None:
            raise InputError(f"'{name}' has not been run on the recipe {recipe}.")
    return read_results(connection, name, revision)


def study_name(study: str | Path) -> str:
    path = Path(study)
    if path.suffix.lower() not in (".yaml", ".yml"):
        return str(study)
    name = read_document(path).mapping("a study file").get("name") if path.is_file() else None
    return name.text if name else path.stem


def make_plan(
    path: str | Path,
    recipe: str | Path | None,
    given: Given,
    replicates: int | None,
    on_scan: OnScan | None = None,
    where: Where | None = None,
) -> Plan:
    """Without `where`, the plan knows of no stored work, and is for this machine."""
    study = read_study(Path(path), None if recipe is None else str(recipe), replicates)
    if isinstance(given, Mapping):
        overrides = flatten(from_python(dict(given), "set"), "set")
    else:
        overrides = parse_assignments([given] if isinstance(given, str) else given or ())
    from eln_study.study.planning.plan import Plan

    return Plan(study, overrides, on_scan, where.site(study.name) if where else None)


def execute(
    plan: Plan, where: Where, dispatcher: Dispatcher, on_trained: Callable[[], None] = lambda: None
) -> Ended:
    """Train, log and report."""
    from eln_study.study.runner import preflight, run_plan

    preflight(plan, where)
    with where.workspace.running(plan.study.name):
        connection = Connection(where.workspace, where.tracking_uri, create=True)
        problem = run_plan(plan, where, connection, dispatcher)
        on_trained()
        if dispatcher.stopping:
            return Ended(in_memory(plan, dispatcher), None)
        from eln_study.report.page import write_report
        from eln_study.report.results import read_results

        folder = where.workspace.study_folder(plan.study.name)
        if not problem:
            try:
                results = read_results(connection, plan.study.name)
                return Ended(results, write_report(results, folder))
            except _mlflow_errors() as error:
                problem = first_line(error)
        dispatcher.notify(
            f"MLflow or the report is behind ({problem}). No training is lost: run the same "
            "command again to catch up."
        )
        results = in_memory(plan, dispatcher)
        try:
            return Ended(results, write_report(results, folder))
        except OSError:
            return Ended(results, None)


def in_memory(plan: Plan, dispatcher: Dispatcher) -> Results:
    """The results as the driver knows them: without curves or pictures."""
    from eln_study.report.results import Results, TrialResult

    trials = [
        TrialResult(
            s.trial.arm.name, s.trial.replicate, s.status, s.scores, s.error, s.run_id, s.made_with
        )
        for s in dispatcher.in_order()
    ]
    return Results(plan.record(), trials)


def _mlflow_errors() -> tuple[type[Exception], ...]:
    from mlflow.exceptions import MlflowException

    return MlflowException, InputError, OSError
