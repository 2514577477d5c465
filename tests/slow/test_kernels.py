"""The C++ convolutions against torch's in float64. A process can load one build of them."""

import random
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F

from eln_study.models import kernels

pytestmark = pytest.mark.slow
CHANNELS = (1, 3, 4, 7, 8, 9, 16, 17, 32, 33, 50)


@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_all_three_passes_at_each_width_of_vector(lanes):
    assert subprocess.check_output([sys.executable, __file__, f"-DLANES={lanes}"]) == b"equal\n"


def compare(rng):
    side, stride, rate = rng.choice((1, 3)), rng.choice((1, 1, 2)), rng.choice((1, 1, 2, 6))
    inputs, outputs = rng.choices(CHANNELS, k=2)
    size = rng.randint(1, 13), rng.randint(1, 13)
    if rng.random() < 0.25:  # what goes by Winograd's tiles
        side, stride, rate, size = 3, 1, 1, (size[0] + 7, size[1] + 7)
        inputs, outputs = rng.choices((16, 24, 32, 48, 64), k=2)
    x = torch.randn(rng.randint(1, 3), inputs, *size)
    weight = torch.randn(outputs, inputs, side, side)
    given = [tensor.requires_grad_() for tensor in (x, weight, torch.randn(len(weight)))]
    ours = kernels.conv(*given, stride, rate)
    plain = F.conv2d(*(t.double() for t in given), stride, side // 2 * rate, rate).float()
    pull = torch.randn_like(plain)
    results = ((y, *torch.autograd.grad(y, given, pull)) for y in (ours, plain))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-3)


if __name__ == "__main__":
    kernels.load(*sys.argv[1:])
    torch.manual_seed(0)
    for seed in range(400):
        compare(random.Random(seed))
    with pytest.raises(RuntimeError, match="do not fit"):
        kernels.conv(torch.ones(1, 2, 3, 3), torch.ones(1, 3, 1, 1))
    print("equal")
