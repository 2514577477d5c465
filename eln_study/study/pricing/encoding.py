"""The price of filling the feature cache."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from eln_study.config.settings import Settings
from eln_study.data.catalog import Sample
from eln_study.study.keys.frozen import images_of_view
from eln_study.study.planning.trial import Trial
from eln_study.workspace.features import StoredView
from eln_study.workspace.store import Key, PhaseStore

if TYPE_CHECKING:
    from eln_study.data.loading.cached import Encoded

_TIMED_IMAGES = 4


class Encoding(NamedTuple):
    views: int
    seconds: float
    """Of one worker."""
    flops: float
    disk: int


class _Repeated:
    """Gives one image's features for all, so that a step can be timed as if the cache were full."""

    def __init__(self, encoded: Encoded) -> None:
        self._encoded = encoded

    def get(self, sample: Sample, view: int) -> Encoded:
        return self._encoded


def stand_in_features(trial: Trial, settings: Settings) -> _Repeated | None:
    from eln_study.training.features import LiveFeatures

    if not settings.cache.enabled:
        return None
    return _Repeated(LiveFeatures(trial.catalog, settings).get(trial.catalog.train[0], 0))


def price_encoding(trials: Iterable[Trial], store: PhaseStore) -> Encoding:
    """For the views that these trials need and the store lacks."""
    missing: dict[Key, set[str]] = {}
    examples: dict[Key, Trial] = {}
    for trial in {(one.frozen, one.basis.data): one for one in trials}.values():
        for number, key in enumerate(trial.frozen.views if trial.frozen else ()):
            (stored := StoredView(store.storage, key)).refresh()
            lacked = {
                image for image in images_of_view(trial.catalog, number) if image not in stored
            }
            missing[key], examples[key] = missing.get(key, set()) | lacked, trial
    costs = {trial: _cost_of_one(trial) for trial in {examples[k] for k in missing if missing[k]}}
    each = [(len(images), costs[examples[key]]) for key, images in missing.items() if images]
    return Encoding(
        sum(count for count, _ in each),
        sum(count * one.seconds for count, one in each),
        sum(count * one.flops for count, one in each),
        sum(count * one.disk for count, one in each),
    )


def _cost_of_one(trial: Trial) -> Encoding:
    from torch.utils.flop_counter import FlopCounterMode

    from eln_study.training.features import LiveFeatures

    settings, samples = trial.pinned_settings, trial.catalog.train[:_TIMED_IMAGES]
    model = settings.model.model_copy(update={"weights": None})
    with trial.plugins.installed():
        live = LiveFeatures(
            trial.catalog, settings.model_copy(update={"model": model, "device": "auto"})
        )
        with FlopCounterMode(display=False) as counter:  # which is the warm-up too
            image, maps = live.get(samples[0], 0)
        start = time.perf_counter()
        for sample in samples:
            live.get(sample, 0)
    seconds = (time.perf_counter() - start) / len(samples)
    size = image.nbytes + sum(one.nbytes for one in maps)
    return Encoding(1, seconds, counter.get_total_flops(), size)
