"""A study's answer, as a person would say it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from eln_study.report.comparisons import Judged
from eln_study.report.points import NOISE_SHARE, comparable_scores, importances
from eln_study.report.results import Results
from eln_study.report.text import headroom
from eln_study.report.text.formatting import (
    bound_text,
    counted,
    listed,
    named,
    parts,
    title,
    unmatched_name,
)
from eln_study.statistics import summarize

_VERBS = {
    "better": ("beats", "beat"),
    "worse": ("is worse than", "are worse than"),
    "same": ("matches", "match"),
    "identical": ("scores exactly as", "score exactly as"),
    "unresolved": ("cannot yet be told from", "cannot yet be told from"),
    "withheld": ("gets no verdict against", "get no verdict against"),
}
_OF_A_SEARCH = {"best": "the best point", "defaults": "the defaults"}
_MOST_BASELINES = 3


def answer(results: Results) -> str:
    return " ".join(sentences(results))


def sentences(results: Results) -> list[str]:
    """The first is the headline. Each of the others can be read without it."""
    found = results.comparisons.headline
    if not any(one.comparison.pairs for one in found):
        return [_without_comparisons(results)]
    by_baseline = defaultdict(list)
    for one in found:
        by_baseline[_kind(results, one.baseline)].append(one)
    first, *others = by_baseline.values()
    said = _opening(results, first)
    said += [text for group in others[: _MOST_BASELINES - 1] for text in _outcomes(results, group)]
    if more := sum(map(len, others[_MOST_BASELINES - 1 :])):
        said.append(f"The tables hold {counted(more, 'more comparison')}.")
    said += _cautions(results)
    said += _what_mattered(results)
    return [re.sub("^the ", "The ", text) for text in said]


def _opening(results: Results, found: list[Judged]) -> list[str]:
    """The comparisons with the study's baseline, under a headline if the first is none."""
    metric, outcomes = results.metric(found[0].metric).title, set(map(_outcome, found))
    said = list(_outcomes(results, found))
    key = _only_setting(results, results.compared) if found == results.comparisons.main else None
    if key and outcomes == {"identical"}:
        return [f"{title(key)} has no effect at all on {metric}: every score is identical."]
    if key and outcomes == {"same"}:
        verb = "all match" if found[2:] else _VERBS["same"][len(found) > 1]
        return [
            f"{title(key)} makes no difference above {results.plan.margin:g} {metric}: "
            f"{_names(results, [one.arm for one in found])} {verb} {_baseline(results, found)}"
            f"{_resampled(results, found)}."
        ]
    winners = [one for one in found if _outcome(one) == "better"]
    if len(outcomes) > 1 and all(results.is_oracle(one.arm) for one in winners):
        baseline = _baseline(results, found)
        if not winners:
            return [f"Nothing clearly beats {baseline} in {metric}.", *said]
        others = _outcomes(results, [one for one in found if one not in winners])
        if len({one.baseline for one in found}) == 1:
            gap = _gap(results, winners).lstrip(",") + _resampled(results, winners)
            return [f"Only the oracle clearly beats {baseline},{gap}.", *others]
    return said


def _outcomes(results: Results, found: list[Judged]) -> Iterator[str]:
    """A sentence for each verdict that these comparisons have. They share a baseline."""
    metric = results.metric(found[0].metric).title
    crossed = len({one.baseline for one in found}) > 1
    points = Counter(_kind(results, one.arm) for one in found)
    for outcome, verbs in _VERBS.items():
        groups = defaultdict(list)  # in a crossed study, by how often an arm has this verdict
        these = [one for one in found if _outcome(one) == outcome]
        counts = Counter(_kind(results, one.arm) for one in these)
        for one in these:
            kind = _kind(results, one.arm)
            where = _where(counts[kind], points[kind]) if crossed else ""
            groups[outcome == "better" and results.is_oracle(one.arm), where].append(one)
        for (_, where), own in sorted(groups.items(), key=lambda group: group[0][0]):
            arms = list(dict.fromkeys(_kind(results, o.arm) if crossed else o.arm for o in own))
            subject = named(arms) if crossed else _names(results, arms)
            anywhere = where.replace("every", "any")
            ending = {
                "same": f" to within {results.plan.margin or 0:g} {metric}{where}",
                "identical": f" does{where}: no effect at all on {metric}",
                "unresolved": f" in {metric}{anywhere or _bounds(results, own)}",
                "withheld": f"{where}, because one side diverges where the other finishes",
            }.get(outcome) or where + _gap(results, own)
            ending += _noise(results, own) if outcome == "unresolved" else _resampled(results, own)
            yield f"{subject} {verbs[len(arms) > 1]} {_baseline(results, found)}{ending}."


def _gap(results: Results, found: list[Judged]) -> str:
    """A gap is never quoted without its interval. Of several, only the largest is."""
    metric = results.metric(found[0].metric)
    one = max((one.comparison for one in found), key=lambda one: abs(one.difference or 0))
    assert one.interval and one.difference
    low, high = (format(end, metric.spec) for end in sorted(map(abs, one.interval)))
    gap = f"{abs(one.difference):{metric.spec}} {metric.title} (95% interval {low} to {high})"
    return f", by up to {gap}" if found[1:] else f" by {gap}"


def _resampled(results: Results, found: list[Judged]) -> str:
    """Ends the sentence that gives these verdicts, if any depends on the choice of images."""
    arms = [one.arm for one in found if one.comparison.depends_on_images]
    whose = f" for {_names(results, arms)}" if len(arms) < len(found) and arms else ""
    return f", but{whose} that does not hold with the images resampled" if arms else ""


