"""What is written for speed computes what torch's and torchvision's own code does."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import settings_of
from torch.utils.flop_counter import FlopCounterMode
from torchvision.models.resnet import BasicBlock
from torchvision.transforms.v2 import functional as TF

from eln_study.data.loading.colors import recolor
from eln_study.models.aspp import Aspp
from eln_study.models.layers import AtrousConv, Block, Conv
from eln_study.models.resizing import conv_of_enlarged, resize
from eln_study.training.adamw import AdamW
from eln_study.training.filters import Eln, Secn


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def random(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, requires_grad=True)


def assert_same(ours, plain, *inputs, **tolerance):
    torch.testing.assert_close(ours, plain, **tolerance)
    pull = torch.randn_like(plain)
    gradients = (torch.autograd.grad(y, inputs, pull) for y in (ours, plain))
    torch.testing.assert_close(*gradients, **tolerance)


@pytest.mark.parametrize("rate", [2, 4])
@pytest.mark.parametrize("size", [(4, 4), (3, 5), (4, 5), (9, 3), (5, 5)])
def test_atrous_convolution(size, rate):
    conv, x = AtrousConv(3, 2, rate).double(), random(2, 3, *size)
    assert_same(conv(x), F.conv2d(x, conv.weight, padding=rate, dilation=rate), x, conv.weight)


@pytest.mark.parametrize(("side", "stride"), [(1, 1), (1, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("shape", [(12, 2, 11, 12), (12, 7, 11, 12), (3, 8, 1, 2), (12, 7, 63, 64)])
def test_a_convolution_of_a_small_or_a_large_map(shape, side, stride):
    conv = Conv(shape[1], 8, side, stride, bias=True).to(memory_format=torch.channels_last)
    x = torch.randn(shape).contiguous(memory_format=torch.channels_last).requires_grad_()
    plain = F.conv2d(x.double(), conv.weight.double(), conv.bias.double(), stride, side // 2)
    assert_same(conv(x), plain.float(), x, conv.weight, conv.bias, rtol=1e-3, atol=1e-2)


def test_a_small_convolution_is_counted():
    with FlopCounterMode(display=False) as counter:
        Conv(2, 5, 3)(torch.ones(1, 2, 4, 4))
    assert counter.get_total_flops() == 2 * (2 * 9) * (5 * 16)


@pytest.mark.parametrize("rates", [[1, 2, 3], [2, 6], []])
@pytest.mark.parametrize("size", [(4, 4), (2, 5), (5, 3), (1, 1)])
def test_the_branches_of_aspp_give_together_what_they_give_apart(size, rates):
    network = settings_of({}).model.model_copy(update={"rates": rates})
    ours = Aspp(5, network).double()
    for parameter in ours.parameters():
        torch.nn.init.normal_(parameter)
    plain, x = copy.deepcopy(ours), random(3, 5, *size)
    for training in (True, True, False):
        outputs = ours.train(training).together(x), plain.train(training).apart(x)
        torch.testing.assert_close(*outputs)
        torch.testing.assert_close(ours.state_dict(), plain.state_dict())
        pull = torch.randn_like(outputs[0])
        gradients = (
            torch.autograd.grad(
                y, [x, *aspp.branches.parameters(), *aspp.pooled.parameters()], pull
            )
            for y, aspp in zip(outputs, (ours, plain), strict=True)
        )
        torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("outputs", [4, 8])
def test_a_block_is_torchvisions(outputs):
    ours, shortcut = Block(4, outputs).double(), None
    if outputs > 4:
        shortcut = torch.nn.Sequential(
            torch.nn.Conv2d(4, 8, 1, 2, bias=False), torch.nn.BatchNorm2d(8)
        )
    plain, x = BasicBlock(4, outputs, outputs // 4, shortcut).double(), random(3, 4, 7, 6)
    plain.load_state_dict(ours.state_dict())
    assert_same(ours(x), plain(x), x)
    assert_same(ours.eval()(x), plain.eval()(x), x)


@pytest.mark.parametrize("size", [(32, 32), (7, 45), (5, 3), (16, 9), (130, 20)])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_resizing(size, layout):
    x = random(2, 3, 16, 9, dtype=torch.float32).contiguous(memory_format=layout)
    assert_same(resize(x, size), F.interpolate(x, size, mode="bilinear"), x, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("size", [(16, 12), (15, 13), (8, 6), (4, 3)])
def test_a_convolution_of_an_enlarged_map(size):
    coarse, fine, weight = random(2, 24, 4, 3), random(2, 3, *size), random(5, 27, 3, 3)
    joined = torch.cat([F.interpolate(coarse, size, mode="bilinear"), fine], dim=1)
    plain = F.conv2d(joined, weight, padding=1)
    assert_same(conv_of_enlarged(coarse, fine, weight), plain, coarse, fine, weight)


def test_what_inference_mode_made_first_can_be_trained_with():
    with torch.inference_mode():
        resize(torch.ones(1, 1, 3, 3), (11, 11))
    x = torch.ones(1, 1, 3, 3, requires_grad=True)
    resize(x, (11, 11)).sum().backward()
    assert x.grad.sum().item() == pytest.approx(121)


class Extended(Eln):
    def __init__(self, classes, settings):
        super().__init__(classes, settings)
        self.added = torch.nn.Dropout()


@pytest.mark.parametrize("kind", [Eln, Secn, Extended])
def test_every_layer_of_a_filter_switches_its_mode(kind):
    chooser = kind(3, settings_of())
    for training in (False, True):
        assert {layer.training for layer in chooser.train(training).modules()} == {training}


def test_adamw_is_torchs():
    conv = torch.nn.Conv2d(3, 4, 3).to(memory_format=torch.channels_last)
    twin = copy.deepcopy(conv)
    ours = AdamW({conv.weight: 1.0, conv.bias: 0.1}, weight_decay=0.5)
    groups = [{"params": twin.weight}, {"params": twin.bias, "lr": 0.003}]
    plain = torch.optim.AdamW(groups, 0.03, weight_decay=0.5)
    for step in range(6):
        x = torch.randn(2, 3, 5, 5)
        for network in (conv, twin):
            network(x).square().sum().backward()
            network.bias.grad = network.bias.grad if step % 2 else None
        ours.step(0.03), plain.step(), plain.zero_grad()
    torch.testing.assert_close(conv.state_dict(), twin.state_dict())
    torch.testing.assert_close(ours.state[conv.bias], plain.state[twin.bias])


@pytest.mark.parametrize("jitter", [(0.4, 0.4, 0.4, 0.1), (0, 0, 0, 0.5), (1, 1, 1, 0)])
def test_colour_jitter_is_torchvisions(jitter):
    images = torch.randint(0, 6, (24, 3, 9, 7)) / 5  # with ties, black, white and grey
    rng, expected = np.random.default_rng(1), []
    kinds = (TF.adjust_brightness, TF.adjust_contrast, TF.adjust_saturation, TF.adjust_hue)
    for image in images:
        amounts = rng.uniform(-1, 1, 4) * jitter + (1, 1, 1, 0)
        for kind in rng.permutation(4):
            image = kinds[kind](image, amounts[kind])
        expected.append(TF.rgb_to_grayscale(image, 3) if rng.uniform() < 0.3 else image)
    ours = recolor(images, jitter, 0.3, np.random.default_rng(1))
    torch.testing.assert_close(ours, torch.stack(expected), rtol=0, atol=1e-5)


def test_a_small_training_imports_neither_torchvision_nor_the_compiler():
    script = (
        "import sys; from support import trainer_of;"
        "trainer_of({'steps': {'pretrain': 1, 'eln': 1, 'semi': 1}}).fit();"
        "print(*sorted({'torchvision', 'torch._dynamo'} & set(sys.modules)))"
    )
    tests = __file__.rpartition("/training/")[0]
    ran = subprocess.run([sys.executable, "-c", script], cwd=tests, capture_output=True, check=True)
    assert ran.stdout.strip() == b""
