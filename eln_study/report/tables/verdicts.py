"""The tables that answer a study's question."""

import re
from collections import Counter
from collections.abc import Sequence

from eln_study.report.comparisons import AUROC, AUROC_MARGIN, Judged
from eln_study.report.points import choice_text, points
from eln_study.report.results import Results
from eln_study.report.tables.details import (
    class_table,
    cost_table,
    decoder_table,
    error_table,
    filter_table,
)
from eln_study.report.tables.table import MISSING, Cell, Number, Table, number
from eln_study.report.text import headroom
from eln_study.report.text.formatting import (
    data_note,
    interval_text,
    left_out_notes,
    named,
    shared_note,
    truth_note,
    unmatched_name,
    value_text,
    verdict_text,
    with_images_text,
)
from eln_study.scores import Metric
from eln_study.statistics import Comparison, Rule, holm, judge, summarize

_ALPHA_KEYS = {"eln.aux_decoders", "eln.alphas", "eln.alpha_scale"}
Columns = dict[str, list[Cell]]


def answer_tables(results: Results) -> list[Table]:
    if not results.compared:
        return []
    found = results.comparisons
    tables = [main_table(results), _further(results, "further", found.main)]
    if found.on_test:
        on_test: list[Table | None] = [main_table(results, found.on_test[0].metric)]
        on_test.append(_further(results, "further_test", found.on_test))
        tables = on_test + tables if results.plan.search else tables + on_test
    return list(filter(None, (*tables, _auroc(results))))


def detail_tables(results: Results) -> list[Table]:
    builders = points_table, filter_table, error_table, class_table, decoder_table, cost_table
    return [table for build in builders if (table := build(results))]


def main_table(results: Results, score: str | None = None) -> Table:
    """Each arm, and its difference from its baseline. By default, in the study's metric."""
    plan, arms = results.plan, results.compared
    score = score or plan.metric
    # A search's title names the split.
    metric = results.metric(score.removeprefix("test_") if plan.search else score)
    found = {
        one.arm: one
        for one in (*results.comparisons, *results.comparisons.left_out)
        if one.metric == score and one.baseline == results.arms[one.arm].versus
    }
    columns = _arm_columns(results, score, metric)
    lower = " Lower is better." * plan.minimizes(score)
    notes = [data_note(results), metric.note + lower, truth_note(results), shared_note(results)]
    for_programs: dict[str, list[float | None]] = {}
    if compared := [one for one in found.values() if not one.comparison.why_not]:
        each = [found.get(arm) or Judged(arm, "", score, Comparison(0)) for arm in arms]
        baselines = dict.fromkeys(one.baseline for one in found.values())
        columns |= _difference_columns(results, each, metric)
        columns["Verdict"] = [
            text if arm in found else "baseline" if arm in baselines else ""
            for arm, text in zip(arms, columns["Verdict"], strict=True)
        ]
        against = named(list(baselines))
        if len(baselines) > 1:
            kinds = dict.fromkeys(unmatched_name(results, arm) for arm in baselines)
            against = f"{named(list(kinds))} at the same values"
        notes.append(f"Each difference is against {against}, over its own pairs of replicates.")
        notes += _notes(results, compared)
        if not plan.looks:
            for_programs["Holm p"] = _holm(results, score)
    if lacking := [arm for arm in arms if results.comparisons.lacks(arm, score)]:
        notes.append(f"Not compared, for lack of {metric.title}: {named(lacking)}.")
    if score == plan.metric:
        notes += left_out_notes(results)
    if any(map(results.is_oracle, arms)):
        notes.append("The oracle reads the hidden masks: it is a ceiling, not a method.")
    title = plan.description or plan.study
    if plan.search:
        split = "test" if score.startswith("test_") else "validation"
        what = (
            "The best point against the defaults" if "" in plan.spaces else "Each arm's best point"
        )
        title = f"{what}, on fresh replicates ({split} split)."
    elif score != plan.metric:
        title = "The same comparisons on the test split."
    if results.test_asked:
        notes.append(f"The test split was first asked for on {results.test_asked}.")
    name = re.sub(r"\W", "_", score, flags=re.ASCII)
    return Table(name, title, list(columns), _rows(columns), notes, for_programs)


