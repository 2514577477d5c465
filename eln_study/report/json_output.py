"""A study's results, as `--json` gives them."""

from typing import Any

from eln_study.report.comparisons import Judged
from eln_study.report.points import importances
from eln_study.report.results import Results
from eln_study.report.text.answer import answer


def study_as_json(results: Results) -> dict[str, Any]:
    trials = [
        {
            "arm": trial.arm,
            "replicate": trial.replicate,
            "params": results.arms[trial.arm].params,
            "status": trial.status,
            "miou": trial.scores.get("miou"),
            # Apart, so that two runs of a study give equal scores.
            "scores": {k: v for k, v in trial.scores.items() if not k.startswith("cost/")},
            "cost": {
                k.removeprefix("cost/"): v for k, v in trial.scores.items() if k.startswith("cost/")
            },
            "run_id": trial.run_id,
            "role": results.arms[trial.arm].role,
            "error": trial.error or None,
        }
        for trial in results.trials
    ]
    by_arm = {arm: importances(results, arm) for arm in results.plan.spaces}
    return {
        "study": results.plan.study,
        "answer": answer(results),
        "comparisons": as_json(results),
        "not_compared": [
            {"arm": arm, "baseline": baseline, "metric": metric, "reason": one.why_not}
            for arm, baseline, metric, one in results.comparisons.left_out
        ],
        "importances": by_arm.get("", by_arm or None),
        "trials": trials,
    }


def as_json(results: Results) -> list[dict[str, Any]]:
    return [_comparison(results, judged) for judged in results.comparisons]


def _comparison(results: Results, judged: Judged) -> dict[str, Any]:
    arm, baseline, metric, one = judged
    by_class = results.comparisons.by_class(judged)
    return {
        "arm": arm,
        "baseline": baseline,
        "metric": metric,
        "n": one.pairs,
        "difference": one.difference,
        "interval": one.interval and list(one.interval),
        "verdict": one.verdict,
        "identical": one.identical,
        "means": one.means and list(one.means),
        "interval_with_images": one.interval_with_images and list(one.interval_with_images),
        "verdict_with_images": one.verdict_with_images,
        "gains_at_most": one.gains_at_most,
        "loses_at_most": one.loses_at_most,
        "worst_pair": results.comparisons.worst_pair(arm, baseline, metric),
        "by_class": [part._asdict() for part in by_class.values()] or None,
    }