def _bounds(results: Results, found: list[Judged]) -> str:
    """What unresolved comparisons have ruled out all the same."""
    known = [
        f"{_names(results, [one.arm]) if found[1:] else 'it'} {bound}"
        for one in found
        if (bound := bound_text(one.comparison, results.metric().signed))
    ]
    return f", but {listed(known)}" if known else ""


def _noise(results: Results, found: list[Judged]) -> str:
    """Which classes keep these comparisons unresolved, and what would help."""
    noise: dict[str, float] = defaultdict(float)
    for one in found:
        for part in results.comparisons.by_class(one).values():
            if part.variance_share and one.comparison.sd and one.comparison.interval:
                noise[part.name] += part.variance_share * one.comparison.sd**2
    if not noise:
        return ""
    ranked, half = sorted(noise, key=lambda name: -noise[name]), sum(noise.values()) / 2
    noisy = ranked[: 1 if noise[ranked[0]] > half else 2]
    needed = max(one.comparison.needed or 0 for one in found)
    remedy = f"about {needed:,} replicates" if needed else "more replicates"
    if not results.plan.margin:
        remedy = f"a margin, or {remedy}"
    if sum(noise[name] for name in noisy) <= half:
        return f": the noise is spread over the classes, so it takes {remedy}"
    is_random = results.data(found[0].arm).drawn == "random"
    return (
        f": most of the noise is in {named(noisy)}, so it takes more labelled images of "
        f"{'these' if noisy[1:] else 'that class'}{' (data.subset: covering)' * is_random}, "
        f"or {remedy}"
    )


def _what_mattered(results: Results) -> Iterator[str]:
    for arm, space in results.plan.spaces.items():
        shares, whose = importances(results, arm), f" of '{arm}'" if arm else ""
        if shares:
            large = [key for key in shares if shares[key] >= min(NOISE_SHARE, max(shares.values()))]
            names = listed([f"{title(key)} ({shares[key]:.0%})" for key in large])
            scores, step = comparable_scores(results, arm)
            when = f" at step {step} of semi, before any was pruned" if step else ""
            yield f"Among the points{whose}, {names} mattered most{when}."
            span = max(scores.values()) - min(scores.values())
            if not step and span < (results.plan.margin or 0):
                yield f"But all their scores lie within {span:.2g}, which is less than the margin."
        elif space:
            yield f"The points{whose} cannot tell which setting matters."


def _cautions(results: Results) -> Iterator[str]:
    found = results.comparisons.headline
    tied = (one.baseline for one in found if headroom.is_tie_of_filters(results, one))
    gain = next(filter(None, (headroom.oracle_gain(results, arm) for arm in tied)), None)
    if gain and not (gain in found and gain.comparison.verdict in ("better", "worse")):
        yield f"For scale, {headroom.gain_text(results, gain)}."
    if left_out := results.comparisons.left_out:
        yield f"{counted(len(left_out), 'comparison')} cannot be made."


def _without_comparisons(results: Results) -> str:
    metric = results.metric()
    if not results.compared:
        return "The search has not reached its confirmation, so there is no answer yet."
    scored = [arm for arm in results.compared if results.scores(arm, results.plan.metric)]
    lacking = [a for a in results.compared if results.comparisons.lacks(a, results.plan.metric)]
    if lacking:
        return f"There is no answer, because {named(lacking)} gave no {metric.title}."
    if results.comparisons.left_out and not results.comparisons.main:
        reasons = dict.fromkeys(one.comparison.why_not for one in results.comparisons.left_out)
        return f"There is no answer, because {listed(list(reasons))}."
    if results.plan.pairs or not scored:
        return "No pair of trials has finished, so there is no answer."
    mean, _, n = summarize(results.scores(scored[0], results.plan.metric))
    return (
        f"'{results.label(scored[0])}' reaches {mean:{metric.spec}} {metric.title} (n = {n}), "
        "with nothing to compare it with."
    )


def _outcome(one: Judged) -> str:
    if one.comparison.withheld:
        return "withheld"
    return "identical" if one.comparison.identical else one.comparison.verdict


def _kind(results: Results, arm: str) -> str:
    """An arm that `space` crosses is spoken of once, for all its points."""
    return results.label(arm, unmatched_name(results, arm))


def _where(count: int, points: int) -> str:
    return f" in {count} of {points} settings" if count < points else " in every setting"


def _baseline(results: Results, found: list[Judged]) -> str:
    if len({one.baseline for one in found}) > 1:
        return f"'{_kind(results, found[0].baseline)}'"
    return _names(results, [found[0].baseline])


def _only_setting(results: Results, arms: Sequence[str]) -> str | None:
    """The key, if these arms are no more than values of one setting."""
    found = [parts(results, arm) for arm in arms]
    keys = {key for one in found for key in one.point}
    plain = len(keys) == 1 and not any(one.group for one in found)
    oracle = any(results.is_oracle(arm) for arm in arms)
    return keys.pop() if plain and not oracle else None


def _names(results: Results, arms: Sequence[str]) -> str:
    """As "K = 1, 2 and 3", or else as "'a' and 'b'"."""
    if key := _only_setting(results, arms):
        return f"{title(key)} = {listed([parts(results, arm).point[key] for arm in arms])}"
    if "" in results.plan.spaces:
        return listed([_OF_A_SEARCH.get(arm, f"'{arm}'") for arm in arms])
    return named([results.label(arm) for arm in arms])
