"""Which settings each phase reads.

Every setting counts toward every phase unless it is declared here not to. A forgotten declaration
costs some sharing; it never passes off one result as another. A setting that is newer than the
first release counts only where it differs from its default, which therefore means "as before".
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from eln_study.config.settings import Phase, Settings
from eln_study.errors import InputError
from eln_study.plugins.inputs import file_hash
from eln_study.plugins.own_filter import OwnFilter

# A name that ends in a dot stands for its whole section.
_NEVER = ("device", "runtime.")
_LOGGING = ("log.",)
_SCORING = ("evaluation.",)
_DATA_SIZE = ("data.size", "data.resize", "data.crop")
WEIGHTS = ("model.weights", "eln.weights")
_FILTER = ("filter", "filter_options.")
_FILTER_NETWORK = (
    *("eln.backbone", "eln.weights", "eln.width", "eln.channels", "eln.low_channels"),
    *("eln.rates", "eln.dropout", "eln.unet", "released.eln_logits"),
)
_FILTER_TRAINING = ("eln.aux_decoders", "eln.alphas", "eln.slices")
_CONTRA = ("tau", "loss.contra_pixels", "released.pooled_contra")
_PSEUDO = ("released.pseudo_over_kept",)
_WEIGHTINGS = ("loss.pseudo", "loss.contra")
_MOVE = ("augment.move_zoom", "augment.move_shift", "augment.move_rotation")
_PERTURBATION = (
    *("augment.jitter", "augment.grayscale", "augment.move", *_MOVE),
    *("augment.cutmix", "augment.cutmix_area"),
)
_LABELED = ("augment.labeled_zoom", "augment.labeled_rotation", "augment.labeled_jitter")
_FIXED_FILTERS = {
    "threshold": ("threshold",),
    "momentum": ("freematch", "softmatch"),
    "entropy_share": ("entropy",),
}
"""Settings that only some filters read."""
_UNLABELED = (
    *("beta", "batch.unlabeled", "released.clean_view", "released.reset_student_every"),
    *(*_WEIGHTINGS, *_CONTRA, *_PSEUDO),
)
_STAGE_2 = ("optim.semi_scale", "optim.schedule", "augment.perturb_labeled")
_FIRST_RELEASE = {
    "": "seed filter threshold tau beta precision",
    "data.": "labeled size resize crop",
    "model.": "backbone weights width channels low_channels rates dropout embedding",
    "eln.": "backbone weights width channels low_channels rates dropout aux_decoders alphas "
    "alpha_scale slices",
    "steps.": "pretrain eln semi",
    "batch.": "labeled unlabeled",
    "optim.": "lr backbone_scale weight_decay semi_scale schedule",
    "augment.": "flip jitter grayscale",
    "loss.": "pseudo contra contra_pixels",
    "released.": "clean_view reset_student_every pooled_contra eln_logits pseudo_over_kept",
    "log.": "every evaluate_every",
}


def learns(settings: Settings, own: OwnFilter | None) -> bool:
    """Does the trial train a filter, and with it auxiliary decoders?"""
    return not settings.supervised and (own.learns if own else settings.filter in ("eln", "secn"))


def settings_read(
    settings: Settings,
    phase: Phase,
    own: OwnFilter | None = None,
    hash_of: Callable[[str], str] = file_hash,
) -> dict[str, Any]:
    """The settings that can change a phase's weights, apart from its length."""
    learning = learns(settings, own) and phase != "pretrain"
    self_trains = phase == "semi" and not settings.supervised
    unread = [*_NEVER, *_LOGGING, *_SCORING, "steps.", "eln.alpha_scale"]
    for applies, names in (
        (learning or self_trains, _FILTER),
        (own, ("filter_options.",)),
        (learning, _FILTER_TRAINING),
        (learning and not own, _FILTER_NETWORK),
        (settings.eln.aux_decoders, ("eln.slices",)),
        (phase == "semi", _STAGE_2),
        (self_trains, _UNLABELED),
        (self_trains or (phase == "semi" and settings.augment.perturb_labeled), _PERTURBATION),
        *((self_trains and settings.filter in by, (key,)) for key, by in _FIXED_FILTERS.items()),
        (settings.augment.move, _MOVE),
        (settings.augment.cutmix, ("augment.cutmix_area",)),
        (settings.augment.labeled, _LABELED),
        (settings.loss.contra, _CONTRA),
        (settings.loss.pseudo, _PSEUDO),
        (settings.model.backbone == "narrow", ("model.width", "model.unet")),
        (settings.eln.backbone == "narrow", ("eln.width", "eln.unet")),
    ):
        unread += () if applies else names
    flat = _counted(settings)
    flat["eln.alphas"] = list(settings.eln.active_alphas)
    if own:
        flat["filter"] = [settings.filter, own.version]
    read = {k: v for k, v in flat.items() if not (_among(k, *unread) or chooses_data(k))}
    for key in read.keys() & WEIGHTS:
        read[key] = _weights_identity(read[key], key, hash_of)
    return read


def scoring_settings(settings: Settings) -> dict[str, Any]:
    """The settings that can change a score but no weight."""
    return {key: value for key, value in _counted(settings).items() if _among(key, *_SCORING)}


def stated_settings(settings: Settings) -> dict[str, Any]:
    """The settings that tell one trial's record from another's: all but paths and hardware."""
    return {
        key: value
        for key, value in _counted(settings).items()
        if key == "data.labeled" or not (_among(key, *_NEVER, *WEIGHTS) or chooses_data(key))
    }


def chooses_data(key: str) -> bool:
    """Does it only choose images and what they decode to? A key holds what was chosen."""
    return key.startswith("data.") and key not in _DATA_SIZE


def first_reader(key: str) -> Phase | None:
    """The earliest phase that a setting can change, whatever the other settings are."""
    if _among(key, *_NEVER, *_LOGGING, *_SCORING):
        return None
    if _among(key, *_FILTER, *_WEIGHTINGS, "eln.", "released.eln_logits", "steps.eln"):
        return "eln"
    later = _among(key, *_UNLABELED, *_PERTURBATION, *_STAGE_2, *_FIXED_FILTERS, "steps.semi")
    return "semi" if later else "pretrain"


def _among(key: str, *names: str) -> bool:
    return key in names or f"{key.partition('.')[0]}." in names


def _counted(settings: Settings) -> dict[str, Any]:
    before = _as_before(type(settings))
    return {k: v for k, v in settings.flat().items() if k not in before or before[k] != v}


@functools.cache
def _as_before(kind: type[Settings]) -> dict[str, Any]:
    first = {section + name for section, names in _FIRST_RELEASE.items() for name in names.split()}
    return {key: value for key, value in kind().flat().items() if key not in first}


def is_file(weights: str | None) -> bool:
    return weights is not None and weights != "imagenet"


def _weights_identity(
    source: str | None, setting: str, hash_of: Callable[[str], str]
) -> str | None:
    try:
        return hash_of(source) if source and is_file(source) else source
    except OSError as error:
        raise InputError(f"{setting}: cannot read {source}: {error.strerror}.", setting) from None
