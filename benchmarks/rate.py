"""A recipe's stage 2 step beside the rate of matrix products: `python -m benchmarks.rate`.

One thread, float32, generated images at the recipe's size. A step includes making its batch.
Its work is that of its convolutions, counted as if each were computed directly.
"""

from __future__ import annotations

import argparse

import torch

from benchmarks.measure import seconds, settings_of, spread
from benchmarks.step import gflop
from benchmarks.turns import trainer_of

SIDE, STEPS, ROUNDS = 2048, 5, 45


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="acdc")
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args()
    torch.set_num_threads(1)
    size = settings_of(given.recipe, *given.set).data.size
    data = f"data={{generated: {{train: 16, val: 2, size: {size}}}, labeled: 1/2}}"
    ungrouped = "data={group: null, volume: null}"
    trainer = trainer_of(settings_of(given.recipe, data, ungrouped, *given.set))
    trainer.begin("semi")
    work, square = gflop(trainer.train_step, only="convolution"), torch.randn(SIDE, SIDE)
    steps, products = [], []
    for _ in range(ROUNDS + 1):
        steps.append(STEPS * work / seconds(lambda: [trainer.train_step() for _ in range(STEPS)]))
        products.append(2 * SIDE**3 / 1e9 / seconds(lambda: square @ square))
    shares = [step / product for step, product in zip(steps, products, strict=True)]
    print(f"The step: {work:.2f} GFLOP, at {spread(steps[1:], '.0f')} GFLOP/s")
    print(f"Products of {SIDE}x{SIDE} matrices: {spread(products[1:], '.0f')} GFLOP/s")
    print(f"Share: {spread(shares[1:], '.0%')}")


if __name__ == "__main__":
    main()
