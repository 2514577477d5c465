"""Running studies and reading their results, from Python."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eln_study.config.study_file import read_count
from eln_study.config.yaml_file import from_python, read_document
from eln_study.errors import InputError
from eln_study.report.folder import note_test
from eln_study.report.folder_format import read_folder
from eln_study.report.other_score import with_metric, with_test
from eln_study.report.results import Results, read_results
from eln_study.report.results_csv import read_results_csv
from eln_study.study import run
from eln_study.study.dry_run import preview
from eln_study.study.options import Assignments, RunOptions
from eln_study.study.plan import Plan, make_plans
from eln_study.study.scheduler import Observer
from eln_study.study.study_run import StudyRun
from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.records import split_of
from eln_study.workspace.report_folder import RECORD
from eln_study.workspace.upgrade import open_records
from eln_study.workspace.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd

_YAML = (".yaml", ".yml")
_one_at_a_time = threading.RLock()  # a process has one Ray, one environment and one import path


def run_study(path: str | Path, **options: Any) -> pd.DataFrame:
    """Run a study, and return one row a trial. The options are those of `run_studies`.

    The frame's `attrs` hold `report` and `steps_trained`, or after a dry run `steps_planned`. Bad
    input raises `InputError` before any training. A failed trial raises nothing: see its `status`
    and `error`. A call from a second thread waits for the first to end.
    """
    (frame,) = run_studies([path], **options).values()
    return frame


def run_studies(
    paths: Iterable[str | Path],
    *,
    recipe: str | Path | None = None,
    set: Assignments = None,
    replicates: int | Mapping[str, int] | None = None,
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
) -> dict[str, pd.DataFrame]:
    """Run studies on one Ray and one queue. Returns what `run_study` does for each, by name.

    The options are those of `eln-study run`. `set` is a mapping such as `{"tau": 0.2}`, or a list
    of `KEY=VALUE`. A trial that several studies have is trained once.
    """
    options = RunOptions(
        recipe=recipe,
        set=set,
        replicates=replicates,
        metric=metric,
        margin=margin,
        arms=[arms] if isinstance(arms, str) else arms,
        time_limit=time_limit,
        dry_run=dry_run,
        workspace=Workspace(workspace),
        tracking_uri=tracking_uri,
        storage=storage,
        address=address,
        parallel=read_count("parallel", from_python(parallel, "parallel")) if parallel else None,
    )
    files = [paths] if isinstance(paths, str | Path) else list(paths)
    with _one_at_a_time:
        studies = run.run_studies(files, options, Observer(several=len(files) > 1))
        return {study.name: _frame(study) for study in studies}


def _frame(study: StudyRun) -> pd.DataFrame:
    if study.interrupted:
        raise KeyboardInterrupt
    if study.options.dry_run:
        sure, most = preview(study)
        attrs: dict[str, Any] = {"steps_planned": most.steps, "steps_planned_min": sure.steps}
    else:
        attrs = {"report": study.report and str(study.report), "steps_trained": study.steps_trained}
    frame = study.results.frame()
    frame.attrs |= attrs
    return frame


def make_plan(
    path: str | Path, recipe: str | Path | None, given: Assignments, replicates: int | None
) -> Plan:
    """A study's arms and first trials, all checked."""
    return make_plans([path], RunOptions(recipe, given, replicates))[0]


def load_results(
    study: str | Path | None = None,
    *,
    workspace: str | Path = ".",
    tracking_uri: str | None = None,
    revision: str | None = None,
) -> pd.DataFrame:
    """One row a trial of a study, as `load_study` takes it; or of every study in the workspace."""
    if study is not None:
        results = load_study(
            study, workspace=workspace, tracking_uri=tracking_uri, revision=revision
        )
        return results.frame()
    import pandas as pd

    records = open_records(Workspace(workspace), tracking_uri)
    frames = [read_results(records, name, revision).frame() for name in records.studies()]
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
    own, records = Workspace(workspace), None
    results = None if tracking_uri else _from_files(study, own)
    if results is None:
        records = open_records(own, tracking_uri)
        results = read_results(records, study_name(study), revision, recipe)
    plan = results.plan
    for name, wanted, held in (
        ("revision", revision, plan.revision),
        ("recipe", recipe, plan.recipe),
    ):
        if not records and wanted not in (None, held):
            raise InputError(f"{study} holds the {name} {held or 'that it was written for'} only.")
    results = with_metric(results, metric, margin)
    on_test = results.plan.metric != plan.metric and split_of(results.plan.metric) == "test"
    if not (test or on_test):
        return results
    if results.folder is None:
        raise InputError(
            f"{study} cannot record that the test split was asked for. Give the study's folder."
        )
    results = with_test(results) if test else results
    if not results.test_asked:
        asked = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, for revision {plan.revision}"
        results = replace(results, test_asked=asked)
        if records:
            records.note_test(plan.study, asked)
    if results.folder and results.folder.is_dir():
        note_test(results.folder, results.test_asked)
    return results


def _from_files(study: str | Path, workspace: Workspace) -> Results | None:
    """`None` for a study of the workspace, which wins over a file or folder of the same name."""
    path = Path(study)
    if RecordFolder(workspace).revisions(str(study)):
        return None
    if os.path.isfile(path / RECORD) or (path.name == RECORD and os.path.isfile(path)):
        return read_folder(path if path.is_dir() else path.parent)
    if path.suffix.lower() == ".csv" and (os.path.isfile(path) or not workspace.exists):
        return read_results_csv(path)
    if os.path.isfile(path / "results.csv"):
        raise InputError(
            f"{path} has no {RECORD}, as with an earlier release. `eln-study report STUDY` in "
            "the study's workspace adds it."
        )
    if os.sep in str(study) and path.suffix.lower() not in _YAML and not workspace.exists:
        raise InputError(f"{path} is not a study's folder: there is no {path / RECORD}.")
    return None


def study_name(study: str | Path) -> str:
    path = Path(study)
    if path.suffix.lower() not in _YAML:
        return str(study)
    name = read_document(path).mapping("a study file").get("name") if path.is_file() else None
    return name.text if name else path.stem
