"""Training batches. The batch of a step depends on the replicate and that step alone."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from eln_study.config.seeds import Streams
from eln_study.config.settings import VOID, Augment, Phase, Settings
from eln_study.data.catalog import Sample, Subset
from eln_study.data.classes import flip_pairs, without_mirror
from eln_study.data.loading.augment import blur, draw_warp, follow, rearrange, recolor
from eln_study.data.loading.source import Bytes, Item, Source, scale_image

MEAN = (0.485, 0.456, 0.406)
STD = (0.229, 0.224, 0.225)
_PADDING = np.rint(np.array(MEAN) * 255).astype(np.uint8)

Tensors = dict[str, Tensor]
"""A batch. Images are (B, 3, H, W) and normalised; the rest is (B, H, W).

`images`, `truth`: the labelled batch. With unlabelled images also `clean`, `inside` (false on
padding), for the oracle alone `hidden`, and each of the method's views under its name. A view that
is moved or mixed comes with `NAME/origin`.
"""


def to_unit(images: NDArray[np.uint8]) -> Tensor:
    """(B, H, W, 3) bytes to (B, 3, H, W) in [0, 1], channels last in memory."""
    return torch.from_numpy(images.astype(np.float32) / np.float32(255)).permute(0, 3, 1, 2)


def normalize(images: Tensor) -> Tensor:
    """(B, 3, H, W), channels last in memory."""
    mean, std = _statistics(images.shape[-1], images.device)
    return (images.contiguous(memory_format=torch.channels_last) - mean).div_(std)


@functools.lru_cache(maxsize=64)
def _statistics(width: int, device: torch.device) -> tuple[Tensor, ...]:
    """For a whole row of pixels, as torch is slow over runs of three values."""
    rows = torch.tensor([MEAN, STD], device=device)[:, None, None].repeat(1, 1, width, 1)
    return rows.permute(0, 3, 1, 2).chunk(2)


def perturb_colors(
    images: Tensor, augment: Augment, rng_of: Callable[[str], np.random.Generator]
) -> Tensor:
    """Jitter, grey and blur on (B, 3, H, W) from 0 to 1."""
    jittered = None
    if augment.jitter_chance < 1:
        jittered = rng_of("jitter chance").uniform(size=len(images)) < augment.jitter_chance
    view = recolor(images, augment.jitter, augment.grayscale, rng_of("perturbation"), jittered)
    return blur(view, augment.blur, rng_of("blur")) if augment.blur else view


def unpack(batch: Tensors, device: torch.device | str = "cpu") -> Tensors:
    """Move a batch to its device, and widen there what travelled as bytes."""
    moved = {name: value.to(device, non_blocking=True) for name, value in batch.items()}
    for name, value in moved.items():
        if value.dtype == torch.uint8 and value.ndim == 4:
            moved[name] = normalize(value.permute(0, 3, 1, 2).float() / 255)
        elif value.dtype == torch.uint8:
            moved[name] = value.long()
    return moved


@functools.lru_cache(maxsize=8)
def _order(streams: Streams, name: tuple[str | int, ...], count: int) -> NDArray[np.int64]:
    return np.random.default_rng(streams(*name)).permutation(count)


class Batches:
    """The batches of one phase, indexed by step."""

    def __init__(
        self,
        source: Source,
        subset: Subset,
        settings: Settings,
        streams: Streams,
        phase: Phase,
        views: Sequence[str] = (),
    ) -> None:
        self.views = views
        self.source, self.settings, self.streams, self.phase = source, settings, streams, phase
        pool = source.catalog.train + source.catalog.extra
        self.labeled = [pool[position] for position in subset.labeled]
        self.unlabeled = [pool[position] for position in subset.unlabeled]
        self.view_augment = without_mirror(settings.augment, source.catalog.class_names)
        self._flip_pairs = flip_pairs(settings.augment, source.catalog.class_names)

    def __getitem__(self, step: int) -> Tensors:
        return unpack(self.packed(step))

    def packed(self, step: int) -> Tensors:
        """The batch for `unpack`: masks and unperturbed images are still bytes."""
        batch = self._labeled_batch(step)
        if self.phase == "semi" and not self.settings.supervised:
            batch |= self._unlabeled_batch(step)
        return batch

    def hidden_masks(self, step: int) -> Tensor:
        """Those of a step's `clean` images, as bytes. An image without a mask is all void."""
        count = self.settings.batch.unlabeled
        return self._crops("unlabeled", self.unlabeled, count, step, True)[1]

    def _labeled_batch(self, step: int) -> Tensors:
        augment, count = self.settings.augment, self.settings.batch.labeled
        crops, truth, _ = self._crops("labeled", self.labeled, count, step, True)
        perturbs = self.phase == "semi" and augment.perturb_labeled
        if not augment.labeled and not perturbs:
            return {"images": torch.from_numpy(crops), "truth": truth}
        images = to_unit(crops)
        if augment.labeled:
            rng = self._rng("labeled", self.phase, "jitter", step)
            images = recolor(images, augment.labeled_jitter, 0, rng)
        view, origin = (
            self._perturb(images, step, "labeled") if perturbs else (normalize(images), None)
        )
        return {"images": view, "truth": truth if origin is None else follow(truth, origin, VOID)}

    def _unlabeled_batch(self, step: int) -> Tensors:
        oracle, count = self.settings.filter == "oracle", self.settings.batch.unlabeled
        clean, hidden, inside = self._crops("unlabeled", self.unlabeled, count, step, oracle)
        batch = {"clean": torch.from_numpy(clean), "inside": inside}
        for number, name in enumerate(self.views):
            # Views are paired across methods by their position, whatever they are called.
            stream = (f"view {number}",) if number else ()
            batch[name], origin = self._perturb(to_unit(clean), step, *stream)
            if origin is not None:
                batch[f"{name}/origin"] = origin
        return batch | ({"hidden": hidden} if oracle else {})

    def _perturb(self, images: Tensor, step: int, *stream: str) -> tuple[Tensor, Tensor | None]:
        """The student's view, normalised, and its origin."""

        def rng_of(name: str) -> np.random.Generator:
            return self._rng(*stream, name, step)

        augment = self.view_augment
        return rearrange(normalize(perturb_colors(images, augment, rng_of)), augment, rng_of)

    def _samples(self, stream: str, pool: Sequence[Sample], count: int, step: int) -> list[Sample]:
        """The pool is walked through in a new order each epoch."""
        samples = []
        for slot in range(count):
            epoch, place = divmod(step * count + slot, len(pool))
            order = _order(self.streams, (stream, self.phase, "order", epoch), len(pool))
            samples.append(pool[order[place]])
        return samples

    def _rng(self, *name: str | int) -> np.random.Generator:
        return np.random.default_rng(self.streams(*name))

    def _crops(
        self, stream: str, samples: Sequence[Sample], count: int, step: int, with_masks: bool
    ) -> tuple[Bytes, Tensor, Tensor]:
        height, width = self.settings.data.crop
        images = np.tile(np.tile(_PADDING, (width, 1)), (count, height, 1, 1))
        masks = np.full((count, height, width), VOID, np.uint8)
        inside = np.zeros((count, height, width), bool)
        augment, rng = self.settings.augment, self._rng(stream, self.phase, "crop", step)
        warps = stream == "labeled" and augment.labeled
        warps = warps and bool(augment.labeled_zoom > 1 or augment.labeled_rotation)
        for slot, item in enumerate(
            map(self.source.load, self._samples(stream, samples, count, step))
        ):
            if self.phase == "semi" and augment.rescale != (1, 1) and not warps:
                scale = self._rng(stream, "rescale", step, slot).uniform(*augment.rescale)
                tall, wide = (max(1, round(side * scale)) for side in item.image.shape[:2])
                item = item._replace(image=scale_image(item.image, None, (tall, wide)))
            rows, columns = min(height, item.image.shape[0]), min(width, item.image.shape[1])
            top = rng.integers(item.image.shape[0] - rows + 1)
            left = rng.integers(item.image.shape[1] - columns + 1)
            window = np.s_[top : top + rows, left : left + columns]
            direction = -1 if rng.uniform() < augment.flip else 1
            if warps:
                own = self._rng(stream, self.phase, "warp", step, slot)
                image, mask = _warped(item, window, (height, width), augment, own)
                _paste(images[slot], image[:, ::direction])
                masks[slot] = self._facing(mask, direction)
                continue
            _paste(images[slot, :rows, :columns], item.image[window][:, ::direction])
            inside[slot, :rows, :columns] = True
            if with_masks and item.mask is not None:
                masks[slot, :rows, :columns] = self._facing(item.scaled_mask()[window], direction)
        return images, torch.from_numpy(masks), torch.from_numpy(inside)

    def _facing(self, mask: Bytes, direction: int) -> Bytes:
        """The mask, or for -1 its mirror image, in which left and right classes are exchanged."""
        facing = mask[:, ::direction].copy()
        for one, other in self._flip_pairs if direction < 0 else ():
            facing[mask[:, ::-1] == one], facing[mask[:, ::-1] == other] = other, one
        return facing


