"""A study's results, read from MLflow."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import safetensors.numpy

from eln_study.config.settings import FILTERS
from eln_study.errors import InputError, suggest
from eln_study.report.comparisons import Comparisons
from eln_study.report.figure_data import FigureData
from eln_study.report.trial_result import TrialResult, scores_by_replicate
from eln_study.scores import SCORES, Metric, describe
from eln_study.statistics import Comparison
from eln_study.statistics.images import Counts
from eln_study.workspace import records as r
from eln_study.workspace.mlflow_client import Connection, study_of
from eln_study.workspace.revisions import Revision, revisions_of

if TYPE_CHECKING:
    import pandas as pd
    from mlflow.entities import Run

_NO_DECODERS = set(FILTERS) - {"eln", "secn"}
_MADE_WITH = ("hardware", "threads", "precision", "version.")


@dataclass
class Results:
    """The trials of one revision of a study, in the order of `plan.trials`."""

    plan: r.PlanRecord
    trials: list[TrialResult]
    connection: Connection | None = None
    experiment_id: str = ""
    report_run: str = ""
    latest: bool = True
    test: bool = False
    """Whether the comparisons are judged on the test split too."""
    test_asked: str = ""
    """When that was first asked for, of any revision."""
    afterwards: list[str] = field(default_factory=list)
    """What to tell a reader, if the metric or margin is not the one that the study ran with."""
    folder: Path | None = None
    """The study's folder, if they were read from there."""
    figure_data: FigureData | None = None
    """Without it, curves and pictures are fetched from `connection` each time."""

    @cached_property
    def arms(self) -> dict[str, r.ArmRecord]:
        return {arm.name: arm for arm in self.plan.arms}

    @cached_property
    def by_arm(self) -> dict[str, list[TrialResult]]:
        groups: dict[str, list[TrialResult]] = {name: [] for name in self.arms}
        for trial in self.trials:
            groups[trial.arm].append(trial)
        return groups

    @property
    def compared(self) -> list[str]:
        """The arms that the statistics are about. A search's points are not among them."""
        return [arm.name for arm in self.plan.arms if arm.role != "search"]

    @cached_property
    def comparisons(self) -> Comparisons:
        return Comparisons(self.plan, self.by_arm, test=self.test)

    @property
    def point_replicates(self) -> int:
        """How many replicates each point of a search runs. A grid has no points."""
        return self.plan.point_replicates

    def metric(self, name: str | None = None) -> Metric:
        """How a score is named and written. By default, the one that the study judges."""
        names = {tuple(self.data(arm).class_names) for arm in self.arms}
        shared = () if len(names) > 1 else self.plan.data.class_names
        return describe(name or self.plan.metric, shared)

    def data(self, arm: str) -> r.DataRecord:
        """The arm's own data set, with its class names."""
        return self.plan.data_of(self.arms[arm])

    def by_truth(self, arms: Iterable[str], metric: str = "") -> list[list[str]]:
        """The arms, in groups that are scored against the same masks."""
        groups = defaultdict(list)
        for arm in arms:
            groups[self.plan.truth_of(self.arms[arm], metric)].append(arm)
        return list(groups.values())

    def setting(self, arm: str, key: str) -> Any:
        own = self.arms[arm]
        return None if key in own.lacks else own.settings.get(key, self.plan.settings.get(key))

    def alphas(self, arm: str) -> list[float]:
        """One for each auxiliary decoder that the arm trains."""
        # A results.csv holds only the settings that were varied.
        if self.setting(arm, "filter") in _NO_DECODERS or not self.plan.settings:
            return []
        alphas = self.setting(arm, "eln.alphas")[: self.setting(arm, "eln.aux_decoders")]
        return [alpha * self.setting(arm, "eln.alpha_scale") for alpha in alphas]

    def label(self, arm: str, name: str | None = None) -> str:
        """An arm's name, or another for it, with the mark that an oracle always carries."""
        name = name or arm
        return f"{name} (ceiling)" if self.setting(arm, "filter") == "oracle" else name

    def scores(self, arm: str, name: str = "miou") -> dict[int, float]:
        """By replicate, for the arm's finished trials."""
        return scores_by_replicate(self.by_arm[arm], name)

    def shared_scores(self, arm: str, name: str = "miou") -> dict[int, float]:
        """Those on the replicates that every arm runs: for means that stand side by side."""
        return {r: v for r, v in self.scores(arm, name).items() if self.comparisons.is_shared(r)}

    def paired_scores(self, arm: str, one: Comparison | None, name: str) -> dict[int, float]:
        """Those that a comparison rests on. Without any, the shared ones."""
        if one is None or not one.pairs:
            return self.shared_scores(arm, name)
        return {r: v for r, v in self.scores(arm, name).items() if r in one.replicates}

    def frame(self) -> pd.DataFrame:
        """One row a trial, with all that its study's verdicts follow from."""
        import pandas as pd

        plan = self.plan
        varied = list(dict.fromkeys(key for arm in plan.arms for key in arm.params))
        fewest, most = plan.looks or (None, None)
        rule = {"metric": plan.metric, "margin": plan.margin}
        rule |= {"min_replicates": fewest, "max_replicates": most, "correction": plan.correction}
        further = defaultdict(list)
        for arm, baseline in plan.also_compare:
            further[arm].append(baseline)
        also = {arm: json.dumps(names, ensure_ascii=False) for arm, names in further.items()}
        truths = {
            arm.name: {"truth": plan.truth_of(arm), "truth_test": plan.truth_of(arm, "test_miou")}
            for arm in plan.arms
        }
        rows = [
            {"study": plan.study, "arm": t.arm, "replicate": t.replicate}
            | {key: self.setting(t.arm, key) for key in varied}
            | {"status": t.status, "miou": float("nan")}
            | dict(sorted(t.scores.items()))
            | {
                "baseline": self.arms[t.arm].versus,
                "role": self.arms[t.arm].role,
                "recipe": plan.recipe,
                "data": self.data(t.arm).name,
            }
            | {"error": t.error, "run_id": t.run_id}
            | {"filter": self.setting(t.arm, "filter"), "also_against": also.get(t.arm)}
            | rule
            | truths[t.arm]
            for t in self.trials
        ]
        return pd.DataFrame(rows)

    def curve(self, trial: TrialResult, metric: str) -> dict[int, float]:
        return self._figure_data().curve(trial, metric)

    def pictures(self, arm: str) -> dict[str, Any]:
        """Sample images of the arm's first finished trial, as `SPLIT/NUMBER/PART`."""
        trial = next((t for t in self.by_arm[arm] if t.status == "finished"), None)
        return self._figure_data().pictures_of(trial) if trial else {}

    def _figure_data(self) -> FigureData:
        return self.figure_data or FigureData(self.connection)


