"""A study's comparisons, as `--json` gives them."""

from __future__ import annotations

from typing import Any

from eln_study.report.results import Results


def as_json(results: Results) -> list[dict[str, Any]]:
    return [
        {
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
        }
        for arm, baseline, metric, one in results.comparisons
    ]


def left_out_as_json(results: Results) -> list[dict[str, Any]]:
    return [
        {"arm": arm, "baseline": baseline, "metric": metric, "reason": one.why_not}
        for arm, baseline, metric, one in results.comparisons.left_out
    ]
