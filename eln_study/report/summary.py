"""The tables that answer a study's question."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from eln_study.report.comparisons import AUROC, AUROC_MARGIN, Judged
from eln_study.report.details import decoder_table, filter_table
from eln_study.report.metrics import Metric
from eln_study.report.points import points
from eln_study.report.results import Results
from eln_study.report.statistics import holm, paired
from eln_study.report.table import Cell, Number, Table, number
from eln_study.report.wording import (
    data_note,
    interval_text,
    left_out_notes,
    named,
    shared_note,
    truth_note,
    value_text,
    verdict_text,
)
from eln_study.statistics import Comparison, summarize

_ALPHA_KEYS = {"eln.aux_decoders", "eln.alphas", "eln.alpha_scale"}
Columns = dict[str, list[Cell]]


def answer_tables(results: Results) -> list[Table]:
    if not results.compared:
        return []
    tests = [main_table(results, one.metric) for one in results.comparisons.on_test[:1]]
    return [main_table(results), *tests, *filter(None, (_further(results), _auroc(results)))]


def detail_tables(results: Results) -> list[Table]:
    return list(
        filter(None, (points_table(results), filter_table(results), decoder_table(results)))
    )


def main_table(results: Results, score: str | None = None) -> Table:
    """Each arm, and its difference from its baseline. By default, in the study's metric."""
    plan, arms = results.plan, results.compared
    score = score or plan.metric
    # A search's title names the split.
    metric = results.metric(score.removeprefix("test_") if plan.search else score)
    found = {
        one.arm: one.comparison
        for one in (*results.comparisons, *results.comparisons.left_out)
        if one.metric == score and one.baseline == results.arms[one.arm].versus
    }
    columns = _arm_columns(results, score, metric)
    notes = [data_note(results), metric.note, truth_note(results), shared_note(results)]
    for_programs = {}
    if any(not one.why_not for one in found.values()):
        each = [found.get(arm, Comparison(0)) for arm in arms]
        baselines = dict.fromkeys(results.arms[arm].versus or "" for arm in found)
        pairs = {arm: one.pairs for arm, one in found.items() if not one.why_not}
        if any(n != len(results.shared_scores(arm, score)) for arm, n in pairs.items()):
            columns["Pairs"] = [number(one.pairs or None, "d") for one in each]
        columns |= _difference_columns(each, metric)
        columns["Verdict"] = [
            verdict_text(found[arm]) if arm in found else "baseline" if arm in baselines else ""
            for arm in arms
        ]
        first = next(iter(baselines))
        against = f"'{first}'"
        if len(baselines) > 1:
            against = f"'{results.arms[first].group}' at the same values"
        notes += [f"Differences are paired by replicate, against {against}.", *_rule(results)]
        if any(one.needed for one in each):
            notes.append("An unresolved verdict gives about the replicates that it would take.")
        if not plan.looks:
            for_programs["Holm p"] = _holm(results, score)
    if lacking := [arm for arm in arms if results.comparisons.lacks(arm, score)]:
        notes.append(f"Not compared, for lack of {metric.title}: {named(lacking)}.")
    if score == plan.metric:
        notes += left_out_notes(results)
    if any(results.setting(arm, "filter") == "oracle" for arm in arms):
        notes.append("The oracle reads the hidden masks: it is a ceiling, not a method.")
    title = plan.description or plan.study
    if plan.search:
        split = "test" if score.startswith("test_") else "validation"
        title = f"The best point against the defaults, on fresh replicates ({split} split)."
    name = re.sub(r"\W", "_", score, flags=re.ASCII)
    return Table(name, title, list(columns), _rows(columns), notes, for_programs)


def points_table(results: Results) -> Table | None:
    if not results.plan.search:
        return None
    keys, metric, found = list(results.plan.search["space"]), results.metric(), points(results)
    rows: list[list[Cell]] = [
        [
            point.name,
            *(value_text(results.setting(point.name, key)) for key in keys),
            point.status,
            number(point.score, metric.spec),
        ]
        for point in sorted(found, key=lambda point: (point.score is None, -(point.score or 0)))
    ]
    counts = ", ".join(f"{n} {status}" for status, n in Counter(p.status for p in found).items())
    last = results.point_replicates - 1
    ran = f"is a mean over replicates 0 to {last}" if last else "ran once, on replicate 0"
    notes = [
        data_note(results),
        f"Points: {counts}. Each {ran}, so the top scores are biased upward: quote the "
        "confirmation instead.",
    ]
    columns = ["Point", *keys, "Status", metric.title]
    return Table("points", "The points of the search.", columns, rows, notes)


