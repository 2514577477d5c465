"""The layers that encoders and heads share, and a cache for their constants."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def conv3x3(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)


def conv1x1(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 1, bias=False)


def with_norm_and_relu(conv: nn.Conv2d, dropout: float = 0.0) -> nn.Sequential:
    layers = nn.Sequential(conv, nn.BatchNorm2d(conv.out_channels), nn.ReLU(inplace=True))
    return layers.append(nn.Dropout(dropout)) if dropout else layers


class HalvingConv(nn.Conv2d):
    """A 1x1 convolution of stride 2.

    It drops the pixels itself: with fewer than 8 channels, oneDNN's strided backward pass writes
    past its buffer on AVX2.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x[:, :, ::2, ::2])


class AtrousConv(nn.Conv2d):
    """A dilated 3x3 convolution that skips the taps which could only ever see padding."""

    def __init__(self, inputs: int, outputs: int, rate: int) -> None:
        super().__init__(inputs, outputs, 3, padding=rate, dilation=rate, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        rate = self.dilation[0]
        down, across = (int(side > rate) for side in x.shape[-2:])  # 1 if the outer taps see x
        if down and across:
            return super().forward(x)
        weight = self.weight[:, :, 1 - down : 2 + down, 1 - across : 2 + across]
        padding = (rate * down, rate * across)
        return F.conv2d(x, weight, padding=padding, dilation=[side or 1 for side in padding])


P = ParamSpec("P")


def constant(make: Callable[P, Tensor]) -> Callable[P, Tensor]:
    # What is made in inference mode could not be used in training later.
    known: Callable[..., Tensor] = functools.lru_cache(256)(torch.inference_mode(False)(make))

    @functools.wraps(make)
    def get(*given: P.args, **named: P.kwargs) -> Tensor:
        return (make if torch.compiler.is_compiling() else known)(*given, **named)

    return get
