"""The keys under which a frozen encoder and its cached views are stored."""

from __future__ import annotations

from typing import NamedTuple

from eln_study.config.seeds import digest
from eln_study.data.catalog import Catalog, Sample
from eln_study.study.keys.phases import Determinants
from eln_study.workspace.store import Key

_ENCODER = ("model.backbone", "model.weights", "model.width", "model.unet")
_ENCODING = ("data.resize", "cache.stride", "cache.precision")
_PERTURBATION = {"flip", "jitter", "jitter_chance", "grayscale", "blur"}


class FrozenKeys(NamedTuple):
    encoder: Key
    """Its weights, stored once for `export`."""
    views: tuple[Key, ...]
    """The clean view, and then the perturbed ones. Empty without the feature cache."""


def frozen_keys(trial: Determinants) -> FrozenKeys | None:
    settings, read = trial.settings, trial.read["pretrain"]
    if not settings.model.frozen:
        return None
    encoder = digest(trial.code, {k: v for k, v in read.items() if k.startswith(_ENCODER)})
    if not settings.cache.enabled:
        return FrozenKeys(Key(encoder, 0), ())
    clean = digest(encoder, settings.model.maps_read, [read.get(key) for key in _ENCODING])
    perturbation = settings.augment.model_dump(include=_PERTURBATION)
    count = settings.cached_views(trial.traits.method.views)
    views = [clean, *(digest(clean, perturbation, number) for number in range(count))]
    return FrozenKeys(Key(encoder, 0), tuple(Key(view, 0) for view in views))


def images_of_view(catalog: Catalog, view: int) -> dict[str, Sample]:
    """By content. Only training images are perturbed."""
    samples = catalog.train + catalog.extra + (() if view else catalog.val + catalog.test)
    return {sample.content: sample for sample in samples}
