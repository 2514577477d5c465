"""A finished study, judged by another score, margin or split than it was planned with."""

from dataclasses import replace

from eln_study.config.value_types import parse_number
from eln_study.counts import COUNTED
from eln_study.errors import InputError, suggest
from eln_study.report.results import Results
from eln_study.scores import has_goal

_MOST_NAMED = 12


def with_metric(results: Results, metric: str | None, margin: float | str | None) -> Results:
    """The study's margin carries over only to a score that is known to have the same unit."""
    plan = results.plan
    metric = plan.metric if metric is None else metric
    if metric != plan.metric:
        _check(results, metric)
    kept = plan.margin if _unit(metric) == _unit(plan.metric) else None
    gap = kept if margin is None else _positive(margin)
    if (metric, gap) == (plan.metric, plan.margin):
        return results
    changes = [f"the metric was {plan.metric}, and is {metric}"] if metric != plan.metric else []
    if gap != plan.margin:
        changes.append(f"the margin was {_text(plan.margin)}, and is {_text(gap)}")
    title = results.metric(metric).title
    said = f"The margin of {_text(gap)} was chosen afterwards."
    if metric != plan.metric:
        planned = "search was tuned" if plan.search else "study was planned"
        said = f"{title} was chosen afterwards: the {planned} for {results.metric().title}."
    notices = [said]
    if plan.margin and gap is None:
        notices.append(f"The study's margin is not in the unit of {title}. Give one with --margin.")
    update = {
        "metric": metric,
        "goal": "minimize" if plan.minimizes(metric) else "maximize",
        "margin": gap,
        "description": f"{plan.description or plan.study} ({said.rstrip('.')})",
        "rule_changes": [*plan.rule_changes, *changes],
        "notices": [*plan.notices, *notices],
    }
    return replace(results, plan=plan.model_copy(update=update), test=False, afterwards=notices)


def with_test(results: Results) -> Results:
    """The same results, judged on the test split too."""
    plan = results.plan
    if plan.metric.startswith("test_"):
        raise InputError(f"'{plan.study}' is judged on the test split already. Leave out --test.")
    if plan.metric not in ("miou", "dice"):
        raise InputError(
            f"--test: only miou and dice have test scores. '{plan.study}' judges {plan.metric}."
        )
    if not any(results.scores(arm, f"test_{plan.metric}") for arm in results.compared):
        scored = any(results.scores(arm, plan.metric) for arm in results.compared)
        cause = "its data has no test split" if scored else "no compared trial has finished"
        raise InputError(f"--test: '{plan.study}' has no test scores, because {cause}.")
    return replace(results, test=True)


def _check(results: Results, metric: str) -> None:
    if not has_goal(metric):
        raise InputError(
            f"--metric: a verdict needs a score with a better direction, and {metric} is not one. "
            "results.csv has its values."
        )
    given = {name for arm in results.compared for t in results.by_arm[arm] for name in t.scores}
    if metric in given:
        return
    known = sorted(name for name in given if has_goal(name))
    known.sort(key=lambda name: "/" in name)
    more = ", and more in results.csv" if known[_MOST_NAMED:] else ""
    hint = f"{suggest(metric, known)} It has {', '.join(known[:_MOST_NAMED])}{more}."
    if not given:
        hint = " No compared trial has finished."
    elif metric in ("test_miou", "test_dice") and "test_miou" not in given:
        hint = " Its data has no test split."
    raise InputError(f"--metric: '{results.plan.study}' has no score '{metric}'.{hint}")


def _unit(metric: str) -> str:
    if COUNTED.fullmatch(metric):
        return "percent"
    return "share" if metric.startswith(("filter/", "confidence/")) else metric


def _positive(margin: float | str) -> float:
    try:
        if (gap := parse_number(margin)) > 0:
            return gap
    except ValueError as error:
        raise InputError(f"--margin is '{margin}', but it {error}.") from None
    raise InputError(f"--margin is '{margin}', but it should be above 0.")


def _text(margin: float | None) -> str:
    return f"{margin:g}" if margin else "not set"
