"""What has changed since a study's earlier revisions: in its training, and in how it is judged."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from eln_study.config.settings import PHASES, Phase, Settings
from eln_study.study.keys import corrected_values
from eln_study.study.trial import Trial
from eln_study.workspace.records import ArmRecord, PlanRecord, TrialResult
from eln_study.workspace.store import Key, PhaseStore

_IMAGES = {
    "labeled": "the labelled images or their masks",
    "unlabeled": "the unlabelled images",
    "hidden": "the masks of the unlabelled images",
    "val": "the validation set",
    "test": "the test set",
}
_SHOWN = 6


def explain(trials: Sequence[Trial], earlier: Sequence[PlanRecord], store: PhaseStore) -> list[str]:
    """One notice for each cause, against the latest revision."""
    if not earlier:
        return []
    before = earlier[0]
    arms = {arm.name: arm for arm in before.arms}
    past = {(trial.arm, trial.replicate): trial for trial in before.trials}
    counts: dict[str, int] = defaultdict(int)
    for trial in trials:
        old = past.get((trial.arm.name, trial.replicate))
        if old and (text := _explain(trial, before, arms[old.arm], old, store)):
            counts[text] += 1
    return [f"{count} stored trial(s) {text}" for text, count in counts.items()]


def _explain(
    trial: Trial, before: PlanRecord, arm: ArmRecord, old: TrialResult, store: PhaseStore
) -> str | None:
    if store.result(trial.keys[-1]):
        return None
    needed = store.missing(trial.keys)
    if not needed:
        if not store.trained(trial.keys[-1]):
            return None  # it diverged
        causes = _images(trial, old, ("val", "test", "hidden")) or ["how they are scored"]
        return f"are scored again, not trained again. Changed: {', '.join(causes)}."
    for phase, key, text in zip(PHASES, trial.keys, old.keys, strict=True):
        former = Key.parse(text)
        if key.phase not in needed or not (store.trained(former) or store.resume_points(former)):
            continue
        if key.lineage != former.lineage:
            cause = differences(trial, phase, before, arm, old)
            return f"train again from {phase}. Changed: {cause}"
        if key.steps != former.steps and phase != "semi":
            return f"train again after {phase}. Changed: steps.{phase}."
    return None


def differences(
    trial: Trial, phase: Phase, before: PlanRecord, arm: ArmRecord | None, old: TrialResult | None
) -> str:
    """What differs between a trial and its earlier record, up to a phase, as a sentence's end."""
    was = Settings().flat() | (before.settings_of(arm.name) if arm else before.settings)
    changed = dict(_settings(trial, phase, was))
    causes = [f"{key} ({was.get(key)} to {value})" for key, value in changed.items()]
    if before.code != trial.code:
        causes.insert(0, "the training code")
    if arm and arm.precision not in ("", trial.precision):
        causes.append(f"the precision ({arm.precision} to {trial.precision})")
    files = trial.hashes
    if arm and arm.files:
        causes += [Path(path).name for path in files if files[path] not in arm.files.values()]
    settings, parts = trial.arm.settings, ["labeled"]
    if phase == "semi" and not settings.supervised:
        parts += ["unlabeled", "hidden"] if settings.filter == "oracle" else ["unlabeled"]
    causes += _images(trial, old, parts) if old else []
    if not causes and corrected_values(settings).keys() & trial.read[phase].keys():
        causes = ["a correction that the changelog names, the subset or the data"]
    if not causes:
        same_data = before.data.fingerprint == trial.catalog.fingerprint
        causes = ["the subset, the precision or a file that it reads" if same_data else "the data"]
    more = f" and {len(causes) - _SHOWN} more" if len(causes) > _SHOWN else ""
    return f"{', '.join(causes[:_SHOWN])}{more}."


def _settings(trial: Trial, phase: Phase, was: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    now, read = trial.arm.settings.flat(), {*trial.read[phase]} - {"precision"}
    read |= {f"steps.{earlier}" for earlier in PHASES[: PHASES.index(phase)]}
    read |= {"eln.alpha_scale"} if "eln.alphas" in read else set()
    read |= {"steps.semi"} if phase == "semi" and trial.scheduled else set()
    read |= {"filter"} if phase != "pretrain" else set()
    choosing = ("data.labeled", "data.subset", *["data.generated."] * bool(trial.catalog.generated))
    return (
        (key, value)
        for key, value in now.items()
        if (key in read or key.startswith(choosing)) and was.get(key) != value
    )


def _images(trial: Trial, old: TrialResult, parts: Sequence[str]) -> list[str]:
    now = vars(trial.images)
    return [_IMAGES[part] for part in parts if not now[part].startswith(old.images.get(part, ""))]


def rule_changes(now: PlanRecord, earlier: Sequence[PlanRecord], store: PhaseStore) -> list[str]:
    """As "the margin was 2, and is 1". They are settled when a revision first starts."""
    if same := next((one for one in earlier if one.revision == now.revision), None):
        return same.rule_changes
    changes, rule = [], _rule(now)
    for before in reversed(earlier):
        changed = [
            f"the {name} was {value}, and is {rule[name]}"
            for name, value in _rule(before).items()
            if rule.get(name, value) != value
        ]
        if changed and _had_scores(before, now, store):
            changes += changed
    return list(dict.fromkeys(changes))


def _rule(plan: PlanRecord) -> dict[str, str]:
    rule = {"metric": plan.metric, "margin": f"{plan.margin:g}" if plan.margin else "not set"}
    if plan.search:
        rule["search's budget"] = f"{plan.search['trials']} point(s)"
    if plan.looks:
        rule["budget"] = "{} to {} replicates".format(*plan.looks)
    elif plan.replicates:
        rule["budget"] = f"{plan.replicates} replicate(s)"
    return rule | {"correction": plan.correction, f"goal for {plan.metric}": plan.goal}


def _had_scores(before: PlanRecord, now: PlanRecord, store: PhaseStore) -> bool:
    """Scores on other settings or data, such as those of a trial run on `smoke`, do not count."""
    keys = {trial.keys[-1] for trial in before.trials}
    if (before.settings, before.data) != (now.settings, now.data):
        keys &= now.keys
    return any((result := store.trained(Key.parse(key))) and result.scores for key in keys)
