"""Scoring networks on whole images."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from eln_study.config.background import background_class
from eln_study.counts import background_array, scores_from
from eln_study.data.catalog import Sample
from eln_study.data.loading.batches import normalize, to_unit, unpack
from eln_study.data.loading.source import Bytes, Item, Source, scale_image, scale_mask
from eln_study.models.segmenter import EncoderDecoder
from eln_study.training.metrics import ImageCounts, confusion
from eln_study.training.networks import Networks
from eln_study.training.prediction import segment

_BATCH_PIXELS = 2**15
_LOOK_AHEAD_PIXELS = 2**21
_PICTURES, _PICTURE_SIDE = 4, 256
T = TypeVar("T")


class Scoring(NamedTuple):
    """Work on some images that shows its progress, because it can take an hour."""

    images: int
    work: Generator[int, None, dict[str, float]]
    """Yields how many more images it has done, and returns its scores."""


def run_all(parts: Sequence[Scoring]) -> Generator[float, None, dict[str, float]]:
    """Yields the share of all images that is done, and returns all scores."""
    done, total = 0, sum(part.images for part in parts)
    scores: dict[str, float] = {}
    for part in parts:
        try:
            while True:
                done += next(part.work)
                yield done / total
        except StopIteration as end:
            scores |= end.value
    return scores


def outcome(work: Generator[Any, None, T]) -> T:
    """Run a scoring to its end, without a look at its progress."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        result: T = end.value
        return result


@contextmanager
def eval_mode(network: nn.Module) -> Iterator[None]:
    """Afterwards each layer is in the mode that it was in, which a user may have chosen."""
    if not network.training:  # a teacher
        yield
        return
    modes = [(layer, layer.training) for layer in network.modules()]
    try:
        network.eval()
        yield
    finally:
        for layer, training in modes:
            layer.training = training


def in_batches(
    source: Source, samples: Sequence[Sample]
) -> Iterator[tuple[list[Sample], list[Item]]]:
    """Images of one size together, while only a few are in memory."""
    waiting: list[tuple[Sample, Item]] = []
    pixels = 0
    for number, sample in enumerate(samples, start=1):
        item = source.load(sample)
        waiting.append((sample, item))
        pixels += item.image.size // 3 + (0 if item.mask is None else item.mask.size)
        if pixels < _LOOK_AHEAD_PIXELS and number < len(samples):
            continue
        waiting.sort(key=lambda one: one[1].image.shape)
        for (height, width, _), group in itertools.groupby(waiting, lambda one: one[1].image.shape):
            while batch := list(itertools.islice(group, max(1, _BATCH_PIXELS // (height * width)))):
                yield [one[0] for one in batch], [one[1] for one in batch]
        waiting, pixels = [], 0


def images_of(items: Sequence[Item], networks: Networks) -> Tensor:
    """As a batch on the device. Their cached maps, if they have any, are given to the encoder."""
    batch = {"images": normalize(to_unit(np.stack([item.image for item in items])))}
    for level, maps in enumerate(zip(*(item.maps for item in items), strict=True)):
        batch[f"images/map{level}"] = torch.stack(maps)
    batch = unpack(batch, networks.device)
    networks.provide_maps(batch)
    return batch["images"]


def evaluate(
    networks: Networks, network: EncoderDecoder, source: Source, samples: Sequence[Sample]
) -> Tensor:
    """One confusion matrix over all the samples, at the size of their masks. Always float32."""
    none = torch.zeros(networks.classes, networks.classes, dtype=torch.int64)
    return sum((matrix for matrix, _ in _confusions(networks, network, source, samples)), none)


def network_scorings(
    networks: Networks, source: Source, counts: dict[str, NDArray[Any]]
) -> dict[str, Scoring]:
    """The student on the validation and the test split, and any teacher on the first.

    They are listed by the prefix of their scores, under which each adds its arrays to `counts`.
    """
    catalog = source.catalog
    background = background_class(networks.settings.evaluation.background, catalog.class_names)
    counts.update(background_array(background))

    def work(
        prefix: str, network: EncoderDecoder, samples: Sequence[Sample]
    ) -> Generator[int, None, dict[str, float]]:
        images = ImageCounts(samples, networks.classes)
        for matrix, sample in _confusions(networks, network, source, samples):
            images.add(matrix, sample)
            yield 1
        counts.update({prefix + name: array for name, array in images.arrays().items()})
        return scores_from(counts, prefix)

    parts = (
        ("", networks.student, catalog.val),
        ("test_", networks.student, catalog.test),
        ("teacher_", networks.teacher, catalog.val),
    )
    return {
        prefix: Scoring(len(samples), work(prefix, network, samples))
        for prefix, network, samples in parts
        if samples and network is not None
    }


def _confusions(
    networks: Networks, network: EncoderDecoder, source: Source, samples: Sequence[Sample]
) -> Iterator[tuple[Tensor, Sample]]:
    with eval_mode(network):
        for batch, items in in_batches(source, samples):
            truths = [torch.tensor(item.mask, device=networks.device) for item in items]
            images, sizes = images_of(items, networks), [truth.shape for truth in truths]
            labels = segment(network, images, sizes, networks.settings.evaluation)
            for sample, predicted, truth in zip(batch, labels, truths, strict=True):
                yield confusion(predicted, truth, networks.classes).cpu(), sample


def student_pictures(networks: Networks, source: Source) -> dict[str, Bytes]:
    found: dict[str, Bytes] = {}
    with eval_mode(networks.student):
        for number, sample in enumerate(a_few(source.catalog.val)):
            shown = source.to_show(sample)
            images, sizes = images_of([source.load(sample)], networks), [shown.image.shape[:2]]
            labels = segment(networks.student, images, sizes, networks.settings.evaluation)
            found |= picture(f"val/{number}", shown, prediction=labels[0])
    return found


def a_few(samples: Sequence[Sample]) -> Sequence[Sample]:
    """Evenly spaced."""
    return samples[:: max(1, len(samples) // _PICTURES)][:_PICTURES]


def picture(name: str, item: Item, **maps: Tensor) -> dict[str, Bytes]:
    """A small copy of the image, with its mask and these maps at that size, as `NAME/PART`."""
    image = item.image
    if min(image.shape[:2]) > _PICTURE_SIDE:
        image = scale_image(image, _PICTURE_SIDE, None)
    parts = {part: value.byte().cpu().numpy() for part, value in maps.items()}
    if item.mask is not None:
        parts["truth"] = item.mask
    scaled = {f"{name}/{part}": scale_mask(v, image.shape[:2]) for part, v in parts.items()}
    return {f"{name}/image": image} | scaled
