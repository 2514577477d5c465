"""Corrects the scores that version 0.2.0 recorded, from their counts, as they are read.

It averaged over every class that a trial predicted, and Dice left out a first class of any name.
"""

import functools
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eln_study.config.background import background_class
from eln_study.counts import SPLITS, Counts, background_array, held_rows, prefixes, recounted
from eln_study.workspace.records import Arrays, PlanRecord, TrialResult

_NOTICE = (
    "An earlier release averaged mIoU or Dice over other classes. The scores are corrected here, "
    "but the curves and MLflow are as they were logged until the study is run again."
)
_TITLES = {"val": "validation", "test": "test"}
Cells = set[tuple[int, int]]
"""Pairs of volume and class."""


def corrected(plan: PlanRecord) -> PlanRecord:
    """What is stored stays as it is."""
    if not any(re.search(r"\b0\.[12]\.", _version(trial)) for trial in plan.trials):
        return plan
    counted = [(trial, trial.read("counts") if trial.scores else {}) for trial in plan.trials]
    # Its counts do not tell a class that was missed from one that was only predicted. But where
    # a mask holds a class, every trial has a row.
    held: dict[str, Cells] = {}
    for trial, counts in counted:
        for prefix in prefixes(counts):
            rows = counts[f"{prefix}counts"][held_rows(counts, prefix)]
            own = {(volume, number) for volume, number in rows[:, :2].tolist()}
            held.setdefault(_masks(plan, trial, counts, prefix), own).intersection_update(own)
    trials = [_trial(plan, trial, counts, held) if counts else trial for trial, counts in counted]
    changed = trials != plan.trials and _NOTICE not in plan.notices
    return plan.model_copy(update={"trials": trials, "notices": plan.notices + [_NOTICE] * changed})


def _trial(
    plan: PlanRecord, trial: TrialResult, stored: Arrays, held: dict[str, Cells]
) -> TrialResult:
    arm = plan.arm(trial.arm)
    chosen = (plan.settings | arm.settings).get("evaluation.background")
    names = plan.data_of(arm).class_names
    counts = stored | background_array(background_class(chosen, names))
    for prefix in prefixes(counts):
        cells, absent = held[_masks(plan, trial, counts, prefix)], _said_absent(plan, prefix)
        flags = [
            overlap > 0 or ((volume, number) in cells and names[number] not in absent)
            for volume, number, overlap, _ in counts[f"{prefix}counts"].tolist()
        ]
        counts[f"{prefix}held"] = np.array(flags, bool)
    read = functools.partial(_read, trial.read, counts)
    return replace(trial, scores=recounted(trial.scores, counts), read=read)


def _said_absent(plan: PlanRecord, prefix: str) -> list[str]:
    """For a class that all trials predict in one image, the study's notice of its data decides."""
    if len({plan.truth_of(arm, prefix) for arm in plan.arms}) > 1:
        return []
    notice = rf"No {_TITLES[SPLITS[prefix]]} mask holds: (.*?)(?: and \d+ more)?\. Predicting"
    found = re.search(notice, "\n".join(plan.notices))
    return found[1].split(", ") if found else []


def _masks(plan: PlanRecord, trial: TrialResult, counts: Counts, prefix: str) -> str:
    """Equal for counts of the same volumes."""
    truth = plan.truth_of(plan.arm(trial.arm), prefix)
    return f"{SPLITS[prefix]} {truth} {len(counts[f'{prefix}groups'])}"


def _version(trial: TrialResult) -> str:
    return trial.made_with.get("version.eln_study", "")


def _read(read: Callable[[str], Arrays], counts: Arrays, name: str) -> Arrays:
    return counts if name == "counts" else read(name)
