"""What a perfect filter gains. "The same" says something about filters only where that is large."""

from collections.abc import Iterator

from eln_study.counts import COUNTED
from eln_study.report.comparisons import Judged
from eln_study.report.results import Results
from eln_study.report.text.formatting import gap_with_interval
from eln_study.statistics import Comparison

_DEFAULT_MARGIN = 0.5
"""For a study that has none in mIoU or Dice."""
NO_ORACLE = "No oracle arm shows whether a filter had anything to win."


def is_tie_of_filters(results: Results, one: Judged) -> bool:
    filters = {results.setting(arm, "filter") for arm in (one.arm, one.baseline)}
    real = len(filters) == 2 and filters.isdisjoint({"oracle", "supervised"})
    return real and one.comparison.verdict == "same" and bool(COUNTED.fullmatch(one.metric))


def oracle_gain(results: Results, baseline: str) -> Judged | None:
    """With the settings of `baseline`: over no filter, or if no such arm ran, over `baseline`."""
    metric, margin = _score(results)
    for oracle in _like(results, baseline, "oracle"):
        other = next(_like(results, baseline, "none"), baseline)
        gain = results.comparisons.between(oracle, other, metric, margin)
        if gain.difference is not None:
            return Judged(oracle, other, metric, gain)
    return None


def gain_text(results: Results, gain: Judged) -> str:
    metric = results.metric(gain.metric)
    gap = gap_with_interval(gain.comparison, metric.signed)
    return f"the oracle's gain over '{gain.baseline}' is {gap} {metric.title}"


def headroom_note(results: Results, arm: str, baseline: str, metric: str, one: Comparison) -> str:
    """The sentence that goes with a `same` between filters. Empty for any other comparison."""
    if not is_tie_of_filters(results, Judged(arm, baseline, metric, one)):
        return ""
    gain = oracle_gain(results, baseline)
    return f"For scale, {gain_text(results, gain)}." if gain else NO_ORACLE


def warnings(results: Results) -> Iterator[str]:
    plain = [a for a in results.compared if results.setting(a, "filter") in ("none", "supervised")]
    tied = [one.baseline for one in results.comparisons.main if is_tie_of_filters(results, one)]
    gains = filter(None, (oracle_gain(results, arm) for arm in (*plain, *tied)))
    margin = _score(results)[1]
    needed = 2 * (margin or _DEFAULT_MARGIN)
    for gain in dict.fromkeys(gains):
        one = gain.comparison
        if (one.difference or 0) < needed:
            limit = "twice the margin" if margin else f"{needed:g}"
            was = "was" if one.interval and one.interval[1] < needed else "may have been"
            yield (
                f"No headroom: {gain_text(results, gain)}, under {limit}. There {was} little for "
                "a filter to win, so a tie between filters says little."
            )


def _score(results: Results) -> tuple[str, float | None]:
    plan = results.plan
    return (plan.metric, plan.margin) if COUNTED.fullmatch(plan.metric) else ("miou", None)


def _like(results: Results, arm: str, own_filter: str) -> Iterator[str]:
    """The arms with this filter that are like `arm` in all else that the study varies."""
    for other in results.compared:
        varied = {*results.arms[arm].params, *results.arms[other].params} - {"filter"}
        if results.plan.search:  # tuned arms differ in what was tuned
            varied -= {key for space in results.plan.spaces.values() for key in space}
        if results.setting(other, "filter") == own_filter and all(
            results.setting(arm, key) == results.setting(other, key) for key in varied
        ):
            yield other
