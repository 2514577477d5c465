"""Which arms a figure shows, and their names, colours and curves."""

from __future__ import annotations

import itertools
from typing import Any

import pandas as pd

from eln_study.report.figures.style import (
    MARKERS,
    colors,
    plain,
)
from eln_study.report.results import Results
from eln_study.report.text.formatting import parts, title
from eln_study.report.trial_result import TrialResult

MOST_ARMS, MOST_CURVES = 12, 10


def first_arms(arms: list[str], most: int) -> tuple[list[str], str]:
    note = f" The first {most} of {len(arms)} arms are shown." if len(arms) > most else ""
    return arms[:most], note


def short_name(results: Results, arm: str) -> str:
    name = arm
    for key, text in parts(results, arm).point.items():
        name = name.replace(f"{key}={text}", f"{title(key)}={text}")
    return results.label(arm, arm if name in results.arms else name)


def arm_name(results: Results, arm: str, width: int = 36) -> str:
    return plain(short_name(results, arm), width)


def arm_palette(results: Results) -> dict[str, Any]:
    """An arm has one colour in every figure."""
    shades = colors(min(len(results.compared), MOST_ARMS))
    return {
        arm_name(results, arm): shades[n % len(shades)] for n, arm in enumerate(results.compared)
    }


def arm_markers(results: Results) -> dict[str, str]:
    """They tell arms apart in grey print too."""
    return dict(zip(arm_palette(results), itertools.cycle(MARKERS)))


def shared_trials(results: Results, arm: str) -> list[TrialResult]:
    return [t for t in results.by_arm[arm] if results.comparisons.is_shared(t.replicate)]


def curve_points(results: Results, arms: list[str], metric: str) -> pd.DataFrame:
    points = [
        (arm_name(results, arm), trial.replicate, step, value)
        for arm in arms
        for trial in shared_trials(results, arm)[:MOST_CURVES]
        if trial.status in ("finished", "running")
        for step, value in results.curve(trial, metric).items()
    ]
    return pd.DataFrame(points, columns=["arm", "replicate", "step", "value"])
