"""The settings under `model`, `eln` and `cache`: the networks, and the cache of their features."""

import re
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from eln_study.config import read_by as r
from eln_study.config import value_types as v
from eln_study.config.data_settings import Data
from eln_study.config.training_settings import Augment, Evaluation
from eln_study.config.value_types import PathText, Section, is_reference, one_of_or_own
from eln_study.errors import InputError, suggest

TIMM, HUB = "timm/", "hf://"
PLAIN_DINOV2 = "patch14_dinov2"
"""In timm's name of each DINOv2 without registers."""
BuiltIn = Literal["narrow", "resnet18", "resnet34", "resnet50", "resnet101"]


def _known(name: Any) -> Any:
    built_in = get_args(BuiltIn)
    if name in built_in or is_reference(name):
        return name
    if not isinstance(name, str) or not name.startswith(TIMM):
        hint = suggest(str(name), built_in)
        raise ValueError(
            f"should be one of {', '.join(built_in)}, {TIMM}NAME or module:Class.{hint}"
        )
    import timm

    model = name.removeprefix(TIMM)
    known = timm.list_pretrained() if "." in model else timm.list_models()
    if model not in known:
        hint = suggest(name, [TIMM + other for other in known if other[:3] == model[:3]])
        raise ValueError(f"is not a model of timm {timm.__version__}.{hint}")
    return name


def _check_address(weights: str | None) -> str | None:
    address = rf"{HUB}[\w.-]+/[\w.-]+(@[\w./-]+)?"
    if weights and weights.startswith(HUB) and not re.fullmatch(address, weights):
        raise ValueError(f"should be {HUB}OWNER/NAME, or {HUB}OWNER/NAME@REVISION")
    return weights


WeightsSource = Annotated[PathText, AfterValidator(_check_address)]
Backbone = Annotated[BuiltIn | Annotated[str, Field(pattern=f"^{TIMM}|:")], BeforeValidator(_known)]


HEADS = ("deeplab", "linear", "light", "dpt")
Rate = Annotated[v.PositiveCount, Field(le=16384)]
Rates = Annotated[tuple[Rate, ...], Field(max_length=32)]
Dropouts = tuple[v.BelowOne, v.BelowOne, v.BelowOne]
_BY_NARROW, _BY_DEEPLAB = r.only_with("backbone", "narrow"), r.by_heads("deeplab")
_BY_LIGHT = r.by_heads("light")


class Network(Section):
    backbone: Annotated[Backbone, r.BY_WEIGHTS] = "resnet50"
    """The encoder: `narrow` is a small ResNet for CPUs, and the other ResNets are torchvision's."""
    backbone_options: Annotated[v.Options, r.BY_NETWORK, r.only_with_own("backbone")] = Field(
        default_factory=dict
    )
    """Keyword arguments for your own encoder."""
    weights: Annotated[WeightsSource, r.BY_WEIGHTS] = None
    """[Initial weights](pretrained.md#weights) of the encoder. Unset: a tag's, or random."""
    weights_prefix: Annotated[str | None, v.Text, r.BY_WEIGHTS, r.only_with("weights")] = None
    """If a checkpoint holds several encoders, the prefix of the right one's keys."""
    width: Annotated[v.PositiveCount, Field(le=1024), r.BY_NETWORK, _BY_NARROW] = 16
    """Channels of the `narrow` encoder's first stage; they double at each stage."""
    unet: Annotated[v.Switch, r.BY_NETWORK, _BY_NARROW] = False
    """Give the `narrow` encoder a fourth stage, and a U-Net's upsampling path to stride 4."""
    channels: Annotated[v.Channels, r.BY_NETWORK, r.by_heads("deeplab", "light", "dpt")] = 256
    """Channels of the `deeplab`, `light` and `dpt` heads."""
    low_channels: Annotated[v.Channels, r.BY_NETWORK, _BY_DEEPLAB] = 48
    """Channels of the `deeplab` head's low-level input."""
    rates: Annotated[Rates, r.BY_NETWORK, _BY_DEEPLAB] = (6, 12, 18)
    """ASPP's dilation rates."""
    dropout: Annotated[Dropouts, r.BY_NETWORK, _BY_DEEPLAB] = (0.1, 0.5, 0.1)
    """Dropout after ASPP and after each of the decoder's two convolutions."""

    @model_validator(mode="before")
    @classmethod
    def _weights_of_a_tag(cls, given: Any) -> Any:
        tagged = isinstance(given, dict) and re.match(rf"{TIMM}.*\.", str(given.get("backbone")))
        return {"weights": "imagenet"} | given if tagged else given


class Model(Network):
    head: Annotated[str, v.Text, one_of_or_own(HEADS)] = "deeplab"
    """The [decoder](method.md#networks), which turns feature maps into logits."""
    head_options: Annotated[v.Options, r.only_with_own("head")] = Field(default_factory=dict)
    """Keyword arguments for your own head."""
    maps: Annotated[v.PositiveCount, Field(le=4), _BY_LIGHT] = 1
    """The `light` head reads this many of the encoder's deepest maps, or all if there are fewer."""
    map_dropout: Annotated[v.BelowOne, _BY_LIGHT] = 0.0
    """The share of those maps' channels that the `light` head drops, in every training pass."""
    embedding: v.Channels = 128
    """Size of the embeddings in the contrastive loss: the outputs of the Proj head."""
    frozen: v.Switch = False
    """[Freeze](pretrained.md#freezing) the encoder's weights and BatchNorm statistics."""

    @property
    def maps_read(self) -> tuple[int, ...] | None:
        """Which of the encoder's maps the head reads. `None`: all of them."""
        deepest = tuple(range(-self.maps, 0))
        return {"deeplab": (0, -1), "linear": (-1,), "light": deepest}.get(self.head)


class Eln(Network):
    backbone: Annotated[Backbone, r.BY_WEIGHTS] = "resnet34"
    """The encoder of ELN and s-ECN."""
    dropout: Annotated[Dropouts, r.BY_NETWORK] = (0.5, 0.5, 0.1)
    """Dropout after ASPP and after each of the decoder's two convolutions."""
    aux_decoders: Annotated[v.Count, Field(le=64)] = 2
    """K, the number of auxiliary decoders. They take the first K of `eln.alphas`."""
    alphas: Annotated[tuple[v.Positive, ...], v.one_or_many] = (20.0, 50.0, 100.0)
    """Decoder k learns from an image only while its loss exceeds alpha_k times the main one's."""
    alpha_scale: v.Positive = 1.0
    """Multiplies every alpha."""
    cutoff: Annotated[v.Positive, Field(lt=1), r.by_filters("eln")] = 0.5
    """ELN keeps pixels whose output is above this. The paper's 0.5 [is strict](method.md#filters)."""  # noqa: E501
    slices: Annotated[v.Switch, r.only_with("aux_decoders")] = False
    """Train ELN on one decoder's predictions at a time: less memory, BatchNorm per decoder."""

    @property
    def active_alphas(self) -> tuple[float, ...]:
        return tuple(alpha * self.alpha_scale for alpha in self.alphas[: self.aux_decoders])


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
        "augment.rescale": augment.rescale != (1, 1),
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