def _further(results: Results) -> Table | None:
    found = [o for o in results.comparisons.main if o.baseline != results.arms[o.arm].versus]
    title = f"Further comparisons, in {results.metric().title}."
    return _pairs_table(results, "further", title, found, " ".join(_rule(results)))


def _auroc(results: Results) -> Table | None:
    note = (
        "AUROC is the chance that the filter ranks a right pixel above a wrong one. These "
        f"comparisons are a family of their own, with a margin of {AUROC_MARGIN:g}."
    )
    if results.plan.looks:
        note += f" They add no replicates; with 'metric: {AUROC}' they would."
    title = "Which filter finds errors better, in AUROC."
    return _pairs_table(results, "auroc", title, results.comparisons.on_auroc, note)


def _pairs_table(
    results: Results, name: str, title: str, found: Sequence[Judged], note: str
) -> Table | None:
    if not found:
        return None
    each = [one.comparison for one in found]
    columns: Columns = {
        "Arm": [results.label(one.arm) for one in found],
        "Against": [results.label(one.baseline) for one in found],
        "Pairs": [number(one.pairs, "d") for one in each],
        **_difference_columns(each, results.metric(found[0].metric)),
        "Verdict": [verdict_text(one) for one in each],
    }
    return Table(name, title, list(columns), _rows(columns), [data_note(results), note])


def _arm_columns(results: Results, score: str, metric: Metric) -> Columns:
    arms = results.compared
    summaries = [summarize(results.shared_scores(arm, score)) for arm in arms]
    columns: Columns = {"Arm": [results.label(arm) for arm in arms]}
    if results.plan.search:
        keys = results.plan.search["space"]
        columns |= {key: [value_text(results.setting(arm, key)) for arm in arms] for key in keys}
    elif any(_ALPHA_KEYS & results.arms[arm].params.keys() for arm in arms):
        columns["Alphas"] = [value_text(results.alphas(arm)) for arm in arms]
    columns[metric.title] = [number(one.mean, metric.spec) for one in summaries]
    columns["SD"] = [number(one.sd, metric.spec) for one in summaries]
    columns["n"] = [number(one.n, "d") for one in summaries]
    unfinished = [Counter(t.status for t in results.by_arm[arm] if not t.scores) for arm in arms]
    if any(unfinished):
        columns["Left out"] = [", ".join(f"{n} {s}" for s, n in c.items()) for c in unfinished]
    return columns


def _difference_columns(each: Sequence[Comparison], metric: Metric) -> Columns:
    columns: Columns = {
        "Difference": [number(one.difference, metric.signed) for one in each],
        "95% interval": [interval_text(one, metric.signed) for one in each],
    }
    if any(one.p is not None for one in each):
        columns["Adjusted p"] = [_p_cell(one.p) for one in each]
    return columns


def _p_cell(p: float | None) -> Number:
    return Number(p, "<0.001") if p is not None and p < 0.001 else number(p, ".3f")


def _holm(results: Results, score: str) -> list[float | None]:
    """By arm. No verdict rests on it, since Holm's method has no interval to go with it."""
    unadjusted = {
        (arm, baseline): p
        for arm, baseline in results.plan.pairs
        if results.plan.same_truth(arm, baseline, score)
        and (p := paired(results.scores(arm, score), results.scores(baseline, score)).p) is not None
    }
    adjusted = dict(zip(unadjusted, holm(list(unadjusted.values())), strict=True))
    return [adjusted.get((arm, results.arms[arm].versus or "")) for arm in results.compared]


def _rule(results: Results) -> list[str]:
    rule = results.comparisons.rule
    scope = [f"all {rule.comparisons} comparisons"] if rule.comparisons > 1 else []
    if rule.looks and rule.sequential:
        scope.append("every n from {} to {}".format(*rule.looks))
    margin = "There is no margin, so no gap can be called too small to matter: set 'margin'."
    if rule.margin:
        margin = f"The margin is {rule.margin:g}: an interval inside ±{rule.margin:g} is 'same'."
    if not scope:
        return [margin]
    return [f"The intervals hold at once for {' and '.join(scope)}.", margin]


def _rows(columns: Columns) -> list[list[Cell]]:
    return [list(row) for row in zip(*columns.values(), strict=True)]
