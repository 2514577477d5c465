"""The cells and notes that the six tables share."""

from __future__ import annotations

from collections.abc import Iterable

from eln_study.report import Results, data_note, shared_note, spread, truth_note

NOT_RUN, NO_VALUE = "not run", "–"


def arm_with(results: Results, settings: dict[str, object]) -> str | None:
    """A switch that was not recorded counts as off."""

    def has(arm: str, key: str, value: object) -> bool:
        own = results.setting(arm, key)
        return bool(own == value) or (own is None and value is False)

    return next((a for a in results.compared if all(has(a, *s) for s in settings.items())), None)


def measured(results: Results, arm: str | None, score: str = "miou", spec: str = ".2f") -> str:
    if arm is None or arm not in results.arms:
        return NOT_RUN
    scores = results.shared_scores(arm, score)
    trials = (t for t in results.by_arm[arm] if results.comparisons.is_shared(t.replicate))
    lost = sum(not trial.scores for trial in trials)
    count = f"n={len(scores)}, {lost} not finished" if lost else f"n={len(scores)}"
    return f"{spread(scores, spec)} ({count})"


def quoted(values: Iterable[float | None], spec: str = ".2f") -> list[str]:
    return [NO_VALUE if value is None else format(value, spec) for value in values]


def notes(results: Results, published_on: str, *more: str) -> list[str]:
    return [
        data_note(results),
        f"Measured cells are mean ± SD over replicates, from the study {results.plan.study}.",
        truth_note(results),
        shared_note(results),
        f"Published rows are those of Kwon and Kwak (CVPR 2022), on {published_on}.",
        *more,
    ]


def fdr_note(studies: Iterable[Results]) -> str:
    names = [results.plan.study for results in studies if results.plan.correction == "fdr"]
    if not names:
        return ""
    return (
        f"In {', '.join(names)}, on average at most 5% of the verdicts are wrong (false discovery "
        "rate), and the intervals need not all hold at once."
    )
