"""The class that every encoder extends."""

from collections.abc import Sequence
from contextlib import nullcontext

from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from eln_study.models.side_effects import BuffersKept


class Encoder(nn.Module):
    """Images to feature maps. Subclass this and write `forward`.

    It is built as `MyEncoder(inputs, **backbone_options)`, where `inputs` is 3 for images.
    """

    def __init__(self, channels: Sequence[int]) -> None:
        super().__init__()
        self.channels = tuple(channels)
        """Of each map that `forward` returns."""
        self.recompute = False

    def forward(self, images: Tensor) -> list[Tensor]:
        """(B, inputs, H, W) to maps (B, channels, h, w), from the earliest to the deepest."""
        raise NotImplementedError(f"{type(self).__name__} has no forward method")

    def image_size(self, images: Tensor) -> Sequence[int]:
        """The size that heads are told. It differs only where maps come from the feature cache."""
        return images.shape[-2:]

    def set_recompute(self, recompute: bool) -> None:
        self.recompute = recompute

    def run_blocks(self, blocks: nn.Sequential, x: Tensor) -> Tensor:
        """`blocks(x)`, with activation checkpointing if `runtime.recompute` asks for it."""
        for block in blocks:
            x = _recomputed(block, x) if self.recompute and x.requires_grad else block(x)
        return x


def _recomputed(block: nn.Module, x: Tensor) -> Tensor:
    # The second forward pass must not count toward BatchNorm's running statistics.
    result: Tensor = checkpoint(
        block, x, use_reentrant=False, context_fn=lambda: (nullcontext(), BuffersKept(block))
    )
    return result
