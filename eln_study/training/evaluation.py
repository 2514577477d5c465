"""Scoring networks on whole images."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from eln_study.config.settings import VOID
from eln_study.data.catalog import Sample
from eln_study.data.feeding.batches import normalize, to_unit
from eln_study.data.feeding.source import Bytes, Item, Source, scale_image, scale_mask
from eln_study.models.deeplab import Segmenter
from eln_study.training.devices import autocast
from eln_study.training.filters import Oracle, Prediction, Selection, select
from eln_study.training.losses import argmax
from eln_study.training.metrics import FilterScores, confusion
from eln_study.training.networks import Networks

_BATCH_PIXELS = 2**15
_LOOK_AHEAD_PIXELS = 2**21
_PICTURES, _PICTURE_SIDE = 4, 256


def _batches(source: Source, samples: Sequence[Sample]) -> Iterator[list[Item]]:
    """Images of one size together, while only a few are in memory."""
    waiting: list[Item] = []
    pixels = 0
    for number, sample in enumerate(samples, start=1):
        waiting.append(item := source.load(sample))
        pixels += item.image.size // 3 + (0 if item.mask is None else item.mask.size)
        if pixels < _LOOK_AHEAD_PIXELS and number < len(samples):
            continue
        waiting.sort(key=lambda item: item.image.shape)
        for (height, width, _), group in itertools.groupby(waiting, lambda item: item.image.shape):
            while batch := list(itertools.islice(group, max(1, _BATCH_PIXELS // (height * width)))):
                yield batch
        waiting, pixels = [], 0


def _images(items: Sequence[Item], device: torch.device) -> Tensor:
    return normalize(to_unit(np.stack([item.image for item in items]))).to(device)


@torch.no_grad()
def segment(network: Segmenter, images: Tensor, sizes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Each image's labels at its own original size. Scores and `predict` both come from here."""
    trunk = network.decoder.trunk(network.encoder(images))
    if len(set(map(tuple, sizes))) == 1:
        return list(argmax(network.decoder.logits(trunk, sizes[0])))
    pairs = zip(trunk.split(1), sizes, strict=True)
    return [argmax(network.decoder.logits(one, size))[0] for one, size in pairs]


def evaluate(
    networks: Networks, network: Segmenter, source: Source, samples: Sequence[Sample]
) -> Tensor:
    """One confusion matrix over all the samples, at the size of their masks. Always float32."""
    classes, was_training = networks.classes, network.training
    matrix = torch.zeros(classes, classes, dtype=torch.int64)
    network.eval()
    for items in _batches(source, samples):
        truths = [torch.tensor(item.mask, device=networks.device).long() for item in items]
        labels = segment(network, _images(items, networks.device), [t.shape for t in truths])
        flat = (torch.cat([part.flatten() for part in parts]) for parts in (labels, truths))
        matrix += confusion(next(flat), next(flat), classes).cpu()
    network.train(was_training)
    return matrix


@torch.no_grad()
def _judge(
    networks: Networks, items: Sequence[Item]
) -> tuple[Prediction, Selection, Tensor, Tensor]:
    """The teacher's prediction, the filter's answer, the pixels that it trusts, and the truth."""
    assert networks.teacher is not None and networks.filter is not None
    images = _images(items, networks.device)
    blank = np.full(items[0].image.shape[:2], VOID, np.uint8)
    masks = [blank if item.mask is None else item.scaled_mask() for item in items]
    truth = torch.from_numpy(np.stack(masks)).long().to(networks.device)
    with autocast(networks.settings, networks.device):
        hidden = truth if isinstance(networks.filter, Oracle) else None
        prediction = Prediction(images, networks.teacher(images), hidden)
        selection = select(networks.filter, prediction)
    trusted = selection.keep
    if selection.labels is not None:  # to change a label is to flag it
        trusted = trusted & (selection.labels == prediction.labels)
    return prediction, selection, trusted, truth


def score_filter(
    networks: Networks, source: Source, unlabeled: Sequence[Sample]
) -> dict[str, float]:
    """Table 4, for the filter and for plain confidence on the same predictions.

    Confidence keeps as many pixels of each image as the filter does, so it needs no cut-off.
    """
    own, plain = FilterScores(), FilterScores()
    samples = [sample for sample in unlabeled if sample.mask is not None]
    networks.seed("scoring")
    for items in _batches(source, samples):
        prediction, selection, trusted, truth = _judge(networks, items)
        score = trusted if selection.score is None else selection.score
        maps = (trusted, score.float(), prediction.confidence, prediction.labels == truth)
        arrays = [part.cpu().numpy() for part in maps]
        for image, counted in enumerate((truth != VOID).cpu().numpy()):
            kept, rank, confidence, right = (array[image][counted] for array in arrays)
            own.add(kept, rank, right)
            surest = np.zeros_like(kept)
            surest[np.argsort(-confidence, kind="stable")[: kept.sum()]] = True
            plain.add(surest, confidence, right)
    return own.summary("filter") | plain.summary("confidence") | {"filter/images": len(samples)}


def pictures(networks: Networks, source: Source, unlabeled: Sequence[Sample]) -> dict[str, Bytes]:
    """A few evenly spaced images with their predictions, as `SPLIT/NUMBER/PART`, for figures."""
    found: dict[str, Bytes] = {}

    def spread(samples: Sequence[Sample]) -> Iterator[tuple[int, Item]]:
        return enumerate(
            map(source.load, samples[:: max(1, len(samples) // _PICTURES)][:_PICTURES])
        )

    def add(name: str, item: Item, **maps: Tensor) -> None:
        image = item.image
        if min(image.shape[:2]) > _PICTURE_SIDE:
            image = scale_image(image, _PICTURE_SIDE, None)
        parts = {part: value.byte().cpu().numpy() for part, value in maps.items()}
        parts |= {} if item.mask is None else {"truth": item.mask}
        found[f"{name}/image"] = image
        found.update({f"{name}/{k}": scale_mask(v, image.shape[:2]) for k, v in parts.items()})

    networks.student.eval()
    for number, item in spread(source.catalog.val):
        labels = segment(networks.student, _images([item], networks.device), [item.image.shape[:2]])
        add(f"val/{number}", item, prediction=labels[0])
    networks.student.train()
    for number, item in spread(unlabeled if networks.teacher is not None else []):
        prediction, _, trusted, _ = _judge(networks, [item])
        add(f"unlabeled/{number}", item, prediction=prediction.labels[0], keep=trusted[0])
    return found
