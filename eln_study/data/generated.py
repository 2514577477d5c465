"""The generated data set: overlapping ellipses whose class is their texture.

Colour says nothing about class, so a few labelled images invite a network to learn the wrong
thing, and labels are what limits the score.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from eln_study.config.data_settings import Generated
from eln_study.config.seeds import Streams, digest
from eln_study.data.catalog import Catalog, Sample, TrainingImages

CLASS_NAMES = ("background", "rows", "columns", "checks", "grain")


def generated_catalog(spec: Generated) -> Catalog:
    def samples(split: str, count: int) -> tuple[Sample, ...]:
        names = [f"{split}/{number:05d}" for number in range(count)]
        contents = [digest(spec.seed, spec.size, name) for name in names]
        return tuple(Sample(n, "", "", c, c) for n, c in zip(names, contents, strict=True))

    val, absent = samples("val", spec.val), {*range(len(CLASS_NAMES))}
    for sample in val:
        absent -= classes_in(spec, sample.id)
        if not absent:
            break
    return Catalog(
        name="generated textures",
        fingerprint=digest(spec.model_dump()),
        class_names=CLASS_NAMES,
        train=samples("train", spec.train),
        extra=(),
        val=val,
        absent={"val": sorted(absent)},
        generated=spec,
        training=TrainingImages((spec.size, spec.size), spec.size**2, (*range(len(CLASS_NAMES)),)),
    )


@functools.lru_cache(maxsize=2**16)
def classes_in(spec: Generated, name: str) -> frozenset[int]:
    return frozenset(np.unique(draw(spec, name)[1]).tolist())


def draw(spec: Generated, name: str) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """The image (H, W, 3) and mask (H, W) of that name."""
    rng = np.random.default_rng(Streams(spec.seed, 0)("generated", name))
    y, x = np.mgrid[: spec.size, : spec.size].astype(np.float64)
    image = rng.uniform(0.25, 0.75, 3) + np.zeros((*x.shape, 3))
    for _ in range(3):
        cloud = _wave(rng, x, y, rng.uniform(0, np.pi), rng.uniform(0.5, 1.5) * spec.size)
        image += cloud[..., None] * rng.uniform(-0.08, 0.08, 3)
    mask = np.zeros(x.shape, np.uint8)
    for _ in range(rng.integers(2, 4)):
        label = int(rng.integers(1, len(CLASS_NAMES)))
        inside = _ellipse(rng, x / spec.size, y / spec.size)
        texture = _texture(rng, label, x, y) * rng.uniform(0.08, 0.22)
        image[inside] = rng.uniform(0.2, 0.8, 3) + texture[inside, None]
        mask[inside] = label
    image += rng.normal(0, 0.02, image.shape)
    return np.rint(image.clip(0, 1) * 255).astype(np.uint8), mask


_Grid = NDArray[np.float64]


def _wave(rng: np.random.Generator, x: _Grid, y: _Grid, angle: float, period: float) -> _Grid:
    along = x * np.cos(angle) + y * np.sin(angle)
    wave: _Grid = np.sin(2 * np.pi * (along / period + rng.uniform()))
    return wave


def _ellipse(rng: np.random.Generator, x: _Grid, y: _Grid) -> NDArray[np.bool_]:
    x, y, angle = x - rng.uniform(0.15, 0.85), y - rng.uniform(0.15, 0.85), rng.uniform(0, np.pi)
    along = (x * np.cos(angle) + y * np.sin(angle)) / rng.uniform(0.2, 0.38)
    across = (y * np.cos(angle) - x * np.sin(angle)) / rng.uniform(0.2, 0.38)
    inside: NDArray[np.bool_] = along**2 + across**2 < 1
    return inside


def _texture(rng: np.random.Generator, label: int, x: _Grid, y: _Grid) -> _Grid:
    tilt, period = rng.uniform(-0.4, 0.4), rng.uniform(3.5, 7)
    rows, columns = _wave(rng, x, y, np.pi / 2 + tilt, period), _wave(rng, x, y, tilt, period)
    return (rows, columns, 1.4 * rows * columns, rng.normal(0, 0.7, x.shape))[label - 1]
