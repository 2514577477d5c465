"""The names of curves and final scores, and each score's title and direction."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

Row = dict[str, float]
"""One point of the curves. Its `step` counts from the start of `pretrain`."""

CONFIDENT = 0.9
"""An error is confident if the teacher gave its label a higher probability than this."""
COVERAGES = tuple(range(10, 101, 10))
"""The points of a risk-coverage curve, in percent of the pixels."""
SCORES = (
    *("miou", "dice", "teacher_", "test_", "iou/", "filter/", "confidence/", "mean/", "method/"),
    *("labels/", "cost/"),
)
"""How the names of final scores start. No curve's name may start so."""
_BUILT_IN_CURVES = re.compile(
    r"kept|(val|pseudo|main|aux\d+)/.*|loss/(sup|aux|eln|pseudo|contra)(_dice)?"
)
Goal = Literal["maximize", "minimize"]
_LOWER_IS_BETTER = re.compile(r"cost/.*|labels/(error_rate|risk|confidence_risk)/.*")
_NEITHER_IS_BETTER = re.compile(
    r"mean/contra|(filter|confidence)/(images|skipped/.*)|labels/(class_kept|error_share)/.*"
)


FILTER_SCORES = {
    "kept": "Kept",
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1",
    "error_precision": "Error precision",
    "error_recall": "Error recall",
    "error_f1": "Error F1",
    "auroc": "AUROC",
}
_SEGMENTATION = {"miou": "mIoU", "dice": "Dice"}
_BY_CLASS = {"iou": "IoU", "dice": "Dice"}
_WHOSE = {
    "": "the student's at the last step",
    "test": "the student's at the last step, on the test split",
    "teacher": "the teacher's at the last step",
}


def is_built_in_curve(name: str) -> bool:
    """False for one that a user's class logs."""
    return bool(_BUILT_IN_CURVES.fullmatch(name))


class Metric(NamedTuple):
    title: str
    meaning: str
    digits: int
    top: float | None = None
    """A perfect score, where the scale is known. The worst is then 0."""

    @property
    def spec(self) -> str:
        return f".{self.digits}f"

    @property
    def signed(self) -> str:
        return f"+{self.spec}"

    @property
    def note(self) -> str:
        return f"{self.title} is {self.meaning}."


def label_scores(classes: int) -> list[str]:
    """What the hidden masks say of the final pseudo labels, each after `labels/`."""
    parts = {
        ("class_kept", "class_precision", "class_recall"): range(classes),
        ("error_rate", "error_share", "caught"): ("boundary", "inside", "confident"),
        ("risk", "confidence_risk"): COVERAGES,
    }
    split = [f"{name}/{part}" for names in parts for name in names for part in parts[names]]
    return ["accuracy", "kept_accuracy", *split]


def goal_of(name: str) -> Goal:
    """A score's own direction. A study's `goal` wins."""
    return "minimize" if _LOWER_IS_BETTER.fullmatch(name) else "maximize"


def has_goal(name: str) -> bool:
    """False for a score that only describes a trial, such as a count of images."""
    return not _NEITHER_IS_BETTER.fullmatch(name)


def curve_of(name: str) -> str | None:
    """The score that stands for this one during training, if any. Its curve is `val/SCORE`."""
    if not (name.endswith(("miou", "dice")) or name.startswith(("iou/", "dice/"))):
        return None
    return name if name == "teacher_miou" else "miou"


def describe(name: str, class_names: Sequence[str] = ()) -> Metric:
    whose, _, kind = name.rpartition("_")
    if kind in _SEGMENTATION and whose in _WHOSE:
        title = f"{whose.capitalize()} {_SEGMENTATION[kind]}".strip()
        return Metric(title, f"{_WHOSE[whose]}, in percent", 2, 100)
    group, _, part = name.partition("/")
    if group in _BY_CLASS and part.isdecimal():
        which = class_names[int(part)] if int(part) < len(class_names) else f"class {part}"
        return Metric(f"{_BY_CLASS[group]} of {which}", f"{_WHOSE['']}, in percent", 2, 100)
    if group in ("filter", "confidence") and part in FILTER_SCORES:
        title = FILTER_SCORES[part] + (" of confidence" if group == "confidence" else "")
        meaning = "a mean over the unlabelled images, for the final teacher, 0 to 1"
        return Metric(title, meaning, 3, 1)
    return Metric(name, "the trial's final value", 3)
