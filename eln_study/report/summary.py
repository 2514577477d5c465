"""The tables of any study."""

from __future__ import annotations

from collections import Counter
from typing import Any

from eln_study.report.results import Results
from eln_study.report.statistics import MOST_REPLICATES, Comparison, Scores, compare, summarize
from eln_study.report.table import MISSING, Cell, Number, Table, number

FILTER_SCORES = {
    "kept": "Kept",
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1",
    "error_precision": "Error precision",
    "error_recall": "Error recall",
    "error_f1": "Error F1",
    "auroc": "AUROC",
}
_ALPHA_KEYS = {"eln.aux_decoders", "eln.alphas", "eln.alpha_scale"}


def comparisons(results: Results, score: str = "miou") -> dict[str, Comparison]:
    """Each arm against its baseline. The study is one family for Holm's adjustment."""
    pairs = {
        name: (results.scores(name, score), results.scores(versus, score))
        for name in results.compared
        if (versus := results.arms[name].versus)
    }
    return compare(pairs)


def data_note(results: Results) -> str:
    plan = results.plan
    if plan.data.generated:
        return f"The data is generated, not real images (recipe {plan.recipe})."
    return f"Data: {plan.data.name} (recipe {plan.recipe})."


def spread(scores: Scores, spec: str = ".2f") -> str:
    mean, sd, _ = summarize(scores)
    return (
        MISSING if mean is None else format(mean, spec) + ("" if sd is None else f" ± {sd:{spec}}")
    )


def interval_text(comparison: Comparison) -> str:
    return "[{:+.2f}, {:+.2f}]".format(*comparison.interval) if comparison.interval else MISSING


def p_cell(p: float | None) -> Number:
    return Number(p, "<0.001") if p is not None and p < 0.001 else number(p, ".3f")


def verdict_text(comparison: Comparison) -> str:
    if comparison.verdict != "unresolved":
        return comparison.verdict
    if comparison.interval is None:
        return "unresolved (one pair, no interval)" if comparison.pairs else "no finished pair"
    if comparison.sd == 0:
        return "identical"
    return (
        f"unresolved (n about {comparison.needed})"
        if comparison.needed
        else f"unresolved (n > {MOST_REPLICATES})"
    )


def value_text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(value_text, value)) or MISSING
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def main_table(results: Results, score: str = "miou") -> Table:
    arms, found = results.compared, comparisons(results, score)
    baselines = list(dict.fromkeys(filter(None, (results.arms[arm].versus for arm in arms))))
    unfinished = {
        arm: Counter(t.status for t in results.by_arm[arm] if not t.scores) for arm in arms
    }
    summaries = {arm: summarize(results.scores(arm, score)) for arm in arms}
    columns: dict[str, list[Cell]] = {"Arm": [results.label(arm) for arm in arms]}
    if results.plan.search:
        keys = results.plan.search["space"]
        columns |= {key: [value_text(results.setting(arm, key)) for arm in arms] for key in keys}
    elif any(_ALPHA_KEYS & results.arms[arm].params.keys() for arm in arms):
        columns["Alphas"] = [value_text(results.alphas(arm)) for arm in arms]
    columns["mIoU"] = [number(summaries[arm].mean) for arm in arms]
    columns["SD"] = [number(summaries[arm].sd) for arm in arms]
    columns["n"] = [number(summaries[arm].n, "d") for arm in arms]
    if any(unfinished.values()):
        counts = (unfinished[arm].items() for arm in arms)
        columns["Left out"] = [", ".join(f"{n} {status}" for status, n in c) for c in counts]
    notes = [data_note(results), "mIoU is the student's at the last step, in percent."]
    if found:
        each = [found.get(arm, Comparison(0)) for arm in arms]
        if any(found[arm].pairs != summaries[arm].n for arm in found):
            columns["Pairs"] = [number(one.pairs or None, "d") for one in each]
        columns["Difference"] = [number(one.difference, "+.2f") for one in each]
        columns["95% interval"] = [interval_text(one) for one in each]
        columns["Holm p"] = [p_cell(one.p) for one in each]
        columns["Verdict"] = [
            verdict_text(found[arm]) if arm in found else "baseline" if arm in baselines else ""
            for arm in arms
        ]
        against = f"'{baselines[0]}'"
        if len(baselines) > 1:
            against = f"'{results.arms[baselines[0]].group}' at the same values"
        notes.append(f"Differences are paired by replicate, against {against}.")
        if any(one.verdict == "unresolved" and one.sd for one in found.values()):
            notes.append(
                "An unresolved verdict gives the replicates that a gap of this size needs."
            )
    if any(results.setting(arm, "filter") == "oracle" for arm in arms):
        notes.append("The oracle reads the hidden masks: it is a ceiling, not a method.")
    title = results.plan.description or results.plan.study
    if results.plan.search:
        split = "test" if score == "test_miou" else "validation"
        title = f"The best point against the defaults, on fresh replicates ({split} split)."
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(score, title, list(columns), rows, notes)


