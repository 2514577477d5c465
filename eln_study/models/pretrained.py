"""Pretrained encoders. Weights that were asked for are loaded whole, or it is an error."""

import math

from torch import Tensor

from eln_study.config.network_settings import HUB, TIMM
from eln_study.config.settings import Network
from eln_study.errors import InputError, listed
from eln_study.models import hub
from eln_study.models.checkpoints import read_state, without_prefix
from eln_study.models.encoders import Encoder
from eln_study.models.encoders.resnet import ResNet
from eln_study.models.encoders.timm_model import TimmEncoder


def load_pretrained(encoder: Encoder, network: Network, setting: str) -> None:
    """Load `network.weights`, if any. Input channels beyond RGB keep their random start."""
    if network.weights is None:
        return
    source = network.weights
    if source == "imagenet" and network.backbone.startswith(TIMM):
        source = hub.published_address(network.backbone) or source
    if source.startswith(HUB):  # a plan has fetched what it has pinned
        source = hub.fetch(source, setting, download=not hub.is_pinned(source)).path
    if isinstance(encoder, TimmEncoder):
        encoder.normalize_for(network.backbone, network.weights)
        _load_timm(encoder, network, source, setting)
    else:
        _load_by_name(encoder, network, source, setting)


def _load_by_name(encoder: Encoder, network: Network, source: str, setting: str) -> None:
    backbone, state, whose = network.backbone, encoder.state_dict(), "a state dict"
    stored = _fetch(backbone, setting) if source == "imagenet" else read_state(source, setting)
    stored = without_prefix(stored, list(state), network.weights_prefix, setting)
    if isinstance(encoder, ResNet):
        stored = {key: value for key, value in stored.items() if not key.startswith("fc.")}
        state["conv1.weight"], whose = state["conv1.weight"][:, :3], "torchvision's weights"
    wanted = [key for key in state if not key.endswith("num_batches_tracked")]
    faults = [f"{key} is not part of it" for key in stored if key not in state]
    for key in wanted:
        if not isinstance(stored.get(key), Tensor):
            faults.append(f"{key} is missing")
        elif stored[key].shape != state[key].shape:
            faults.append(f"{key} is {list(stored[key].shape)}, not {list(state[key].shape)}")
    if faults:
        raise InputError(
            f"{source} does not fit {backbone}. Point {setting} at {whose} "
            f"for it.{listed(faults, 4)}",
            setting,
        )
    for key in wanted:
        state[key].copy_(stored[key])


def _load_timm(encoder: TimmEncoder, network: Network, source: str, setting: str) -> None:
    """By way of the whole classifier, which timm loads strictly and converts older files for."""
    import timm

    backbone, model = network.backbone, encoder.model
    name, overlay, size = backbone.removeprefix(TIMM), {}, {}
    if source != "imagenet":
        blank = timm.create_model(name)
        heads = blank.pretrained_cfg.get("classifier") or ()
        heads = tuple(f"{head}." for head in ([heads] if isinstance(heads, str) else heads))
        wanted, prefix = list(model.state_dict()), network.weights_prefix
        stored = without_prefix(read_state(source, setting), wanted, prefix, setting)
        stored = {k: v for k, v in stored.items() if not k.startswith(heads)}
        stored |= {k: v for k, v in blank.state_dict().items() if k.startswith(heads)}
        overlay = {"state_dict": stored, "label_offset": 0}
    try:
        if overlay and encoder.is_dinov2:
            size = {"img_size": 14 * math.isqrt(stored["pos_embed"].shape[1])}
        whole = timm.create_model(name, pretrained=True, pretrained_cfg_overlay=overlay, **size)
    except Exception as error:  # the hub's client and timm's converters raise many kinds
        cause = " ".join(str(error).split())[:200]
        message = (
            f"{source} does not fit {backbone} ({cause}). Point {setting} at timm's weights for it."
            if overlay
            else f"the weights of {backbone} could not be fetched ({cause}). Download them from "
            f"the Hugging Face hub and set {setting} to that file, or to null for a random start."
        )
        raise InputError(message, setting) from None
    if size:
        encoder.make_room_for(whole.pos_embed)
    stored = whole.state_dict()
    for key, value in model.state_dict().items():
        (value if value.shape == stored[key].shape else value[:, :3]).copy_(stored[key])


def _fetch(backbone: str, setting: str) -> dict[str, Tensor]:
    from torchvision.models import get_model_weights

    # V1 is what torchvision shipped when the paper was written.
    weights = get_model_weights(backbone)["IMAGENET1K_V1"]
    try:
        return dict(weights.get_state_dict(progress=False, check_hash=True, weights_only=True))
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"ImageNet weights for {backbone} could not be fetched ({error}). Download "
            f"{weights.url} and set {setting} to that file, or to null for a random start.",
            setting,
        ) from None
