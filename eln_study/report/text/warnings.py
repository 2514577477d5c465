"""Reasons to distrust a study's answer."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from eln_study.report.comparisons import trial_ious
from eln_study.report.results import Results
from eln_study.report.tables.details import wiped_out
from eln_study.report.text import headroom
from eln_study.report.text.formatting import counted, left_out_notes, listed, named
from eln_study.statistics import summarize

RARE = 0.01
_ROUNDING = {
    "hardware": "hardware",
    "threads": "threads",
    "precision": "precision",
    **{f"version.{name}": name for name in ("torch", "torchvision", "numpy", "pillow")},
}
"""What can move a score although no setting differs."""


def warnings(results: Results) -> list[str]:
    checks = (
        _one_class,
        _unfinished,
        left_out_notes,
        _unlike_pairs,
        wiped_out,
        _idle_parts,
        _idle_contra,
        headroom.warnings,
        _rule_changes,
        _unscored,
    )
    return [text for check in checks for text in check(results)]


def _one_class(results: Results) -> Iterator[str]:
    for arm in results.compared:
        names, found = results.data(arm).class_names, []
        for trial in results.by_arm[arm]:
            ious = trial_ious(trial)
            right = [c for c, iou in ious.items() if iou > 0]
            if len(ious) > 1 and len(right) == 1:
                found.append(names[right[0]] if names else f"class {right[0]}")
        if found:
            yield (
                f"'{arm}' predicts only one class, {' or '.join(map(repr, dict.fromkeys(found)))}, "
                f"in {len(found)} of {counted(len(results.scores(arm)), 'run')}: every other class "
                "has an IoU of 0, so its score says little about the method."
            )


def _unfinished(results: Results) -> Iterator[str]:
    failures = defaultdict(list)
    for trial in results.trials:
        if trial.status == "failed":
            failures[trial.error].append(f"{trial.arm} / r{trial.replicate}")
    for error, names in failures.items():
        yield f"Failed, and in no mean: {named(names)}: {error.rstrip('.')}."
    waiting = Counter(t.status for t in results.trials if not t.ended)
    if waiting:
        counts = ", ".join(f"{count} {status}" for status, count in waiting.items())
        yield f"The study is not complete: {counts}."
    finished = (len(results.scores(arm, results.plan.metric)) for arm in results.compared)
    if not results.plan.looks and max(finished, default=0) == 1:
        yield "One replicate gives no spread and no interval. Raise --replicates."


def _unlike_pairs(results: Results) -> Iterator[str]:
    made_with = {(t.arm, t.replicate): t.made_with for t in results.trials}
    found = defaultdict(list)
    for arm, baseline, _, one in results.comparisons.main:
        for r in one.replicates:
            sides = made_with[arm, r], made_with[baseline, r]
            gaps = [
                f"{title} ({' against '.join(side[tag] for side in sides)})"
                for tag, title in _ROUNDING.items()
                if all(tag in side for side in sides)
                and len({frozenset(side[tag].split(" + ")) for side in sides}) > 1
            ]
            if gaps:
                found[listed(gaps)].append(f"'{arm}' and '{baseline}' / r{r}")
    for text, pairs in found.items():
        yield (
            f"The two sides of a pair differ in {text}, which can move a score by itself. In "
            f"{listed(pairs)}."
        )


def _idle_contra(results: Results) -> Iterator[str]:
    idle = [f"{t.arm} / r{t.replicate}" for t in results.trials if t.scores.get("mean/contra") == 0]
    if idle:
        yield (
            "The contrastive loss was always zero, so tau and its other settings did nothing. It "
            f"needs kept pixels of at least two classes in a batch. In {named(idle)}."
        )


def _idle_parts(results: Results) -> Iterator[str]:
    found = defaultdict(list)
    for arm in results.compared:
        for k, alpha in enumerate(results.alphas(arm), start=1):
            rate = summarize(results.scores(arm, f"mean/aux{k}/gate")).mean
            gate = f"The gate of auxiliary decoder {k} (alpha {alpha:.3g})"
            if rate is not None and rate < RARE:
                text = f"{gate} is almost never open, so it hardly learns. Lower its alpha."
                found[text].append(arm)
            elif rate is not None and rate > 1 - RARE:
                found[f"{gate} almost never shuts, so alpha does not hold it back."].append(arm)
        kept = summarize(results.scores(arm, "mean/kept")).mean
        if kept is not None and kept < RARE:
            found["The filter keeps almost nothing, so unlabelled images go unused."].append(arm)
    for text, arms in found.items():
        yield f"{text} In {named(arms)}."


def _rule_changes(results: Results) -> Iterator[str]:
    if changes := results.plan.rule_changes:
        yield (
            f"Changed after scores existed: {'; '.join(changes)}. The error rates hold only for a "
            "rule that was chosen beforehand."
        )


def _unscored(results: Results) -> Iterator[str]:
    finished = [trial for trial in results.trials if trial.scores]
    if any(trial.scores.get("filter/images") == 0 for trial in finished):
        yield "The filters' precision and recall are missing: the unlabelled images have no masks."
    absent = {
        name: None
        for arm, trials in results.by_arm.items()
        for number, name in enumerate(results.data(arm).class_names)
        if any(trial.scores and f"iou/{number}" not in trial.scores for trial in trials)
    }
    if absent:
        yield f"Left out of mIoU, since no validation mask holds them: {named(list(absent))}."
