"""The score that a study judges, checked against what its trials will give."""

from __future__ import annotations

import re
from collections.abc import Sequence

from eln_study.config.background import is_background
from eln_study.config.document import Node
from eln_study.errors import listed, suggest
from eln_study.study.planning.trial import Trial

_RATIOS = ("precision", "recall", "f1")
_FILTER_SCORES = ("auroc", "kept", *_RATIOS, *(f"error_{name}" for name in _RATIOS))


def check_metric(metric: Node, trials: Sequence[Trial], *, pruning: bool) -> None:
    name = metric.label()
    by_arm = {trial.arm.name: trial for trial in trials}.values()
    given = {score: None for trial in by_arm for score in scores_of(trial)}
    if name in given:
        if pruning and not name.endswith(("miou", "dice")) and not name.startswith("iou/"):
            raise metric.error(f"{name} is known only at a trial's end. Remove the pruner.")
        return
    hint = suggest(name, given) or f" They give: {', '.join(list(given)[:8])} and more."
    if name.startswith("test_") and not trials[0].catalog.test:
        hint = " The data has no test split."
    elif re.fullmatch(rf"(filter|confidence)/({'|'.join(_FILTER_SCORES)})", name):
        hint = " It needs a filter, and masks for the unlabelled images."
    elif name.startswith("iou/"):
        hint = f" Classes go by number: iou/0 to iou/{trials[0].catalog.classes - 1}."
    elif name.startswith("dice/"):
        numbers = [score for score in given if score.startswith("dice/")]
        hint = f" Classes go by number, without the background:{listed(numbers)}"
    raise metric.error(f"no trial of this study gives the score '{name}'.{hint}")


def scores_of(trial: Trial) -> list[str]:
    """The final scores that a trial will give."""
    settings, catalog, method = trial.arm.settings, trial.catalog, trial.traits.method
    kinds = {"": True, "test_": catalog.test, "teacher_": method.has_teacher}
    scores = [kind + name for kind, given in kinds.items() if given for name in ("miou", "dice")]
    if method.has_filter:
        if any(position < len(catalog.train) for position in trial.subset.unlabeled):
            scores += [f"{by}/{name}" for by in ("filter", "confidence") for name in _FILTER_SCORES]
        scores.append("mean/kept")
    if trial.traits.trains_filter:
        decoders = [f"aux{k + 1}" for k in range(settings.eln.aux_decoders)]
        scores += [f"mean/{decoder}/accuracy" for decoder in ("main", *decoders)]
        scores += [f"mean/{decoder}/gate" for decoder in decoders]
    scores += method.scores
    scores += [f"iou/{number}" for number in range(catalog.classes)]
    return scores + [f"dice/{n}" for n in range(catalog.classes) if n != trial.basis.background]


def background_notice(metric: str, trial: Trial) -> str | None:
    """Shows the guess, where Dice is judged and no class is called background."""
    name = trial.catalog.class_names[0]
    guessed = trial.arm.settings.evaluation.background is None and trial.basis.background == 0
    if not (metric.endswith("dice") and guessed) or is_background(name):
        return None
    return (
        f"Dice leaves out class 0, '{name}', as the background. If that is wrong, set "
        "evaluation.background to another class, or to none."
    )
