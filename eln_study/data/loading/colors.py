"""Blur, and colour jitter as torchvision defines it, in a fraction of its calls."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from eln_study.config.training_settings import Jitter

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