def is_score(name: str) -> bool:
    """Whether this is the name of a final score, and not of a curve."""
    return name.startswith(SCORES)


def study_names(connection: Connection) -> list[str]:
    experiments = connection.experiments()
    return sorted(study_of(one) for one in experiments if connection.report_run(one.experiment_id))


def revisions(connection: Connection, study: str) -> list[Revision]:
    """The latest first. On a shared server, the one that this workspace ran last comes first."""
    return _revisions(connection, study, _find(connection, study))


def read_results(connection: Connection, study: str, revision: str | None = None) -> Results:
    """The first of `revisions`, unless another is named. It may still be running."""
    report = _find(connection, study)
    known = [one.id for one in _revisions(connection, study, report)]
    if not known or revision not in (None, *known):
        raise InputError(
            f"'{study}' has no revision {revision or 'yet'}. Stored: {', '.join(known)}."
        )
    if revision is None and (later := revisions_of(report)[0].id) != known[0]:
        connection.notify(
            f"This is revision {known[0]} of '{study}', which this workspace ran last. Another "
            f"workspace has since started {later}: choose that with --revision."
        )
    plan = connection.plan(study, report, revision or known[0])
    return _read(connection, report, plan, latest=plan.revision == known[0])


def results_of(connection: Connection, plan: r.PlanRecord) -> Results:
    """Of the plan that has just run, whatever others have started on the same server."""
    return _read(connection, _find(connection, plan.study), plan, latest=True)


