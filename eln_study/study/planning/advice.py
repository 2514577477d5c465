"""Notices about settings that are valid, but are unlikely to do what was meant."""

from __future__ import annotations

from collections.abc import Iterator

from eln_study.config.backbones import TIMM
from eln_study.config.references import is_reference
from eln_study.study.planning.trial import Trial

_HIGHEST_FINE_TUNING_RATE = {"adamw": 5e-4, "sgd": 5e-2}


def advice(trial: Trial) -> Iterator[str]:
    settings, read = trial.arm.settings, trial.basis.read["semi"]
    reset = settings.released.reset_student_every
    if read.get("released.reset_student_every") and reset >= settings.steps.semi:
        yield (
            "The student is never reset unless released.reset_student_every is below "
            f"steps.semi ({settings.steps.semi}). Shorten the interval, or lengthen the phase."
        )
    rate = settings.optim.lr * settings.optim.backbone_scale
    for name, network in (("model", settings.model), ("eln", settings.eln)):
        if f"{name}.weights" not in read:
            continue
        frozen = name == "model" and settings.model.frozen
        tagged = network.backbone.startswith(TIMM) and "." in network.backbone
        if not network.weights and (tagged or frozen) and not is_reference(network.backbone):
            yield (
                f"{network.backbone} {'keeps' if frozen else 'starts from'} random weights. Set "
                f"{name}.weights to imagenet, a file or hf://OWNER/NAME."
            )
        if network.weights and not frozen and rate > _HIGHEST_FINE_TUNING_RATE[settings.optim.name]:
            yield (
                f"The pretrained {network.backbone} learns at a rate of {rate:g}, which suits "
                "training from scratch and can undo its pretraining. Lower optim.backbone_scale."
            )
