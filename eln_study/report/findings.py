"""What a reader should be told in words: the verdicts, and reasons to distrust them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from eln_study.report.results import Results
from eln_study.report.statistics import paired, summarize
from eln_study.report.summary import comparisons, interval_text

RARE = 0.01
HEADROOM = 1.0
_NAMES_SHOWN = 5


def verdicts(results: Results) -> list[str]:
    found = comparisons(results)
    lines = [
        f"'{results.label(arm)}' is {one.verdict} than '{results.arms[arm].versus}': "
        f"{one.difference:+.2f} mIoU {interval_text(one)}."
        for arm, one in found.items()
        if one.verdict != "unresolved"
    ][:12]
    if open_ := [arm for arm, one in found.items() if one.verdict == "unresolved"]:
        lines.append(
            f"{len(open_)} of {len(found)} comparison(s) are unresolved: these runs do not tell "
            "those arms from the baseline, which does not make them equal."
        )
    return lines


def warnings(results: Results) -> list[str]:
    return [*_unfinished(results), *_idle_parts(results), *_headroom(results), *_unscored(results)]


def _named(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(f"'{name}'" for name in names[:_NAMES_SHOWN]) + f" and {more} more" * (
        more > 0
    )


def _unfinished(results: Results) -> Iterator[str]:
    failures = defaultdict(list)
    for trial in results.trials:
        if trial.status == "failed":
            failures[trial.error].append(f"{trial.arm} / r{trial.replicate}")
    for error, names in failures.items():
        yield f"Failed, and in no mean: {_named(names)}: {error.rstrip('.')}."
    waiting = Counter(
        t.status for t in results.trials if t.status not in ("finished", "failed", "pruned")
    )
    if waiting:
        counts = ", ".join(f"{count} {status}" for status, count in waiting.items())
        yield f"The study is not complete: {counts}."
    if results.compared and max(len(results.scores(arm)) for arm in results.compared) == 1:
        yield "One replicate gives no spread and no interval. Raise --replicates."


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
        yield f"{text} In {_named(arms)}."


def _headroom(results: Results) -> Iterator[str]:
    for oracle in (arm for arm in results.compared if results.setting(arm, "filter") == "oracle"):
        for arm in results.compared:
            plain = results.setting(arm, "filter") in ("none", "supervised")
            varied = {*results.arms[arm].params, *results.arms[oracle].params} - {"filter"}
            if plain and all(results.setting(arm, k) == results.setting(oracle, k) for k in varied):
                gap = paired(results.scores(oracle), results.scores(arm)).difference
                if gap is not None and gap < HEADROOM:
                    yield (
                        f"No headroom: even the oracle is only {gap:+.2f} mIoU from '{arm}', so "
                        "this recipe cannot tell filters apart."
                    )


def _unscored(results: Results) -> Iterator[str]:
    finished = [trial for trial in results.trials if trial.scores]
    if any(trial.scores.get("filter/images") == 0 for trial in finished):
        yield "The filters' precision and recall are missing: the unlabelled images have no masks."
    classes = enumerate(results.plan.data.class_names)
    absent = [name for c, name in classes if any(f"iou/{c}" not in t.scores for t in finished)]
    if absent:
        yield f"Left out of mIoU where in neither labels nor predictions: {_named(absent)}."
