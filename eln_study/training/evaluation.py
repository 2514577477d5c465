"""Scoring networks on whole images."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from eln_study.config.settings import VOID
from eln_study.data.catalog import Sample
from eln_study.data.loading.batches import normalize, to_unit
from eln_study.data.loading.source import Bytes, Item, Source, scale_image, scale_mask
from eln_study.models.buffers import buffers_kept
from eln_study.models.deeplab import Segmenter
from eln_study.training.devices import autocast
from eln_study.training.filters import Oracle
from eln_study.training.metrics import DiceScores, FilterScores, confusion
from eln_study.training.networks import Networks
from eln_study.training.prediction import segment, sliding_windows, whole_logits
from eln_study.training.ranking import surest
from eln_study.training.selection import Prediction, select

_BATCH_PIXELS = 2**15
_LOOK_AHEAD_PIXELS = 2**21
_PICTURES, _PICTURE_SIDE = 4, 256
T = TypeVar("T")


class Tally:
    """Counts the images that are done, through several scorings."""

    def __init__(self, total: int) -> None:
        self.done, self.total = 0, total

    def add(self, images: int) -> float:
        self.done += images
        return self.done / self.total


def outcome(work: Generator[float, None, T]) -> T:
    """Run a scoring to its end, without a look at its progress."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        result: T = end.value
        return result


def _batches(
    source: Source, samples: Sequence[Sample]
) -> Iterator[tuple[list[Sample], list[Item]]]:
    """Images of one size together, while only a few are in memory."""
    waiting: list[tuple[Sample, Item]] = []
    pixels = 0
    for number, sample in enumerate(samples, start=1):
        waiting.append((sample, item := source.load(sample)))
        pixels += item.image.size // 3 + (0 if item.mask is None else item.mask.size)
        if pixels < _LOOK_AHEAD_PIXELS and number < len(samples):
            continue
        waiting.sort(key=lambda one: one[1].image.shape)
        for (height, width, _), group in itertools.groupby(waiting, lambda one: one[1].image.shape):
            while batch := list(itertools.islice(group, max(1, _BATCH_PIXELS // (height * width)))):
                yield [one[0] for one in batch], [one[1] for one in batch]
        waiting, pixels = [], 0


def _images(items: Sequence[Item], device: torch.device) -> Tensor:
    return normalize(to_unit(np.stack([item.image for item in items]))).to(device)


def evaluate(
    networks: Networks,
    network: Segmenter,
    source: Source,
    samples: Sequence[Sample],
    dice: DiceScores | None = None,
) -> Tensor:
    """One confusion matrix over all the samples, at the size of their masks. Always float32.

    Each sample is also added to `dice`, if that is given.
    """
    return outcome(evaluating(networks, network, source, samples, Tally(len(samples)), dice))


def evaluating(
    networks: Networks,
    network: Segmenter,
    source: Source,
    samples: Sequence[Sample],
    tally: Tally,
    dice: DiceScores | None = None,
) -> Generator[float, None, Tensor]:
    """`evaluate`, with the share that is done after each batch."""
    classes, was_training = networks.classes, network.training
    matrix = torch.zeros(classes, classes, dtype=torch.int64)
    network.eval()
    for batch, items in _batches(source, samples):
        truths = [torch.tensor(item.mask, device=networks.device).long() for item in items]
        images, sizes = _images(items, networks.device), [truth.shape for truth in truths]
        labels = segment(network, images, sizes, networks.settings.evaluation)
        if dice is None:
            flat = (torch.cat([part.flatten() for part in parts]) for parts in (labels, truths))
            matrix += confusion(next(flat), next(flat), classes).cpu()
        else:
            for sample, predicted, truth in zip(batch, labels, truths, strict=True):
                matrix += (own := confusion(predicted, truth, classes).cpu())
                dice.add(own, sample.volume)
        yield tally.add(len(batch))
    network.train(was_training)
    return matrix


class _Judged(NamedTuple):
    """The teacher's labels and confidence, the filter's trust and ranking, and the truth."""

    labels: Tensor
    confidence: Tensor
    trusted: Tensor
    score: Tensor
    truth: Tensor


@torch.no_grad()
def _judge(networks: Networks, items: Sequence[Item]) -> _Judged:
    """The filter sees the teacher's windows; where they overlap, the last answer stands."""
    chooser, evaluation = networks.filter, networks.settings.evaluation
    assert networks.teacher is not None and chooser is not None
    images = _images(items, networks.device)
    blank = np.full(items[0].image.shape[:2], VOID, np.uint8)
    masks = [blank if item.mask is None else item.scaled_mask() for item in items]
    truth = torch.from_numpy(np.stack(masks)).long().to(networks.device)
    kinds = (torch.int64, torch.float32, torch.bool, torch.float32)
    labels, confidence, trust, rank = (torch.empty_like(truth, dtype=kind) for kind in kinds)
    with autocast(networks.settings, networks.device):
        logits = whole_logits(networks.teacher, images, evaluation)
        for window in sliding_windows(truth.shape[-2:], evaluation):
            part = (..., *window)
            hidden = truth[part] if isinstance(chooser, Oracle) else None
            prediction = Prediction(images[part], logits[part], hidden)
            with buffers_kept(chooser):
                selection = select(chooser, prediction)
            trusted, score = selection.keep, selection.score
            if selection.labels is not None:  # to change a label is to flag it
                trusted = trusted & (selection.labels == prediction.labels)
            if selection.weight is not None:
                score = trusted * selection.weight if score is None else score
                trusted = trusted & (selection.weight >= 0.5)
            labels[part], confidence[part] = prediction.labels, prediction.confidence
            trust[part], rank[part] = trusted, trusted if score is None else score
    return _Judged(labels, confidence, trust, rank, truth)


def scoring_filter(
    networks: Networks, source: Source, samples: Sequence[Sample], tally: Tally
) -> Generator[float, None, dict[str, float]]:
    """Table 4, for the filter and for plain confidence on the same predictions.

    Confidence keeps as many pixels of each image as the filter does, so it needs no cut-off.
    """
    own, plain = FilterScores(), FilterScores()
    networks.seed("scoring")
    for _, items in _batches(source, samples):
        labels, confidences, trusted, scores, truth = (
            part.cpu().numpy() for part in _judge(networks, items)
        )
        maps = (trusted, scores, confidences, labels == truth)
        for image, counted in enumerate(truth != VOID):
            kept, rank, confidence, right = (one[image][counted] for one in maps)
            own.add(kept, rank, right)
            plain.add(surest(confidence, int(np.count_nonzero(kept))), confidence, right)
        yield tally.add(len(items))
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
        images, sizes = _images([item], networks.device), [item.image.shape[:2]]
        labels = segment(networks.student, images, sizes, networks.settings.evaluation)
        add(f"val/{number}", item, prediction=labels[0])
    networks.student.train()
    for number, item in spread(unlabeled if networks.teacher is not None else []):
        judged = _judge(networks, [item])
        add(f"unlabeled/{number}", item, prediction=judged.labels[0], keep=judged.trusted[0])
    return found
