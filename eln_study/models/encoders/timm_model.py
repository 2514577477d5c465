"""Any convolutional network or vision transformer of timm, as an encoder."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eln_study.config.network_settings import PLAIN_DINOV2, TIMM
from eln_study.errors import InputError, headline
from eln_study.models.encoders.base import Encoder
from eln_study.models.hub import normalization

_LOW_STRIDE = 4
_IMAGENET = ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
# No model says which options it takes: transformers take the first, most others the second.
_OPTIONS: tuple[dict[str, Any], ...] = ({"dynamic_img_size": True}, {"output_stride": 16})
_PROBE, _COARSEST = (72, 104), (32, 32)


class _Way(NamedTuple):
    """How a model has to be called."""

    multiples: tuple[int, int]
    """Of which the sides of its input have to be."""
    norm: bool = True
    """It can apply its final norm to the maps."""
    only_size: tuple[int, int] | None = None

    def size_for(self, size: Sequence[int]) -> tuple[int, ...]:
        sides = zip(size, self.multiples, strict=True)
        return self.only_size or tuple(math.ceil(side / unit) * unit for side, unit in sides)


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
        self.register_buffer("scale", torch.ones(inputs, 1, 1))
        self.register_buffer("shift", torch.zeros(inputs, 1, 1))
        self.normalize_for(backbone)
        self.is_dinov2 = "dinov2" in backbone
        if PLAIN_DINOV2 in backbone:
            # timm always antialiases, and has no option for it.
            self.model._pos_embed = self._add_positions
            self.register_buffer("plain_positions", torch.tensor(True))
        self.register_load_state_dict_pre_hook(_as_trained)
        self._caching = [m for m in self.model.modules() if hasattr(m, "attention_bias_cache")]

        shapes = self._probe(backbone, inputs)
        if shapes[0][2:] == shapes[-1][2:]:
            self.levels = sorted({max(0, len(shapes) * part // 4 - 1) for part in (1, 2, 3, 4)})
        else:
            rows = self.way.size_for(_PROBE)[0] // _LOW_STRIDE
            fine = [i for i, shape in enumerate(shapes) if shape[2] >= rows]
            self.levels = list(range(max(fine, default=0), len(shapes)))
        self.channels = tuple(shapes[level][1] for level in self.levels)

    @property
    def model(self) -> Any:
        return self.timm["model"]

    def forward(self, images: Tensor) -> list[Tensor]:
        for layer in self._caching:  # in eval mode TinyViT would miss a teacher's updates
            layer.attention_bias_cache.clear()
        return self._maps(images, self.levels)

    def normalize_for(self, backbone: str, weights: str = "") -> None:
        """Batches come with ImageNet's normalisation, and some weights expect another."""
        (mean, std), given = torch.tensor(normalization(backbone, weights)), torch.tensor(_IMAGENET)
        self.scale[:3, 0, 0], self.shift[:3, 0, 0] = given[1] / std, (given[0] - mean) / std

    def make_room_for(self, table: Tensor) -> None:
        """DINOv2's position table keeps the size of its training, so that it is resized once."""
        self.model.pos_embed.data = self.model.pos_embed.new_empty(table.shape)
        self.model.patch_embed.grid_size = (math.isqrt(table.shape[1]),) * 2

    def set_recompute(self, recompute: bool) -> None:
        """Not with BatchNorm, whose statistics would count timm's second forward pass."""
        if recompute and not any(isinstance(m, nn.BatchNorm2d) for m in self.model.modules()):
            with suppress(AssertionError):  # how timm says that a model does not offer it
                self.model.set_grad_checkpointing()

    def _maps(self, images: Tensor, levels: list[int] | None) -> list[Tensor]:
        x = images * self.scale + self.shift
        # By stretching: padding would shift the maps against the image.
        size = self.way.size_for(x.shape[-2:])
        if size != x.shape[-2:]:
            x = F.interpolate(x, size, mode="bilinear")
        options = {"indices": levels, "norm": self.way.norm, "intermediates_only": True}
        return list(self.model.forward_intermediates(x, **options))

    def _add_positions(self, patches: Tensor) -> Tensor:
        """Patches (B, h, w, C) to tokens. DINOv2 resizes its table without antialiasing."""
        from timm.layers import resample_abs_pos_embed

        table = resample_abs_pos_embed(self.model.pos_embed, patches.shape[1:3], antialias=False)
        first = self.model.cls_token.expand(patches.shape[0], -1, -1)
        tokens: Tensor = torch.cat([first, patches.flatten(1, 2)], dim=1) + table
        return tokens

    def _probe(self, backbone: str, inputs: int) -> list[torch.Size]:
        """Find a way to call the model, and return the shapes of its maps."""
        patch = getattr(getattr(self.model, "patch_embed", None), "patch_size", (1, 1))
        ways = [_Way(patch), _Way(_COARSEST), _Way(_COARSEST, norm=False)]
        if "hiera" in backbone:  # the plain Hiera takes only the size that it was trained at
            ways.append(_Way(_COARSEST, False, self.model.pretrained_cfg["input_size"][1:]))
        errors = []
        for way in ways:
            self.way = way
            try:
                with torch.no_grad():
                    maps = self.eval()._maps(torch.zeros(1, inputs, *_PROBE), None)
                if len(maps) < 2 or any(one.ndim != 4 for one in maps):
                    raise ValueError("it has no two maps")
            except Exception as error:  # a model that is tied to one size can raise nearly anything
                errors.append(error)
            else:
                self.train()
                return [one.shape for one in maps]
        raise InputError(
            f"{backbone} gives no feature maps for images of any size ({headline(errors[0])}). "
            "Choose another, such as timm/convnext_tiny or timm/vit_small_patch14_dinov2.",
            "model.backbone",
            "eln.backbone",
        )


def _as_trained(encoder: TimmEncoder, state: dict[str, Tensor], at: str, *_: Any) -> None:
    """Releases up to 0.2.0 stored none of the buffers, and left the positions to timm."""
    state.setdefault(f"{at}scale", encoder.scale)
    state.setdefault(f"{at}shift", encoder.shift)
    is_plain = hasattr(encoder, "plain_positions")
    if is_plain and not state.setdefault(f"{at}plain_positions", torch.tensor(False)):
        vars(encoder.model).pop("_pos_embed", None)
    if encoder.is_dinov2:
        encoder.make_room_for(state[f"{at}timm.model.pos_embed"])


def _create(name: str, inputs: int) -> Any:
    import timm

    for options in _OPTIONS:
        with suppress(TypeError, ValueError, AssertionError):
            return timm.create_model(name, num_classes=0, in_chans=inputs, **options)
    return timm.create_model(name, num_classes=0, in_chans=inputs)
