"""The settings under `cache`, and what the feature cache cannot serve."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from eln_study.config import readers as r
from eln_study.config import values as v
from eln_study.config.data_settings import Data
from eln_study.config.training_settings import Augment, Evaluation
from eln_study.config.values import Section
from eln_study.errors import InputError

_WITH_CACHE = r.only_with("enabled")
SMALLEST_SIDE = 16


class Cache(Section):
    enabled: v.Switch = False
    """Encode fixed views of each image once, for all trials. It needs `model.frozen` and `data.resize`."""  # noqa: E501
    views: Annotated[v.PositiveCount, Field(le=64), _WITH_CACHE, r.BY_PERTURBATION] = 1
    """Perturbed views of each training image. A method with more views gets as many as it has."""
    stride: Annotated[v.PositiveCount, _WITH_CACHE] = 4
    """Losses and filters work on images and masks that are smaller by this factor."""
    precision: Annotated[Literal["auto", "float32", "bfloat16"], _WITH_CACHE] = "auto"
    """The encoder's precision. `auto`: bfloat16 if supported. Maps are stored in bfloat16."""


def check_served(cache: Cache, data: Data, augment: Augment, evaluation: Evaluation) -> None:
    if data.resize is None:
        raise InputError(
            "the feature cache needs one size for all images. Set data.resize.",
            "cache.enabled",
            "data.resize",
        )
    if min(data.resize) // cache.stride < SMALLEST_SIDE:
        message = f"data.resize / cache.stride should be at least {SMALLEST_SIDE} pixels."
        raise InputError(message, "cache.stride", "data.resize")
    if any(crop < side for crop, side in zip(data.crop, data.resize, strict=True)):
        raise InputError(
            f"the feature cache holds whole images, and cannot crop. Set data.crop to "
            f"{list(data.resize)}, or cache.enabled to false.",
            *("data.crop", "data.resize", "cache.enabled"),
        )
    moving = {
        "augment.move": augment.move,
        "augment.labeled": augment.labeled,
        "evaluation.window": evaluation.window,
    }
    for key in (key for key, value in moving.items() if value):
        raise InputError(
            f"{key} needs the live encoder, because the feature cache holds fixed views of whole "
            "images. Set cache.enabled to false, which is far slower, or leave it out.",
            key,
            "cache.enabled",
        )
