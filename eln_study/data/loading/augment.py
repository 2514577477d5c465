"""What the student sees of a batch: recoloured as torchvision defines it, blurred, moved and mixed.

Moving and mixing give the view's `origin`: for each of its pixels, the place in the flattened
(B, H, W) of the unperturbed batch that it shows, or -1 for none. All targets `follow` that one map.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from eln_study.config.settings import Augment
from eln_study.config.training_settings import Jitter

OUTSIDE = -1


def draw_warp(zoom: float, degrees: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """A random scale and turn, as the 2x2 matrix from a view's (x, y) to the image's."""
    scale, angle = zoom ** rng.uniform(-1, 1), math.radians(degrees * rng.uniform(-1, 1))
    cos, sin = math.cos(angle) / scale, math.sin(angle) / scale
    return np.array([[cos, -sin], [sin, cos]])


def rearrange(
    images: Tensor, augment: Augment, rng_of: Callable[[str], np.random.Generator]
) -> tuple[Tensor, Tensor | None]:
    """Move and then mix normalised images. The origin is `None` if both are switched off."""
    if not augment.move and not augment.cutmix:
        return images, None
    origin = torch.arange(images[:, 0].numel(), dtype=torch.int32).view_as(images[:, 0])
    if augment.move:
        images, origin = _move(images, origin, augment, rng_of("move"))
    if augment.cutmix:
        images, origin = _cutmix(images, origin, augment, rng_of("cutmix"))
    return images.contiguous(memory_format=torch.channels_last), origin


def follow(target: Tensor, origin: Tensor, outside: float) -> Tensor:
    """Carry (B, H, W) values from the unperturbed batch to a view of it."""
    carried = target.flatten().index_select(0, origin.flatten().clamp(min=0)).view_as(origin)
    return carried.masked_fill(origin == OUTSIDE, outside)


def _move(
    images: Tensor, origin: Tensor, augment: Augment, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    images, origin = images.clone(), origin.clone()
    height, width = origin.shape[1:]
    sides = np.array([width, height], np.float32)
    across, down = (np.arange(side, dtype=np.float32) + (1 - side) / 2 for side in (width, height))
    for slot in range(len(images)):
        warp = draw_warp(augment.move_zoom, augment.move_rotation, rng).astype(np.float32)
        shift = (rng.uniform(-1, 1, 2) * augment.move_shift).astype(np.float32) * sides
        direction = -1 if rng.uniform() < augment.flip else 1
        if rng.uniform() >= augment.move:  # drawn last, so that the chance shifts no other draw
            continue
        # (2, H, W): the x and y that each pixel of the view shows, from the image's corner.
        points = direction * across * warp[:, :1, None] + down[:, None] * warp[:, 1:, None]
        points += (sides / 2 + shift)[:, None, None]
        x, y = np.floor(points).astype(np.int32)
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        origin.numpy()[slot] = np.where(inside, (slot * height + y) * width + x, OUTSIDE)
        grid = torch.from_numpy(2 * points / sides[:, None, None] - 1).permute(1, 2, 0)[None]
        moved = F.grid_sample(images[slot, None], grid, padding_mode="border", align_corners=False)
        images.numpy()[slot] = moved.numpy()[0] * inside  # zero is the colour of padding
    return images, origin


def _cutmix(
    images: Tensor, origin: Tensor, augment: Augment, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    mixed, mixed_origin = images.clone(), origin.clone()
    pairs = (mixed.numpy(), images.numpy()), (mixed_origin.numpy(), origin.numpy())
    count, height, width = origin.shape
    for slot in range(count):
        other = (slot + rng.integers(1, count)) % count
        area = rng.uniform(*augment.cutmix_area)
        tall = area ** rng.uniform(0.25, 0.75)  # the sides' shares multiply to the area
        rows, columns = round(height * tall), round(width * area / tall)
        top, left = rng.integers(height - rows + 1), rng.integers(width - columns + 1)
        if rng.uniform() < augment.cutmix:
            box = np.s_[..., top : top + rows, left : left + columns]
            for new, old in pairs:
                new[slot][box] = old[other][box]
    return mixed, mixed_origin


Floats = NDArray[np.float32]
_SECTORS = np.array([5, 3, 1], np.float32)[:, None, None]


def recolor(
    images: Tensor,
    jitter: Jitter,
    grayscale: float,
    rng: np.random.Generator,
    jittered: NDArray[np.bool_] | None = None,
) -> Tensor:
    """The paper's operator A: colour jitter in random order, then perhaps grey, per image.

    `jittered` says which images get the jitter. By default, all do.
    """
    perturbed = torch.empty_like(images, memory_format=torch.channels_last)
    for slot, image in enumerate(np.ascontiguousarray(images.numpy())):
        amounts = rng.uniform(-1, 1, 4) * jitter + (1, 1, 1, 0)
        for kind in rng.permutation(4):
            if jitter[kind] and (jittered is None or jittered[slot]):
                image = _JITTERS[kind](image, float(amounts[kind]))
        planes = [_grey(image)] * 3 if rng.uniform() < grayscale else image
        for channel, plane in zip(perturbed.numpy()[slot], planes, strict=True):
            channel[:] = plane  # several times as fast as all three at once
    return perturbed


def blur(images: Tensor, chance: float, rng: np.random.Generator) -> Tensor:
    """Gaussian blur with a sigma from 0.1 to 2 pixels, per image."""
    from scipy.ndimage import gaussian_filter

    blurred = images.clone()
    for image in blurred.numpy():
        sigma = rng.uniform(0.1, 2)
        if rng.uniform() < chance:  # drawn last, so that the chance shifts no other draw
            image[:] = gaussian_filter(image, (0, sigma, sigma), mode="nearest")
    return blurred


def _grey(image: Floats) -> Floats:
    grey: Floats = 0.2989 * image[0] + 0.587 * image[1] + 0.114 * image[2]
    return grey


def _blend(image: Floats, other: Floats | float, factor: float) -> Floats:
    blended: Floats = factor * image + (1 - factor) * other
    return blended.clip(0, 1, out=blended)


def _brightness(image: Floats, factor: float) -> Floats:
    return _blend(image, 0.0, factor)


def _contrast(image: Floats, factor: float) -> Floats:
    return _blend(image, float(_grey(image).mean()), factor)


def _saturation(image: Floats, factor: float) -> Floats:
    return _blend(image, _grey(image), factor)


def _hue(image: Floats, turns: float) -> Floats:
    """Turn HSV's hue, which leaves each pixel's highest and lowest channel value as they are."""
    red, green, blue = image
    high = image.max(0)
    chroma = high - image.min(0)
    others = np.where(high == green, blue - red + 2 * chroma, red - green + 4 * chroma)
    sixths = np.where(high == red, green - blue, others) / np.maximum(chroma, 1e-12)
    place = sixths + 6 * turns + _SECTORS
    place -= 6 * np.floor(place / 6)
    turned: Floats = high - chroma * np.minimum(place, 4 - place).clip(0, 1)
    return turned


_JITTERS = (_brightness, _contrast, _saturation, _hue)