def with_test(results: Results) -> Results:
    """The same results, judged on the test split too."""
    plan = results.plan
    if plan.metric.startswith("test_"):
        raise InputError(f"'{plan.study}' is judged on the test split already. Leave out --test.")
    if plan.metric not in ("miou", "dice"):
        raise InputError(
            f"--test: only miou and dice have test scores. '{plan.study}' judges {plan.metric}."
        )
    if not any(results.scores(arm, f"test_{plan.metric}") for arm in results.compared):
        scored = any(results.scores(arm, plan.metric) for arm in results.compared)
        cause = "its data has no test split" if scored else "no compared trial has finished"
        raise InputError(f"--test: '{plan.study}' has no test scores, because {cause}.")
    return replace(asking_for_test(results), test=True)


def asking_for_test(results: Results) -> Results:
    """With the time of the first request for the test split, which MLflow records."""
    if results.test_asked:
        return results
    asked = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, for revision {results.plan.revision}"
    if results.connection:
        results.connection.client.set_tag(results.report_run, r.TAG_TEST, asked)
    return replace(results, test_asked=asked)


def _read(connection: Connection, report: Run, plan: r.PlanRecord, *, latest: bool) -> Results:
    experiment_id = report.info.experiment_id
    runs = {run.data.tags.get(r.TAG_TRIAL): run for run in connection.runs(experiment_id)}
    trials = [_trial(connection, trial, runs.get(trial.id)) for trial in plan.trials]
    asked = report.data.tags.get(r.TAG_TEST, "")
    return Results(
        plan, trials, connection, experiment_id, report.info.run_id, latest, test_asked=asked
    )


def _find(connection: Connection, study: str) -> Run:
    experiment = connection.experiment(study)
    if experiment and experiment.lifecycle_stage == "deleted":
        raise InputError(
            f"the experiment '{study}' was deleted. Run the study again to restore it."
        )
    if not experiment or not (report := connection.report_run(experiment.experiment_id)):
        names = study_names(connection)
        hint = suggest(study, names) or f" Stored: {', '.join(names) or 'none'}."
        raise InputError(f"no study is called '{study}'.{hint}")
    return report


def _revisions(connection: Connection, study: str, report: Run) -> list[Revision]:
    found = revisions_of(report)
    if connection.local:
        return found
    on_server = {one.id for one in found}
    own = next((one for one in connection.workspace.revisions(study) if one in on_server), None)
    return sorted(found, key=lambda revision: revision.id != own)


def _counts(connection: Connection, run_id: str) -> Counts:
    stored = connection.artifacts.find(run_id, r.COUNTS)
    return safetensors.numpy.load(stored) if stored else {}


def _trial(connection: Connection, trial: r.TrialRecord, run: Run | None) -> TrialResult:
    if run is None:
        return TrialResult(trial.arm, trial.replicate, "planned")
    status, metrics = run.data.tags[r.TAG_STATUS], run.data.metrics
    scores = {
        re.sub(r"^(iou/\d+)_.*", r"\1", name): value
        for name, value in metrics.items()
        if status == "finished" and is_score(name)
    }
    error = run.data.tags.get(r.TAG_ERROR, "")
    made_with = {tag: value for tag, value in run.data.tags.items() if tag.startswith(_MADE_WITH)}
    counts = cache(partial(_counts, connection, run.info.run_id))
    return TrialResult(
        trial.arm, trial.replicate, status, scores, error, run.info.run_id, made_with, counts
    )
