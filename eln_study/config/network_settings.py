"""The settings under `model` and `eln`: the main network, and ELN with its auxiliary decoders."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from eln_study.config import readers as r
from eln_study.config import values as v
from eln_study.config.backbones import Backbone, WeightsSource
from eln_study.config.references import one_of_or_own
from eln_study.config.values import Section

HEADS = ("deeplab", "linear", "light", "dpt")
Rate = Annotated[v.PositiveCount, Field(le=16384)]
Dropouts = tuple[v.BelowOne, v.BelowOne, v.BelowOne]
_BY_NARROW, _BY_DEEPLAB = r.only_with("backbone", "narrow"), r.by_heads("deeplab")


class Network(Section):
    backbone: Annotated[Backbone, r.BY_WEIGHTS] = "resnet50"
    """The encoder: `narrow` is a small ResNet for CPUs, and the other ResNets are torchvision's."""
    backbone_options: Annotated[v.Options, r.BY_NETWORK, r.only_with_own("backbone")] = Field(
        default_factory=dict
    )
    """Keyword arguments for your own encoder."""
    weights: Annotated[WeightsSource, r.BY_WEIGHTS] = None
    """[Initial weights](pretrained.md#weights) of the encoder. Unset: random."""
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
    rates: Annotated[tuple[Rate, ...], Field(max_length=32), r.BY_NETWORK, _BY_DEEPLAB] = (
        6,
        12,
        18,
    )
    """ASPP's dilation rates."""
    dropout: Annotated[Dropouts, r.BY_NETWORK, _BY_DEEPLAB] = (0.1, 0.5, 0.1)
    """Dropout after ASPP and after each of the decoder's two convolutions."""


class Model(Network):
    head: Annotated[str, v.Text, one_of_or_own(HEADS)] = "deeplab"
    """The [decoder](method.md#networks), which turns feature maps into logits."""
    head_options: Annotated[v.Options, r.only_with_own("head")] = Field(default_factory=dict)
    """Keyword arguments for your own head."""
    embedding: v.Channels = 128
    """Size of the embeddings in the contrastive loss: the outputs of the Proj head."""
    frozen: v.Switch = False
    """[Freeze](pretrained.md#freezing) the encoder's weights and BatchNorm statistics."""

    @property
    def maps_read(self) -> tuple[int, ...] | None:
        """Which of the encoder's maps the head reads. `None`: all of them."""
        return {"deeplab": (0, -1), "linear": (-1,), "light": (-1,)}.get(self.head)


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
