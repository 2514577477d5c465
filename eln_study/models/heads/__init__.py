"""Heads, which turn an encoder's feature maps into logits."""

from collections.abc import Sequence
from typing import Any

from eln_study.config.settings import Model
from eln_study.config.value_types import import_class
from eln_study.models.heads.base import Head
from eln_study.models.heads.deeplab import DeepLabHead
from eln_study.models.heads.dpt import DptHead
from eln_study.models.heads.small import LightHead, LinearHead

__all__ = ["DeepLabHead", "Head", "build_head"]


def build_head(model: Model, channels: Sequence[int], classes: int) -> Head:
    match model.head:
        case "deeplab":
            return DeepLabHead(channels, classes, model)
        case "linear":
            return LinearHead(channels, classes)
        case "light":
            return LightHead(channels, classes, model.channels, model.maps, model.map_dropout)
        case "dpt":
            return DptHead(channels, classes, model.channels)
    own: Any = import_class(model.head, Head)
    head: Head = own(channels, classes, **model.head_options)
    return head
