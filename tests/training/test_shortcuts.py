"""What is written for speed computes what torch's and torchvision's own code does."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torchvision.models.resnet import BasicBlock
from torchvision.transforms.v2 import functional as TF

from eln_study.data.feeding.colors import recolor
from eln_study.models.layers import AtrousConv, Block, Shortcut
from eln_study.models.resizing import conv_of_enlarged, resize
from eln_study.training.adamw import AdamW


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


@pytest.mark.parametrize("channels", [2, 4, 7, 8])
def test_a_shortcut_is_a_strided_convolution(channels):
    conv = Shortcut(channels, 8).to(memory_format=torch.channels_last)
    x = torch.randn(12, channels, 11, 12).contiguous(memory_format=torch.channels_last)
    plain = F.conv2d(x.double(), conv.weight.double(), stride=2).float()
    assert_same(conv(x), plain, conv.weight, rtol=1e-4, atol=1e-3)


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
def test_resizing(size):
    x = random(2, 3, 16, 9, dtype=torch.float32)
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