def filter_table(results: Results) -> Table | None:
    """Table 4 for every arm that has a filter to score."""
    arms = [arm for arm in results.compared if results.scores(arm, "filter/kept")]
    rows: list[list[Cell]] = []
    skipped: Counter[str] = Counter()
    for arm in arms:
        sources = {
            "filter": results.setting(arm, "filter"),
            "confidence": "confidence, as many kept",
        }
        if sources["filter"] in ("none", "oracle", "threshold"):
            del sources["confidence"]
        for prefix, judge in sources.items():
            cells = [
                spread(results.scores(arm, f"{prefix}/{name}"), ".3f") for name in FILTER_SCORES
            ]
            count = number(len(results.scores(arm, "filter/kept")), "d")
            rows.append([results.label(arm), judge, *cells, count])
        for name, title in FILTER_SCORES.items():
            skipped[title] += int(sum(results.scores(arm, f"filter/skipped/{name}").values()))
    notes = [
        data_note(results),
        "Ratios are averaged per unlabelled image, for each final teacher; then mean ± SD over "
        "replicates. Precision, recall and F1 take 'the pixel is right' as positive; the error "
        "columns take 'the pixel is wrong'. s-ECN flags a pixel by changing its label.",
    ]
    if +skipped:
        counts = ", ".join(f"{title} {count:,}" for title, count in (+skipped).items())
        notes.append(f"Images skipped where a ratio is undefined, over all trials: {counts}.")
    columns = ["Arm", "Judged by", *FILTER_SCORES.values(), "n"]
    return (
        Table("filters", "How well each filter finds errors.", columns, rows, notes)
        if rows
        else None
    )


def decoder_table(results: Results) -> Table | None:
    rows: list[list[Cell]] = []
    for arm in results.compared:
        for k, alpha in enumerate(results.alphas(arm), start=1):
            if gates := results.scores(arm, f"mean/aux{k}/gate"):
                own, main = (results.scores(arm, f"mean/{d}/accuracy") for d in (f"aux{k}", "main"))
                shares = [spread(scores, ".3f") for scores in (gates, own, main)]
                rows.append(
                    [arm, number(k, "d"), number(alpha, "g"), *shares, number(len(gates), "d")]
                )
    columns = ["Arm", "Decoder", "Alpha", "Gate open", "Accuracy", "Main accuracy", "n"]
    notes = [
        data_note(results),
        "Shares of labelled images and pixels, over the eln and semi phases.",
    ]
    return Table("decoders", "The auxiliary decoders.", columns, rows, notes) if rows else None


def points_table(results: Results) -> Table | None:
    if not results.plan.search:
        return None
    keys = list(results.plan.search["space"])
    points = [trial for trial in results.trials if results.arms[trial.arm].role == "search"]
    rows: list[list[Cell]] = [
        [
            t.arm,
            *(value_text(results.setting(t.arm, key)) for key in keys),
            t.status,
            number(t.scores.get("miou")),
        ]
        for t in sorted(points, key=lambda trial: -trial.scores.get("miou", -1))
    ]
    counts = ", ".join(f"{n} {status}" for status, n in Counter(t.status for t in points).items())
    notes = [
        data_note(results),
        f"Points: {counts}. Each ran once, on replicate 0, so the top scores are biased upward: "
        "quote the confirmation instead.",
    ]
    return Table(
        "points", "The points of the search.", ["Point", *keys, "Status", "mIoU"], rows, notes
    )


def answer_tables(results: Results) -> list[Table]:
    """The tables that answer the study's question."""
    tested = results.plan.search and any(
        results.scores(arm, "test_miou") for arm in results.compared
    )
    scores = ["miou", "test_miou"] if tested else ["miou"]
    return [main_table(results, score) for score in scores] if results.compared else []


def detail_tables(results: Results) -> list[Table]:
    return list(
        filter(None, (points_table(results), filter_table(results), decoder_table(results)))
    )
