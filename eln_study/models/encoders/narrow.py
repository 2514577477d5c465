"""A small ResNet for CPUs, which can also be a U-Net."""

from torch import Tensor, nn

from eln_study.models.encoders.base import Encoder
from eln_study.models.layers import HalvingConv, conv1x1, conv3x3, with_norm_and_relu
from eln_study.models.resizing import resize


class Narrow(Encoder):
    """Maps at strides 2, 4 and 8. The U-Net goes down to 16, and gives those at 2 and 4."""

    def __init__(self, inputs: int, width: int, *, unet: bool) -> None:
        super().__init__([width, 2 * width] if unet else [width, 2 * width, 4 * width])
        self.conv1, self.bn1 = conv3x3(inputs, width, stride=2), nn.BatchNorm2d(width)
        self.layer1 = nn.Sequential(Block(width, width))
        self.layer2 = nn.Sequential(Block(width, 2 * width))
        self.layer3 = nn.Sequential(Block(2 * width, 4 * width))
        self.unet = unet
        if unet:
            self.layer4 = nn.Sequential(Block(4 * width, 8 * width))
            self.rises = nn.ModuleList([Up(8 * width, 4 * width), Up(4 * width, 2 * width)])

    def forward(self, images: Tensor) -> list[Tensor]:
        first = self.run_blocks(self.layer1, self.bn1(self.conv1(images)).relu_())
        second = self.run_blocks(self.layer2, first)
        third = self.run_blocks(self.layer3, second)
        if not self.unet:
            return [first, second, third]
        to_third, to_second = self.rises
        return [first, to_second(to_third(self.run_blocks(self.layer4, third), third), second)]


class Block(nn.Module):
    """ResNet's basic block. It halves the map where it widens."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        widens = inputs != outputs
        # Weights are drawn in the order in which layers are made, so the shortcut stays first.
        self.downsample: nn.Module = nn.Identity()
        if widens:
            self.downsample = nn.Sequential(HalvingConv(inputs, outputs), nn.BatchNorm2d(outputs))
        self.conv1, self.bn1 = conv3x3(inputs, outputs, 2 if widens else 1), nn.BatchNorm2d(outputs)
        self.conv2, self.bn2 = conv3x3(outputs, outputs), nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_()))
        return y.add_(self.downsample(x)).relu_()


class Up(nn.Module):
    """One level of a U-Net's way up: coarse features are added to the finer ones, and mixed."""

    def __init__(self, coarse: int, fine: int) -> None:
        super().__init__()
        self.reduce = nn.Sequential(conv1x1(coarse, fine), nn.BatchNorm2d(fine))
        self.mix = with_norm_and_relu(conv3x3(fine, fine))

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        mixed: Tensor = self.mix(fine + resize(self.reduce(coarse), fine.shape[-2:]))
        return mixed
