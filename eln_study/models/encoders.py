"""Encoders, which return low-level and high-level features."""

from __future__ import annotations

from contextlib import nullcontext
from typing import NamedTuple

from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from eln_study.config.backbones import TIMM
from eln_study.config.settings import Network
from eln_study.models.buffers import buffers_kept
from eln_study.models.layers import Block, Conv, Norm, Unit, relu
from eln_study.models.resizing import resize
from eln_study.models.timm_encoder import TimmEncoder

_MULTI_GRID = (2, 4, 8)


class Features(NamedTuple):
    low: Tensor
    high: Tensor

    def detach(self) -> Features:
        return Features(self.low.detach(), self.high.detach())


class Encoder(nn.Module):
    """A ResNet at output stride 16, the narrow one at 8 (as a U-Net at 4), or a model of timm.

    A torchvision ResNet keeps its parameters' names. Its last stage has stride 1, and with
    `dilate` the rates 2, 4, 8.
    """

    def __init__(self, network: Network, inputs: int = 3, *, dilate: bool = True) -> None:
        super().__init__()
        self.recompute = False
        self.timm: TimmEncoder | None = None
        self.rises = nn.ModuleList()
        if network.backbone.startswith(TIMM):
            self.timm = TimmEncoder(network.backbone, inputs)
            self.low_channels, self.high_channels = self.timm.low_channels, self.timm.high_channels
            return
        if network.backbone == "narrow":
            width = network.width
            self.conv1: nn.Conv2d = Conv(inputs, width, 3, stride=2)
            self.bn1: nn.Module = Norm(width)
            self.pool: nn.Module = nn.Identity()
            stages = [_stage(width, width), _stage(width, 2 * width), _stage(2 * width, 4 * width)]
            self.low_channels, self.high_channels = width, 4 * width
            if network.unet:
                stages.append(_stage(4 * width, 8 * width))
                self.rises.extend([Rise(8 * width, 4 * width), Rise(4 * width, 2 * width)])
                self.high_channels = 2 * width
        else:
            from torchvision.models import get_model  # takes as long as importing torch

            resnet = get_model(network.backbone, weights=None)
            _keep_resolution(resnet.layer4, dilate)
            self.conv1 = nn.Conv2d(inputs, 64, 7, stride=2, padding=3, bias=False)
            self.bn1, self.pool = resnet.bn1, resnet.maxpool
            stages = [resnet.layer1, resnet.layer2, resnet.layer3, resnet.layer4]
            self.high_channels = int(resnet.fc.in_features)
            self.low_channels = self.high_channels // 8
        self.stages = stages
        for number, stage in enumerate(stages, start=1):
            self.add_module(f"layer{number}", stage)

    def set_recompute(self, recompute: bool) -> None:
        """Activation checkpointing: less memory, more time, the same result."""
        self.recompute = recompute
        if self.timm is not None:
            self.timm.set_recompute(recompute)

    def forward(self, images: Tensor) -> Features:
        if self.timm is not None:
            return Features(*self.timm(images))
        x = self.pool(relu(self.bn1(self.conv1(images))))
        low = x = self._run(self.stages[0], x)
        skips = []
        for stage in self.stages[1:]:
            skips += [x] if self.rises else []
            x = self._run(stage, x)
        for rise in self.rises:
            x = rise(x, skips.pop())
        return Features(low, x)

    def _run(self, stage: nn.Sequential, x: Tensor) -> Tensor:
        for block in stage:
            x = _recomputed(block, x) if self.recompute and x.requires_grad else block(x)
        return x


class Rise(nn.Module):
    """One level of a U-Net's way up: coarse features are added to the finer ones, and mixed."""

    def __init__(self, coarse: int, fine: int) -> None:
        super().__init__()
        self.reduce = nn.Sequential(Conv(coarse, fine, 1), Norm(fine))
        self.mix = Unit(Conv(fine, fine, 3))

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        enlarged = resize(self.reduce(coarse), fine.shape[-2:])
        mixed: Tensor = self.mix(fine + enlarged)
        return mixed


def _stage(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(Block(inputs, outputs))


def _keep_resolution(stage: nn.Sequential, dilate: bool) -> None:
    # torchvision refuses to construct ResNet-18/34 with dilation, so the built layers are changed.
    for block, rate in zip(stage, _MULTI_GRID, strict=False):
        for conv in block.modules():
            if isinstance(conv, nn.Conv2d):
                conv.stride = (1, 1)
                if dilate and conv.kernel_size == (3, 3):
                    conv.dilation = conv.padding = (rate, rate)


def _recomputed(block: nn.Module, x: Tensor) -> Tensor:
    # The second forward pass must not count toward BatchNorm's running statistics.
    result: Tensor = checkpoint(
        block, x, use_reentrant=False, context_fn=lambda: (nullcontext(), buffers_kept(block))
    )
    return result
