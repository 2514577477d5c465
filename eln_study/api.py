"""Running studies and reading their results, for Python and for the command line."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eln_study.config.overrides import Overrides, flatten, parse_assignments
from eln_study.config.recipe import find_study
from eln_study.config.study_file import read_count, read_study
from eln_study.config.yaml_file import from_python, read_document
from eln_study.errors import InputError
from eln_study.study.where import Where
from eln_study.workspace.mlflow_client import Connection
from eln_study.workspace.records import split_of
from eln_study.workspace.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd

    from eln_study.data.ingest.scan import OnScan
    from eln_study.report.results import Results
    from eln_study.study.plan import Plan

Given = Mapping[str, Any] | Sequence[str] | None
Notify = Callable[[str], None]
_YAML = (".yaml", ".yml")
_log = logging.getLogger("eln_study")
_one_at_a_time = threading.RLock()  # a process has one Ray, one environment and one import path


def run_study(
    path: str | Path,
    *,
    recipe: str | Path | None = None,
    set: Given = None,
    replicates: int | None = None,
    metric: str | None = None,
    margin: float | None = None,
    workspace: str | Path = ".",
    dry_run: bool = False,
    address: str | None = None,
    tracking_uri: str | None = None,
    storage: str | Path | None = None,
    parallel: int | None = None,
    arms: str | Sequence[str] = (),
    time_limit: float | str | None = None,
    rescore: bool = False,
) -> pd.DataFrame:
    """Run a study, and return one row a trial. The arguments are those of `eln-study run`.

    `set` is a mapping such as `{"tau": 0.2}`, or a list of `KEY=VALUE`. The frame's `attrs` hold
    `report` and `steps_trained`, or after a dry run `steps_planned`. Bad input raises `InputError`
    before any training. A failed trial raises nothing: see its `status` and `error`.
    A call from a second thread waits for the first to end.
    """
    (frame,) = run_studies(
        [path],
        recipe=recipe,
        set=set,
        replicates=replicates,
        metric=metric,
        margin=margin,
        workspace=workspace,
        dry_run=dry_run,
        address=address,
        tracking_uri=tracking_uri,
        storage=storage,
        parallel=parallel,
        arms=arms,
        time_limit=time_limit,
        rescore=rescore,
    ).values()
    return frame


def run_studies(
    paths: Iterable[str | Path],
    *,
    recipe: str | Path | None = None,
    set: Given = None,
    replicates: int | None = None,
    metric: str | None = None,
    margin: float | None = None,
    workspace: str | Path = ".",
    dry_run: bool = False,
    address: str | None = None,
    tracking_uri: str | None = None,
    storage: str | Path | None = None,
    parallel: int | None = None,
    arms: str | Sequence[str] = (),
    time_limit: float | str | None = None,
    rescore: bool = False,
) -> dict[str, pd.DataFrame]:
    """Run studies on one Ray and one queue. Returns what `run_study` does for each, by name.

    All are checked before any trains, and a trial that several have is trained once.
    """
    at_once = read_count("parallel", from_python(parallel, "parallel")) if parallel else None
    where = Where(
        Workspace(workspace), tracking_uri, str(storage) if storage else None, address, at_once
    )
    with _one_at_a_time:
        files = [paths] if isinstance(paths, str | Path) else list(paths)
        plans = make_plans(
            files,
            recipe,
            set,
            replicates,
            None,
            where,
            metric,
            margin,
            arms=[arms] if isinstance(arms, str) else arms,
            time_limit=time_limit,
            rescore=rescore,
        )
        notifiers = {plan: _notifier(plan.study.name if plans[1:] else "") for plan in plans}
        for plan, notify in notifiers.items():
            for notice in plan.notices:
                notify(notice)
        frames = (_dry_run if dry_run else _train)(notifiers, where)
        return {plan.study.name: frame for plan, frame in zip(plans, frames, strict=True)}


def _notifier(study: str) -> Notify:
    return lambda text: _log.warning(f"{study}: {text}" if study else text)


def _dry_run(plans: Mapping[Plan, Notify], where: Where) -> Iterator[pd.DataFrame]:
    from eln_study.outcome import in_memory
    from eln_study.study.dry_run import preview
    from eln_study.study.preflight import preflight

    preflight(plans, where, dry=True)
    for plan, notify in plans.items():
        ahead = preview(plan, where, notify)
        frame = in_memory(plan, ahead.dispatcher).frame()
        frame.attrs |= {"steps_planned": ahead.most.steps, "steps_planned_min": ahead.sure.steps}
        yield frame


def _train(plans: Mapping[Plan, Notify], where: Where) -> Iterator[pd.DataFrame]:
    from eln_study.outcome import execute
    from eln_study.study.runner import open_run

    with open_run(plans, where) as run:
        ends = execute(run)
    for dispatcher, ended in zip(run.plans, ends, strict=True):
        if run.queue.stopping:
            raise KeyboardInterrupt
        frame = ended.results.frame()
        frame.attrs |= {
            "report": ended.report and str(ended.report),
            "steps_trained": dispatcher.steps_trained,
        }
        yield frame


def load_results(
    study: str | Path | None = None,
    *,
    workspace: str | Path = ".",
    tracking_uri: str | None = None,
    revision: str | None = None,
) -> pd.DataFrame:
    """One row a trial of a study, as `load_study` takes it; or of every study in the workspace."""
    if study is not None:
        where: dict[str, Any] = {"workspace": workspace, "tracking_uri": tracking_uri}
        return load_study(study, revision=revision, **where).frame()
    import pandas as pd

    from eln_study.report.results import read_results, study_names

    connection = Connection(Workspace(workspace), tracking_uri)
    frames = [read_results(connection, name, revision).frame() for name in study_names(connection)]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def load_study(
    study: str | Path,
    *,
    workspace: str | Path = ".",
    tracking_uri: str | None = None,
    revision: str | None = None,
    recipe: str | None = None,
    test: bool = False,
    metric: str | None = None,
    margin: float | str | None = None,
) -> Results:
    """A study with its arms, curves and pictures: the latest revision (on `recipe`, if given).

    `study` is a name or a study file, to be found in the workspace; or a study's folder or a
    results.csv, which need none. With `test`, its comparisons are judged on the test split too.
    `metric` and `margin` replace the study's own. The report says so, and the first request for
    the test split is recorded.
    """
    from eln_study.report.folder import folder_of, note_test
    from eln_study.report.other_score import with_metric
    from eln_study.report.results import asking_for_test, with_test

    results = _from_files(study, workspace, tracking_uri)
    if results is None:
        connection = Connection(Workspace(workspace), tracking_uri)
        results = _from_mlflow(connection, study_name(study), revision, recipe)
    plan, own = results.plan, results.connection
    for name, wanted, held in (
        ("revision", revision, plan.revision),
        ("recipe", recipe, plan.recipe),
    ):
        if not own and wanted not in (None, held):
            raise InputError(f"{study} holds the {name} {held or 'that it was written for'} only.")
    results = with_metric(results, metric, margin)
    if not test and not (results.plan.metric != plan.metric and split_of(str(metric)) == "test"):
        return results
    folder = folder_of(results, own.workspace) if own else results.folder
    if folder is None:
        raise InputError(
            f"{study} cannot record that the test split was asked for. Give the study's folder."
        )
    results = with_test(results) if test else asking_for_test(results)
    if folder.is_dir():
        note_test(folder, results.test_asked)
    return results


def _from_files(study: str | Path, workspace: str | Path, uri: str | None) -> Results | None:
    """`None` for a study of the workspace, which wins over a file or folder of the same name."""
    from eln_study.report.folder_format import RECORD, read_folder
    from eln_study.report.results_csv import read_results_csv

    path, own = Path(study), Workspace(workspace)
    if uri or own.revisions(str(study)):
        return None
    if os.path.isfile(path / RECORD) or (path.name == RECORD and os.path.isfile(path)):
        return read_folder(path if path.is_dir() else path.parent)
    if path.suffix.lower() == ".csv" and (os.path.isfile(path) or not own.database.exists()):
        return read_results_csv(path)
    if os.path.isfile(path / "results.csv"):
        raise InputError(
            f"{path} has no {RECORD}, as with an earlier release. `eln-study report STUDY` in "
            "the study's workspace adds it."
        )
    if os.sep in str(study) and path.suffix.lower() not in _YAML and not own.database.exists():
        raise InputError(f"{path} is not a study's folder: there is no {path / RECORD}.")
    return None


def _from_mlflow(
    connection: Connection, name: str, revision: str | None, recipe: str | None
) -> Results:
    from eln_study.report.results import read_results, revisions

    if recipe and not revision:
        revision = next(
            (one.id for one in revisions(connection, name) if one.recipe == recipe), None
        )
        if revision is None:
            raise InputError(f"'{name}' has not been run on the recipe {recipe}.")
    return read_results(connection, name, revision)


def study_name(study: str | Path) -> str:
    path = Path(study)
    if path.suffix.lower() not in _YAML:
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
    return make_plans([path], recipe, given, replicates, on_scan, where)[0]


def make_plans(
    paths: Sequence[str | Path],
    recipe: str | Path | None,
    given: Given,
    replicates: int | None,
    on_scan: OnScan | None = None,
    where: Where | None = None,
    metric: str | None = None,
    margin: float | str | None = None,
    *,
    arms: Sequence[str] = (),
    time_limit: float | str | None = None,
    rescore: bool = False,
) -> list[Plan]:
    """Every file is read before any data is, so that a mistake in the last one shows at once."""
    if not paths:
        raise InputError("give at least one study file.")
    options = None if recipe is None else str(recipe), replicates, metric, margin
    studies = [
        read_study(find_study(path), *options, only=arms, time_limit=time_limit, rescore=rescore)
        for path in paths
    ]
    names = [study.name for study in studies]
    for number, name in enumerate(names):
        if (first := names.index(name)) != number:
            raise InputError(
                f"{paths[first]} and {paths[number]} are both the study '{name}'. Leave one out, "
                "or give it another `name`."
            )
    overrides = _overrides(given)
    from eln_study.study.plan import Plan

    plans: list[Plan] = []
    for study in studies:
        site = where.site(study.name) if where else None
        plans.append(Plan(study, overrides, on_scan, site, plans[0] if plans else None))
    return plans


def _overrides(given: Given) -> Overrides:
    node = from_python([given] if isinstance(given, str) else given, "set")
    if isinstance(node.value, list):
        return parse_assignments(item.label() for item in node.value)
    return flatten(node, "set")
