"""A study's answer in one sentence."""

from __future__ import annotations

from collections import Counter, defaultdict

from eln_study.report import headroom
from eln_study.report.comparisons import Judged
from eln_study.report.results import Results
from eln_study.report.wording import bound_text, gap_with_interval, listed, named
from eln_study.statistics import summarize

_VERDICTS = {
    "better": ("better", "than"),
    "worse": ("worse", "than"),
    "same": ("the same", "as"),
    "identical": ("identical", "to"),
    "unresolved": ("unresolved", "against"),
}
_MOST_BASELINES = 3


def answer(results: Results) -> str:
    found, metric = results.comparisons.main, results.metric()
    if not any(one.comparison.pairs for one in found):
        return _without_comparisons(results)
    by_baseline = defaultdict(list)
    for one in found:
        by_baseline[_kind(results, one.baseline)].append(one)
    parts = [_against(results, *entry) for entry in list(by_baseline.items())[:_MOST_BASELINES]]
    if more := sum(map(len, list(by_baseline.values())[_MOST_BASELINES:])):
        parts.append(f"the tables hold {more} more")
    tied = (one.baseline for one in found if headroom.is_tie_of_filters(results, one))
    gains = dict.fromkeys(filter(None, (headroom.oracle_gain(results, arm) for arm in tied)))
    quoted = [one for one in found if one.comparison.verdict in ("better", "worse")]
    parts += [headroom.gain_text(results, gain) for gain in list(gains)[:1] if gain not in quoted]
    if fragile := sum(one.comparison.depends_on_images for one in found):
        parts.append(
            f"{fragile} verdict(s) would not hold once the choice of images is allowed for"
        )
    if left_out := results.comparisons.left_out:
        parts.append(f"{len(left_out)} comparison(s) cannot be made")
    return f"In {metric.title}, {'; '.join(parts)}."


def _without_comparisons(results: Results) -> str:
    metric = results.metric()
    if not results.compared:
        return "The search has not reached its confirmation, so there is no answer yet."
    scored = [arm for arm in results.compared if results.scores(arm, results.plan.metric)]
    if lacking := [
        a for a in results.compared if results.comparisons.lacks(a, results.plan.metric)
    ]:
        return f"There is no answer, because {named(lacking)} gave no {metric.title}."
    if results.comparisons.left_out and not results.comparisons.main:
        reasons = dict.fromkeys(one.comparison.why_not for one in results.comparisons.left_out)
        return f"There is no answer, because {listed(list(reasons))}."
    if results.plan.pairs or not scored:
        return "No pair of trials has finished, so there is no answer."
    mean, _, n = summarize(results.scores(scored[0], results.plan.metric))
    return (
        f"In {metric.title}, '{results.label(scored[0])}' reaches {mean:{metric.spec}} (n = {n}), "
        "with nothing to compare it with."
    )


def _kind(results: Results, arm: str) -> str:
    """An entry of `arms` that `space` crosses is spoken of once, for all its points."""
    record = results.arms[arm]
    return results.label(arm, record.group if record.group and record.point else arm)


def _against(results: Results, baseline: str, found: list[Judged]) -> str:
    crossed = len({one.baseline for one in found}) > 1
    if not crossed:
        baseline = results.label(found[0].baseline)
    points = Counter(_kind(results, one.arm) for one in found)
    subjects = {}
    for verdict in _VERDICTS:
        these = [one for one in found if _outcome(one) == verdict]
        if crossed:
            counts = Counter(_kind(results, one.arm) for one in these)
            names = [f"'{arm}' (at {n} of {points[arm]} points)" for arm, n in counts.items()]
        else:
            names = [_subject(results, one) for one in these]
        if names:
            subjects[verdict] = f"{listed(names)} {'is' if len(names) == 1 else 'are'}"
    margin = results.plan.margin
    if len(subjects) == 1:
        ((verdict, subject),) = subjects.items()
        return f"{subject} {_predicate(verdict, margin, baseline)}"
    *others, last = (f"{subject} {_predicate(v, margin)}" for v, subject in subjects.items())
    return f"against '{baseline}', {', '.join(others)}, and {last}"


def _outcome(one: Judged) -> str:
    return "identical" if one.comparison.identical else one.comparison.verdict


def _subject(results: Results, one: Judged) -> str:
    name = f"'{results.label(one.arm)}'"
    spec = results.metric().signed
    if one.comparison.verdict in ("better", "worse"):
        return f"{name} ({gap_with_interval(one.comparison, spec)})"
    return f"{name} ({bound})" if (bound := bound_text(one.comparison, spec)) else name


def _predicate(verdict: str, margin: float | None, baseline: str | None = None) -> str:
    word, link = _VERDICTS[verdict]
    text = f"{word} {link} '{baseline}'" if baseline else word
    if verdict == "identical":
        return f"{text} on every replicate (no effect at all)"
    if margin and verdict == "same":
        return f"{text} to within {margin:g} in typical runs"
    return text
