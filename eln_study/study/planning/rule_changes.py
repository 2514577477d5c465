"""Changes to how a study is judged that were made when some of its scores were known."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from eln_study.workspace.records import PlanRecord
from eln_study.workspace.store import Key, PhaseStore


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
    elif count := plan.replicates or _most_trials(plan):
        rule["budget"] = f"{count} replicate(s)"
    return rule | {"correction": plan.correction}


def _most_trials(plan: PlanRecord) -> int:
    """Of any compared arm. Earlier releases did not record their number of replicates."""
    counts = Counter(trial.arm for trial in plan.trials)
    return max((counts[arm.name] for arm in plan.arms if arm.role != "search"), default=0)


def _had_scores(before: PlanRecord, now: PlanRecord, store: PhaseStore) -> bool:
    """Scores on other settings or data, such as those of a trial run on `smoke`, do not count."""
    keys = {trial.keys[-1] for trial in before.trials}
    if (before.settings, before.data) != (now.settings, now.data):
        keys &= now.keys
    return any((result := store.trained(Key.parse(key))) and result.scores for key in keys)
