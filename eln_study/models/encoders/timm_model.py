"""Any convolutional network or vision transformer of timm, as an encoder."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eln_study.config.backbones import TIMM
from eln_study.errors import InputError, headline
from eln_study.models.encoders.base import Encoder

_LOW_STRIDE = 4
_IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}
# No model says which options it takes: transformers take the first, most others the second.
_OPTIONS: tuple[dict[str, Any], ...] = ({"dynamic_img_size": True}, {"output_stride": 16})
_PROBE = (72, 104)


class TimmEncoder(Encoder):
    """A pyramid's maps from stride 4 on, or a plain transformer's after each quarter of its depth.

    `model` has timm's parameter names.
    """

    scale: Tensor
    shift: Tensor

    def __init__(self, backbone: str, inputs: int) -> None:
        super().__init__(channels=())  # known after the probe
        # Stored weights are named `timm.model.*`.
        self.timm = nn.ModuleDict({"model": _create(backbone.removeprefix(TIMM), inputs)})
        self.patch = getattr(getattr(self.model, "patch_embed", None), "patch_size", (1, 1))
        # Batches come with ImageNet's normalisation, and some weights were trained with another.
        own = {
            key: torch.tensor(self.model.pretrained_cfg.get(key, values))
            for key, values in _IMAGENET.items()
        }
        scale, shift = torch.ones(inputs, 1, 1), torch.zeros(inputs, 1, 1)
        scale[:3, 0, 0] = torch.tensor(_IMAGENET["std"]) / own["std"]
        shift[:3, 0, 0] = (torch.tensor(_IMAGENET["mean"]) - own["mean"]) / own["std"]
        self.register_buffer("scale", scale, persistent=False)
        self.register_buffer("shift", shift, persistent=False)

        shapes = self._probe(backbone, inputs)
        if shapes[0][2:] == shapes[-1][2:]:
            self.levels = sorted({max(0, len(shapes) * part // 4 - 1) for part in (1, 2, 3, 4)})
        else:
            fine = [i for i, shape in enumerate(shapes) if shape[2] >= _PROBE[0] // _LOW_STRIDE]
            self.levels = list(range(max(fine, default=0), len(shapes)))
        self.channels = tuple(shapes[level][1] for level in self.levels)

    @property
    def model(self) -> Any:
        return self.timm["model"]

    def forward(self, images: Tensor) -> list[Tensor]:
        return self._maps(images, self.levels)

    def set_recompute(self, recompute: bool) -> None:
        """Not with BatchNorm, whose statistics would count timm's second forward pass."""
        if recompute and not any(isinstance(m, nn.BatchNorm2d) for m in self.model.modules()):
            with suppress(AssertionError):  # how timm says that a model does not offer it
                self.model.set_grad_checkpointing()

    def _maps(self, images: Tensor, levels: list[int] | None) -> list[Tensor]:
        x = images * self.scale + self.shift
        # Whole patches by stretching: padding would shift the maps against the image.
        sides = zip(x.shape[-2:], self.patch, strict=True)
        size = tuple(-(-side // patch) * patch for side, patch in sides)
        if size != x.shape[-2:]:
            x = F.interpolate(x, size, mode="bilinear")
        return list(self.model.forward_intermediates(x, levels, norm=True, intermediates_only=True))

    def _probe(self, backbone: str, inputs: int) -> list[torch.Size]:
        try:
            with torch.no_grad():
                self.eval()
                shapes = [x.shape for x in self._maps(torch.zeros(1, inputs, *_PROBE), None)]
                self.train()
            if len(shapes) < 2 or any(len(shape) != 4 for shape in shapes):
                raise ValueError("it has no two maps")
        except Exception as error:  # a model that is tied to one size can raise nearly anything
            cause = headline(error)
            raise InputError(
                f"{backbone} gives no feature maps for images of any size ({cause}). Choose "
                "another, such as timm/convnext_tiny or timm/vit_small_patch14_dinov2.",
                "model.backbone",
                "eln.backbone",
            ) from None
        return shapes


def _create(name: str, inputs: int) -> Any:
    import timm

    for options in _OPTIONS:
        with suppress(TypeError, ValueError, AssertionError):
            return timm.create_model(name, num_classes=0, in_chans=inputs, **options)
    return timm.create_model(name, num_classes=0, in_chans=inputs)
