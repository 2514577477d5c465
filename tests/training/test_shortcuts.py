"""What is written for speed computes what torch's and torchvision's own code does."""

import copy
import re
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import settings_of
from torchvision.models.resnet import BasicBlock
from torchvision.transforms.v2 import functional as TF

from eln_study.data.loading.augment import blur, recolor
from eln_study.methods.filters.paper import Eln, Secn
from eln_study.models.encoders.narrow import Block
from eln_study.models.layers import AtrousConv, HalvingConv
from eln_study.models.resizing import conv_of_enlarged, resize
from eln_study.models.segmenter import Segmenter
from eln_study.paths import PACKAGE
from eln_study.training.optimizer import Optimizer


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


@pytest.mark.parametrize("shape", [(12, 2, 11, 12), (12, 7, 11, 12), (3, 8, 1, 2), (12, 7, 63, 64)])
def test_the_halving_convolution_is_a_strided_one(shape):
    conv = HalvingConv(shape[1], 8).to(memory_format=torch.channels_last)
    x = torch.randn(shape).contiguous(memory_format=torch.channels_last).requires_grad_()
    plain = F.conv2d(x.double(), conv.weight.double(), stride=2)
    assert_same(conv(x), plain.float(), x, conv.weight, rtol=1e-3, atol=1e-2)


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


@pytest.mark.parametrize("size", [(32, 32), (7, 45), (5, 3), (16, 9), (180, 320)])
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
    built = kind(3, settings_of())
    for training in (False, True):
        assert {layer.training for layer in built.train(training).modules()} == {training}


@pytest.mark.parametrize(
    ("name", "kind"),
    [("adamw", torch.optim.AdamW), ("sgd", partial(torch.optim.SGD, momentum=0.8))],
)
def test_the_optimiser_scales_the_encoders_rate_and_resumes(name, kind):
    settings = settings_of(
        {"optim": {"name": name, "momentum": 0.8, "backbone_scale": 0.1, "weight_decay": 0.5}}
    )
    network = Segmenter(settings.model, 3).to(memory_format=torch.channels_last)
    twin, ours = copy.deepcopy(network), Optimizer(network, settings.optim)
    groups = [
        {"params": twin.decoder.parameters()},
        {"params": twin.encoder.parameters(), "lr": 0.003},
    ]
    plain = kind(groups, 0.03, weight_decay=0.5)
    for _ in range(3):
        network(torch.randn(2, 3, 16, 16)).square().mean().backward()
        for one, other in zip(network.parameters(), twin.parameters(), strict=True):
            other.grad = None if one.grad is None else one.grad.clone()
        ours.step(0.03), plain.step()
        stored = {key: value.contiguous() for key, value in ours.state_dict().items()}
        (ours := Optimizer(network, settings.optim)).load_state_dict(stored)
    torch.testing.assert_close(dict(network.named_parameters()), dict(twin.named_parameters()))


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


def test_blur_is_torchvisions_away_from_the_edges():
    images, rng = torch.rand(8, 3, 40, 40), np.random.default_rng(1)
    draws = [(rng.uniform(0.1, 2), rng.uniform() < 0.5) for _ in images]
    expected = [
        TF.gaussian_blur(x, 21, sigma) if on else x
        for x, (sigma, on) in zip(images, draws, strict=True)
    ]
    ours = blur(images, 0.5, np.random.default_rng(1))
    assert 0 < sum(on for _, on in draws) < 8
    inner = np.s_[..., 10:-10, 10:-10]
    torch.testing.assert_close(ours[inner], torch.stack(expected)[inner], rtol=0, atol=1e-3)


def test_the_package_uses_no_private_name_of_torch():
    private = re.compile(
        r"\b(?:torch|nn|F)(?:\.\w+)*\._(?!_|foreach_)|\._(?:modules|parameters|buffers)\b"
    )
    using = {path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text())}
    # torch documents TorchDispatchMode, which counting.py uses, but exports it nowhere else.
    assert using == {"compile.py", "counting.py"}
