"""What a reader should be told in words: the verdicts, and reasons to distrust them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from eln_study.report.comparisons import ENDED, Judged
from eln_study.report.results import Results
from eln_study.report.tables.details import wiped_out
from eln_study.report.text import headroom
from eln_study.report.text.formatting import (
    bound_text,
    gap_with_interval,
    left_out_notes,
    listed,
    named,
    with_images_text,
)
from eln_study.statistics import summarize
from eln_study.workspace.records import split_of

RARE = 0.01
_MOST_VERDICTS = 12
_ROUNDING = {
    "hardware": "hardware",
    "threads": "threads",
    "precision": "precision",
    **{f"version.{name}": name for name in ("torch", "torchvision", "numpy", "pillow")},
}
"""What can move a score although no setting differs."""


def verdicts(results: Results) -> list[str]:
    found = results.comparisons.main
    known = [o for o in found if o.comparison.verdict != "unresolved" or bound_text(o.comparison)]
    lines = [_verdict(results, one) for one in known]
    open_ = sum(one.comparison.verdict == "unresolved" for one in found)
    if (more := len(lines) - _MOST_VERDICTS) > 0:
        lines[_MOST_VERDICTS:] = [f"The tables hold {more} more verdict(s)."]
    if open_:
        lines.append(
            f"{open_} of {len(found)} comparison(s) are unresolved: these runs do not tell "
            "those arms from the baseline, which does not make them equal."
        )
    return lines


def _verdict(results: Results, judged: Judged) -> str:
    arm, baseline = results.label(judged.arm), results.label(judged.baseline)
    one, metric = judged.comparison, results.metric()
    if one.identical:
        return (
            f"The change from '{baseline}' to '{arm}' had no effect at all: {metric.title} is "
            "identical on every replicate."
        )
    said = {"better": "is better than", "worse": "is worse than", "same": "is the same as"}
    verb = said.get(one.verdict) or f"{bound_text(one, metric.signed)} against"
    text = f"In typical runs, '{arm}' {verb} '{baseline}': "
    text += f"{gap_with_interval(one, metric.signed)} {metric.title}."
    if one.depends_on_images:
        text += f" Allowing for the choice of images: {with_images_text(one, metric.signed)}."
    worst = results.comparisons.worst_pair(judged.arm, judged.baseline, judged.metric)
    text += f" The worst pair is {worst:{metric.signed}}."
    for name in (judged.arm, judged.baseline):
        if failed := sum(trial.status == "failed" for trial in results.by_arm[name]):
            text += f" {failed} of {len(results.by_arm[name])} runs of '{name}' failed."
    return f"{text} {headroom.headroom_note(results, *judged)}".strip()


def warnings(results: Results) -> list[str]:
    checks = (
        _unfinished,
        left_out_notes,
        _unlike_pairs,
        wiped_out,
        _idle_parts,
        _idle_contra,
        headroom.warnings,
        _images,
        _rule_changes,
        _unscored,
    )
    return [text for check in checks for text in check(results)]


def _unfinished(results: Results) -> Iterator[str]:
    failures = defaultdict(list)
    for trial in results.trials:
        if trial.status == "failed":
            failures[trial.error].append(f"{trial.arm} / r{trial.replicate}")
    for error, names in failures.items():
        yield f"Failed, and in no mean: {named(names)}: {error.rstrip('.')}."
    waiting = Counter(t.status for t in results.trials if t.status not in ENDED)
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
                found[f"{gate} is almost never open, so it hardly learns. Lower its alpha."].append(
                    arm
                )
            elif rate is not None and rate > 1 - RARE:
                found[f"{gate} almost never shuts, so alpha does not hold it back."].append(arm)
        kept = summarize(results.scores(arm, "mean/kept")).mean
        if kept is not None and kept < RARE:
            found["The filter keeps almost nothing, so unlabelled images go unused."].append(arm)
    for text, arms in found.items():
        yield f"{text} In {named(arms)}."


def _images(results: Results) -> Iterator[str]:
    found = results.comparisons
    for split, judged in ((split_of(results.plan.metric), found.main), ("test", found.on_test)):
        if pairs := [f"'{a}' against '{b}'" for a, b, _, one in judged if one.depends_on_images]:
            images = "test" if split == "test" else "validation"
            yield (
                f"The verdict holds for these {images} images, but not once their choice is "
                f"allowed for: {listed(pairs)}. Score more images, or add replicates."
            )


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
        yield f"Left out of mIoU where in neither labels nor predictions: {named(list(absent))}."