def points_table(results: Results) -> Table | None:
    if not results.plan.search:
        return None
    keys, metric, found = _searched(results), results.metric(), points(results)
    sign = 1 if results.plan.minimizes() else -1
    rows: list[list[Cell]] = [
        [
            point.name,
            *(_tuned(results, point.name, key) for key in keys),
            point.status,
            number(point.score, metric.spec),
        ]
        for point in sorted(
            found, key=lambda point: (point.score is None, sign * (point.score or 0))
        )
    ]
    counts = ", ".join(f"{n} {status}" for status, n in Counter(p.status for p in found).items())
    last = results.plan.point_replicates - 1
    ran = f"is a mean over replicates 0 to {last}" if last else "ran once, on replicate 0"
    notes = [
        data_note(results),
        f"Points: {counts}. Each {ran}, so the best scores are partly luck: quote the "
        "confirmation instead.",
    ]
    for arm in (results.arms[name] for name in results.compared if name != "defaults"):
        own = (point.name for point in points(results, arm.group))
        chosen = [name for name in own if repr(results.arms[name].params) == repr(arm.params)]
        notes += [f"'{arm.name}' is {name}." for name in chosen]
    if results.plan.search.get("sampler") == "gp":
        notes.append("The choice allows for noise, so it need not have the best score.")
    columns = ["Point", *keys, "Status", metric.title]
    return Table("points", "The points of the search.", columns, rows, notes)


def _further(results: Results, name: str, judged: Sequence[Judged]) -> Table | None:
    found = [one for one in judged if one.baseline != results.arms[one.arm].versus]
    if not found:
        return None
    title = f"Further comparisons, in {results.metric(found[0].metric).title}."
    return _pairs_table(results, name, title, found, " ".join(_notes(results, found)))


def _auroc(results: Results) -> Table | None:
    """Left out unless it shows a gap, or a tie between two different filters."""
    found = results.comparisons.on_auroc
    if not any(_says_something(results, one) for one in found):
        return None
    note = (
        "AUROC is the chance that the filter ranks a right pixel above a wrong one. These "
        f"comparisons are a family of their own, with a margin of {AUROC_MARGIN:g}."
    )
    if results.plan.looks:
        note += f" They add no replicates; with 'metric: {AUROC}' they would."
    title = "Which filter finds errors better, in AUROC."
    return _pairs_table(results, "auroc", title, found, note)


def _says_something(results: Results, one: Judged) -> bool:
    differ = results.setting(one.arm, "filter") != results.setting(one.baseline, "filter")
    return one.comparison.verdict in ("better", "worse", *["same"] * differ)


def _pairs_table(
    results: Results, name: str, title: str, found: Sequence[Judged], note: str
) -> Table:
    columns: Columns = {
        "Arm": [results.label(one.arm) for one in found],
        "Against": [results.label(one.baseline) for one in found],
        **_difference_columns(results, found, results.metric(found[0].metric)),
    }
    return Table(name, title, list(columns), _rows(columns), [data_note(results), note], lead=2)


def _searched(results: Results) -> list[str]:
    return list(dict.fromkeys(key for space in results.plan.spaces.values() for key in space))


def _tuned(results: Results, arm: str, key: str) -> str:
    """The arm's value, if its own space has that setting."""
    space = results.plan.spaces.get(results.arms[arm].group, {})
    return choice_text(key, results.setting(arm, key)) if key in space else MISSING


def _arm_columns(results: Results, score: str, metric: Metric) -> Columns:
    arms = results.compared
    summaries = [summarize(results.shared_scores(arm, score)) for arm in arms]
    columns: Columns = {"Arm": [results.label(arm) for arm in arms]}
    if results.plan.search:
        columns |= {key: [_tuned(results, arm, key) for arm in arms] for key in _searched(results)}
    elif results.plan.settings and any(
        _ALPHA_KEYS & results.arms[arm].params.keys() for arm in arms
    ):
        columns["Alphas"] = [value_text(results.alphas(arm)) for arm in arms]
    columns[metric.title] = [number(one.mean, metric.spec) for one in summaries]
    columns["SD"] = [number(one.sd, metric.spec) for one in summaries]
    columns["n"] = [number(one.n, "d") for one in summaries]
    unfinished = [Counter(t.status for t in results.by_arm[arm] if not t.scores) for arm in arms]
    if any(unfinished):
        columns["Left out"] = [", ".join(f"{n} {s}" for s, n in c.items()) for c in unfinished]
    return columns


