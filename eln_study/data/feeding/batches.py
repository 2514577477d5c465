"""Training batches. The batch of a step depends on the replicate and that step alone."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms.v2 import functional as TF

from eln_study.config.seeds import Streams
from eln_study.config.settings import VOID, Augment, Phase, Settings
from eln_study.data.catalog import Sample, Subset
from eln_study.data.feeding.source import Source

MEAN = (0.485, 0.456, 0.406)
STD = (0.229, 0.224, 0.225)
_PADDING = np.rint(np.array(MEAN) * 255).astype(np.uint8)
_JITTERS = (TF.adjust_brightness, TF.adjust_contrast, TF.adjust_saturation, TF.adjust_hue)

Tensors = dict[str, Tensor]
"""A batch. Images are (B, 3, H, W) and normalised; the rest is (B, H, W).

`images`, `truth`: the labelled batch. With unlabelled images also `clean`, `perturbed`, `inside`
(false on padding), and for the oracle alone `hidden`.
"""


def to_unit(images: NDArray[np.uint8]) -> Tensor:
    """(B, H, W, 3) bytes to (B, 3, H, W) in [0, 1], channels last in memory."""
    return torch.from_numpy(images.astype(np.float32) / np.float32(255)).permute(0, 3, 1, 2)


def normalize(images: Tensor) -> Tensor:
    normal = (images - torch.tensor(MEAN).view(3, 1, 1)) / torch.tensor(STD).view(3, 1, 1)
    return normal.contiguous(memory_format=torch.channels_last)


def perturb(images: Tensor, augment: Augment, rng: np.random.Generator) -> Tensor:
    """The paper's operator A: colour jitter in random order, then perhaps grey, per image."""
    perturbed = []
    for image in images.contiguous():
        amounts = rng.uniform(-1, 1, 4) * augment.jitter + (1, 1, 1, 0)
        for kind in rng.permutation(4):
            if augment.jitter[kind]:
                image = _JITTERS[kind](image, float(amounts[kind]))
        if rng.uniform() < augment.grayscale:
            image = TF.rgb_to_grayscale(image, num_output_channels=3)
        perturbed.append(image)
    return torch.stack(perturbed)


@functools.lru_cache(maxsize=8)
def _order(seed: int, count: int) -> NDArray[np.int64]:
    return np.random.default_rng(seed).permutation(count)


class Batches(Dataset[Tensors]):
    """The batches of one phase, indexed by step."""

    def __init__(
        self, source: Source, subset: Subset, settings: Settings, streams: Streams, phase: Phase
    ) -> None:
        self.source, self.settings, self.streams, self.phase = source, settings, streams, phase
        pool = source.catalog.train + source.catalog.extra
        self.labeled = [pool[position] for position in subset.labeled]
        self.unlabeled = [pool[position] for position in subset.unlabeled]

    def __getitem__(self, step: int) -> Tensors:
        settings = self.settings
        images, truth, _ = self._crops("labeled", self.labeled, settings.batch.labeled, step, True)
        if self.phase == "semi" and settings.augment.perturb_labeled:
            rng = np.random.default_rng(self.streams("labeled", "perturbation", step))
            images = perturb(images, settings.augment, rng)
        batch = {"images": normalize(images), "truth": truth}
        if self.phase == "semi" and not settings.supervised:
            oracle = settings.filter == "oracle"
            count = settings.batch.unlabeled
            clean, hidden, inside = self._crops("unlabeled", self.unlabeled, count, step, oracle)
            rng = np.random.default_rng(self.streams("perturbation", step))
            perturbed = perturb(clean, settings.augment, rng)
            batch |= {"clean": normalize(clean), "perturbed": normalize(perturbed)}
            batch |= {"inside": inside} | ({"hidden": hidden} if oracle else {})
        return batch

    def starting_at(self, step: int, workers: int, pin: bool) -> Iterator[Tensors]:
        steps = range(step, self.settings.steps.of(self.phase))
        if not workers and not pin:
            return map(self.__getitem__, steps)
        options: dict[str, Any] = {"multiprocessing_context": "spawn"} if workers else {}
        return iter(
            DataLoader(self, None, sampler=steps, num_workers=workers, pin_memory=pin, **options)
        )

    def _crops(
        self, stream: str, samples: Sequence[Sample], count: int, step: int, with_masks: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        height, width = self.settings.data.crop
        images = np.full((count, height, width, 3), _PADDING)
        masks = np.full((count, height, width), VOID, np.int64)
        inside = np.zeros((count, height, width), bool)
        rng = np.random.default_rng(self.streams(stream, self.phase, "crop", step))
        for slot in range(count):
            epoch, place = divmod(step * count + slot, len(samples))
            order = _order(self.streams(stream, self.phase, "order", epoch), len(samples))
            item = self.source.load(samples[order[place]])
            rows, columns = min(height, item.image.shape[0]), min(width, item.image.shape[1])
            top = rng.integers(item.image.shape[0] - rows + 1)
            left = rng.integers(item.image.shape[1] - columns + 1)
            window = np.s_[top : top + rows, left : left + columns]
            direction = -1 if rng.uniform() < self.settings.augment.flip else 1
            images[slot, :rows, :columns] = item.image[window][:, ::direction]
            inside[slot, :rows, :columns] = True
            if with_masks:
                masks[slot, :rows, :columns] = item.scaled_mask()[window][:, ::direction]
        return to_unit(images), torch.from_numpy(masks), torch.from_numpy(inside)
