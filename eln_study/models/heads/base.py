"""The class that every head extends."""

from collections.abc import Sequence

from torch import Tensor, nn


class Head(nn.Module):
    """An encoder's feature maps to logits. Subclass this and write `forward`.

    It is built as `MyHead(channels, classes, **head_options)`, with the channels of each map. The
    auxiliary decoders are further instances of it.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        """The channels of the features that `forward` returns."""

    def forward(self, maps: list[Tensor], size: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Logits (B, classes, h, w) and the features behind them (B, width, h, w), at any size.

        `size` is the images'. The caller enlarges the logits to it, and losses read the features.
        """
        raise NotImplementedError(f"{type(self).__name__} has no forward method")
