"""Finds the stored trial that is to be exported."""

import re
import statistics
from collections.abc import Callable

from eln_study.errors import InputError, listed, suggest
from eln_study.report.results import Results, read_results
from eln_study.workspace.records import PlanRecord, Records, TrialResult, agree
from eln_study.workspace.store import Key, PhaseStore


def find_trial(
    records: Records,
    what: str,
    arm: str | None,
    replicate: int | None,
    revision: str | None,
    notify: Callable[[str], None],
) -> tuple[Results, TrialResult]:
    """`what` is a study, or an MLflow run id."""
    if re.fullmatch(r"[0-9a-f]{32}", what):
        return _by_run(records, what)
    results = read_results(records, what, revision)
    if arm is None:
        arm = _best_arm(results, notify)
    elif arm not in results.arms:
        hint = suggest(arm, results.arms) or listed(list(results.arms))
        raise InputError(f"'{what}' has no arm '{arm}'.{hint}")
    for trial in results.by_arm.get(arm, ()):
        if replicate in (None, trial.replicate) and trial.status == "finished":
            return results, trial
    raise InputError(f"'{what}' has no such finished trial. See `eln-study status`.")


def has_stored_scores(
    records: Records, plan: PlanRecord, trial: TrialResult, store: PhaseStore
) -> bool:
    """Whether its scores as recorded, before any correction, are those of the stored student."""
    recorded = next(t for t in records.read(plan.study, plan.revision).trials if t.id == trial.id)
    scorings = store.scorings(Key.parse(trial.keys[-1]))
    return any(agree(recorded.scores, result.scores) for result in scorings)


def _best_arm(results: Results, notify: Callable[[str], None]) -> str:
    metric = results.plan.metric
    methods = [name for name in results.compared if results.setting(name, "filter") != "oracle"]
    groups = results.by_truth(methods, metric) or [[]]
    if len(groups) > 1:
        notify(
            f"The arms differ in their ground truth. This is the best of those that share "
            f"that of '{methods[0]}'; choose another with --arm."
        )
    scores = {name: results.shared_scores(name, metric).values() for name in groups[0]}
    means = {name: statistics.fmean(own) for name, own in scores.items() if own}
    best = min if results.plan.minimizes() else max
    return best(means, key=means.__getitem__, default=next(iter(scores), ""))


def _by_run(records: Records, run_id: str) -> tuple[Results, TrialResult]:
    for study in records.studies():
        for revision in records.revisions(study):
            results = read_results(records, study, revision)
            for trial in results.trials:
                if trial.run_id == run_id and trial.status == "finished":
                    return results, trial
    raise InputError(f"no finished trial has the MLflow run {run_id}.")