def _paste(place: Bytes, image: Bytes) -> None:
    """By channel, which for a flipped image is several times as fast."""
    for channel in range(3):
        place[..., channel] = image[..., channel]


def _warped(
    item: Item,
    window: tuple[slice, slice],
    crop: tuple[int, int],
    augment: Augment,
    rng: np.random.Generator,
) -> tuple[Bytes, Bytes]:
    """A scaled and turned crop about the window. The whole image is read, so little is void."""
    warp = draw_warp(augment.labeled_zoom, augment.labeled_rotation, rng)
    size = np.array(crop[::-1])
    start, stop = np.array([(part.start, part.stop) for part in window[::-1]]).T
    # An enlarged crop shows less than the window. It roams within it, or edges would go unseen.
    slack = np.maximum(stop - start - size * np.hypot(*warp[0]), 0)
    centre = (start + stop + slack * rng.uniform(-1, 1, 2)) / 2
    matrix = np.column_stack([warp, centre - warp @ size / 2]).flatten().tolist()

    def resample(array: Bytes, how: Image.Resampling, fill: int | tuple[int, ...]) -> Bytes:
        picture = Image.fromarray(array)
        return np.asarray(
            picture.transform(crop[::-1], Image.Transform.AFFINE, matrix, how, fillcolor=fill)
        )

    return (
        resample(item.image, Image.Resampling.BILINEAR, tuple(_PADDING.tolist())),
        resample(item.scaled_mask(), Image.Resampling.NEAREST, VOID),
    )
