"""What `model.weights` and `eln.weights` come to. A plan settles that once, and tells workers."""

from __future__ import annotations

from typing import NamedTuple

from eln_study.config.backbones import HUB, TIMM
from eln_study.config.settings import Network
from eln_study.errors import InputError
from eln_study.models import hub
from eln_study.plugins.inputs import Pinned


class Weights(NamedTuple):
    source: str
    """What a worker loads: a file, a fixed revision on the hub, or `imagenet`."""
    identity: str
    """What stands for them in keys."""
    is_file: bool = False


def pin_weights(network: Network, setting: str, pinned: Pinned) -> Weights:
    """`imagenet` stays a word only where it means a fixed URL, as it does in torchvision."""
    source = network.weights
    assert source is not None
    if source == "imagenet" and network.backbone.startswith(TIMM):
        source = hub.published_address(network.backbone) or source
    try:
        if source.startswith(HUB):
            found = pinned.once(source, lambda: hub.fetch(source, setting))
            return Weights(found.address, pinned.hash(found.path))
        if source != "imagenet":
            return Weights(source, pinned.hash(source), is_file=True)
    except OSError as error:
        raise InputError(f"{setting}: cannot read {source}: {error.strerror}.", setting) from None
    return Weights(source, source)
