"""What the student sees of a batch: moved, and mixed.

Moving and mixing give the view's `origin`: for each of its pixels, the place in the flattened
(B, H, W) of the unperturbed batch that it shows, or -1 for none. All targets `follow` that one map.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from eln_study.config.settings import Augment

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