def _difference_columns(results: Results, found: Sequence[Judged], metric: Metric) -> Columns:
    each = [one.comparison for one in found]
    columns: Columns = {
        "Difference": [number(one.difference, metric.signed) for one in each],
        "95% interval": [interval_text(one, metric.signed) for one in each],
        "Pairs": [number(one.pairs or None, "d") for one in each],
    }
    if any(one.interval_with_images for one in each):
        columns["With images"] = [with_images_text(one, metric.signed) for one in each]
    if any(one.p is not None for one in each):
        columns["Adjusted p"] = [_p_cell(one.p) for one in each]
    worst = results.comparisons.worst_pair
    columns["Worst pair"] = [
        number(worst(arm, baseline, score) if one.pairs else None, metric.signed)
        for arm, baseline, score, one in found
    ]
    columns["Verdict"] = [verdict_text(one, metric.signed) for one in each]
    return columns


def _p_cell(p: float | None) -> Number:
    return Number(p, "<0.001") if p is not None and p < 0.001 else number(p, ".3f")


def _holm(results: Results, score: str) -> list[float | None]:
    """By arm. No verdict rests on it, since Holm's method has no interval to go with it."""
    unadjusted = {}
    for pair in results.plan.pairs:
        own, other = (results.scores(arm, score) for arm in pair)
        p = judge(own, other, Rule(1)).p
        if p is not None and results.plan.same_truth(*pair, score):
            unadjusted[pair] = p
    adjusted = dict(zip(unadjusted, holm(list(unadjusted.values())), strict=True))
    return [adjusted.get((arm, results.arms[arm].versus or "")) for arm in results.compared]


def _notes(results: Results, found: Sequence[Judged]) -> list[str]:
    """How to read these rows, which are all in one metric."""
    each = [one.comparison for one in found]
    notes = _rule(results, found[0].metric)
    notes.append("A verdict is about typical runs: a rare collapse can go unseen.")
    if any(one.verdict == "unresolved" for one in each):
        notes.append("Unresolved does not mean equal.")
    if any("n about" in verdict_text(one) for one in each):
        notes.append("'n about' is how many replicates a verdict would take.")
    if any(one.interval_with_images for one in each):
        notes.append("'With images' also allows for the choice of the scored images.")
    reasons = dict.fromkeys(one.why_no_images for one in each if one.why_no_images)
    notes += [f"An interval with images is missing, because {reason}." for reason in reasons]
    if found[0].metric == results.plan.metric:
        notes += filter(None, dict.fromkeys(headroom.headroom_note(results, *one) for one in found))
    return notes


def _rule(results: Results, score: str) -> list[str]:
    rule = results.comparisons.rule
    scope = [f"all {rule.comparisons} comparisons"] if rule.comparisons > 1 else []
    if rule.looks and rule.sequential:
        scope.append("every n from {} to {}".format(*rule.looks))
    margin = "There is no margin, so no gap can be called too small to matter: set 'margin'."
    if rule.margin:
        margin = f"The margin is {rule.margin:g}: an interval inside ±{rule.margin:g} is 'same'."
    if rule.correction == "fdr" and rule.comparisons > 1 and score == results.plan.metric:
        promise = (
            f"The false discovery rate is controlled over {' and '.join(scope)}: on average, at "
            "most 5% of the verdicts are wrong. The intervals need not all hold at once."
        )
        return [promise, margin]
    if not scope:
        return [margin]
    return [f"The intervals hold at once for {' and '.join(scope)}.", margin]


def _rows(columns: Columns) -> list[list[Cell]]:
    return [list(row) for row in zip(*columns.values(), strict=True)]
