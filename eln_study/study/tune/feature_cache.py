"""Fills the feature cache, and serves it to a training.

The workers of all trials that need a view build it together. Its images fall into buckets by their
hash, and whoever holds a bucket's lock encodes what that bucket lacks.
"""

import functools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import torch

from eln_study.config.settings import Model, Settings
from eln_study.data.catalog import Catalog, Sample
from eln_study.data.loading.cached import Encoded
from eln_study.models.segmenter import frozen_encoder
from eln_study.models.state import whole_state
from eln_study.study.keys import images_of_view
from eln_study.training.features import LiveFeatures
from eln_study.workspace.features import StoredView
from eln_study.workspace.records import Arrays
from eln_study.workspace.storage import Storage
from eln_study.workspace.store import Key, PhaseResult, PhaseStore, PhaseWriter

_SHARD_IMAGES, _WAIT_SECONDS = 64, 0.25
Bucket = tuple[int, str]  # a view, and the first digit of its images' hashes


def store_encoder(
    store: PhaseStore, key: Key, model: Model, check_inputs: Callable[[], None]
) -> Iterator[float]:
    """No checkpoint holds a frozen encoder, so `export` reads it here. Yields while it waits."""
    lock = store.lock(key)
    while store.trained(key) is None:
        if not lock.try_acquire():
            time.sleep(_WAIT_SECONDS)
            yield 0.0
            continue
        try:
            if (writer := PhaseWriter(store, key, lock)).first is None:
                state = whole_state(frozen_encoder(model).encoder)
                check_inputs()
                writer.save("encoder", {name: value.cpu().numpy() for name, value in state.items()})
                writer.finish(PhaseResult([]))
        finally:
            lock.release()


class FeatureCache:
    def __init__(
        self, storage: Storage, keys: Sequence[Key], catalog: Catalog, settings: Settings
    ) -> None:
        self._storage, self._keys, self._catalog, self._settings = storage, keys, catalog, settings
        self._views = [StoredView(storage, key) for key in keys]
        self._wanted = [images_of_view(catalog, view) for view in range(len(keys))]

    def get(self, sample: Sample, view: int) -> Encoded:
        arrays = self._views[view].read(sample.content)
        image = arrays.pop("image")
        return Encoded(image, [torch.from_numpy(a).view(torch.bfloat16) for a in arrays.values()])

    def build(self, check_inputs: Callable[[], None]) -> Iterator[float]:
        """Yields the share that is stored, often. `check_inputs` is called before each write."""
        total = sum(map(len, self._wanted))
        lock_of = functools.cache(self._storage.lock)  # a lease notes how long it has waited
        while missing := self._missing():
            done = total - sum(map(len, missing.values()))
            for bucket in missing:
                lock = lock_of(f"{self._keys[bucket[0]].lineage}-{bucket[1]}-images")
                if lock.try_acquire():
                    try:
                        for count in self._encode(bucket, check_inputs):
                            yield (done + count) / total
                    finally:
                        lock.release()
                    break
            else:
                time.sleep(_WAIT_SECONDS)
                yield done / total

    def _encode(self, bucket: Bucket, check_inputs: Callable[[], None]) -> Iterator[int]:
        """One shard. The bucket is looked at again, as its last holder may have just filled it."""
        view, records = bucket[0], dict[str, Arrays]()
        for sample in self._missing().get(bucket, [])[:_SHARD_IMAGES]:
            image, maps = self._live.get(sample, view)
            bits = {f"map{n}": one.view(torch.int16).numpy() for n, one in enumerate(maps)}
            records[sample.content] = {"image": image} | bits  # NumPy has no bfloat16
            yield len(records)
        if records:
            check_inputs()
            self._views[view].write(records)

    def _missing(self) -> dict[Bucket, list[Sample]]:
        missing = defaultdict(list)
        for number, (view, wanted) in enumerate(zip(self._views, self._wanted, strict=True)):
            view.refresh()
            for content, sample in wanted.items():
                if content not in view:
                    missing[number, content[0]].append(sample)
        return missing

    @functools.cached_property
    def _live(self) -> LiveFeatures:
        return LiveFeatures(self._catalog, self._settings)
