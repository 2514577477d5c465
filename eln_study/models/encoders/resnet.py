"""torchvision's ResNets, under torchvision's parameter names."""

from torch import Tensor, nn

from eln_study.models.encoders.base import Encoder

_MULTI_GRID = (2, 4, 8)


class ResNet(Encoder):
    """Maps at strides 4, 8, 16 and 16. With `dilate`, the last stage has the rates 2, 4, 8."""

    def __init__(self, name: str, inputs: int, *, dilate: bool) -> None:
        from torchvision.models import get_model  # takes as long as importing torch

        resnet = get_model(name, weights=None)
        super().__init__([resnet.fc.in_features // part for part in (8, 4, 2, 1)])
        _keep_resolution(resnet.layer4, dilate)
        self.conv1 = nn.Conv2d(inputs, 64, 7, stride=2, padding=3, bias=False)
        self.bn1, self.pool = resnet.bn1, resnet.maxpool
        self.layer1, self.layer2 = resnet.layer1, resnet.layer2
        self.layer3, self.layer4 = resnet.layer3, resnet.layer4

    def forward(self, images: Tensor) -> list[Tensor]:
        x = self.pool(self.bn1(self.conv1(images)).relu_())
        maps = []
        for stage in (self.layer1, self.layer2, self.layer3, self.layer4):
            x = self.run_blocks(stage, x)
            maps.append(x)
        return maps


def _keep_resolution(stage: nn.Sequential, dilate: bool) -> None:
    # torchvision refuses to construct ResNet-18/34 with dilation, so the built layers are changed.
    for block, rate in zip(stage, _MULTI_GRID, strict=False):
        for conv in block.modules():
            if isinstance(conv, nn.Conv2d):
                conv.stride = (1, 1)
                if dilate and conv.kernel_size == (3, 3):
                    conv.dilation = conv.padding = (rate, rate)
