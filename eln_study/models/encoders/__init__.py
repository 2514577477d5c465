"""Encoders, which turn images into feature maps."""

from typing import Any

from eln_study.config.network_settings import TIMM
from eln_study.config.settings import Network
from eln_study.config.value_types import import_class, is_reference
from eln_study.models.encoders.base import Encoder
from eln_study.models.encoders.narrow import Narrow
from eln_study.models.encoders.resnet import ResNet
from eln_study.models.encoders.timm_model import TimmEncoder

__all__ = ["Encoder", "build_encoder"]


def build_encoder(network: Network, inputs: int = 3, *, dilate: bool = True) -> Encoder:
    name = network.backbone
    if is_reference(name):
        own: Any = import_class(name, Encoder)
        encoder: Encoder = own(inputs, **network.backbone_options)
        return encoder
    if name.startswith(TIMM):
        return TimmEncoder(name, inputs)
    if name == "narrow":
        return Narrow(inputs, network.width, unet=network.unet)
    return ResNet(name, inputs, dilate=dilate)
