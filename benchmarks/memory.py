"""Peak memory of a stage 2 step, and the price of contra: `python -m benchmarks.memory`.

Each case runs in a new process. The figure is its peak resident memory above that after imports:
weights, optimiser moments, gradients and activations. It needs Linux.
"""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch

from benchmarks.measure import seconds, settings_of, spread
from benchmarks.step import CLASSES, OPEN, baseline, method_of, product, view_of

CASES = {
    "baseline": (baseline, ()),
    "product": (product, ()),
    "product, K = 0": (product, ("eln.aux_decoders=0",)),
    "product, K = 3": (product, ("eln.aux_decoders=3",)),
    "product, recompute": (product, ("runtime.recompute=true",)),
    "product, slices": (product, ("eln.slices=true",)),
    "product, recompute and slices": (product, ("runtime.recompute=true", "eln.slices=true")),
}


def megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6


def step_peak(case: str, images: int, side: int) -> tuple[float, float]:
    make, given = CASES[case]
    before = megabytes("VmRSS")
    step = make(OPEN, *given, images=images, side=side)
    step()  # the optimiser's moments exist from the second step on
    return seconds(step), megabytes("VmHWM") - before


def contra() -> tuple[list[float], float]:
    """On 6 x 128 x 128 pixels: sampling, both Proj heads, the loss and its backward pass."""
    method = method_of(settings_of("voc", "filter=none"), "semi")
    features, teacher_features = (
        torch.randn(6, 128, 128, 256).permute(0, 3, 1, 2) for _ in range(2)
    )
    labels = torch.randint(CLASSES, (6, 512, 512))
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")

    def once() -> None:
        view = view_of(features.detach().requires_grad_(), teacher_features, labels, labels > 1)
        method.contrast(view).backward()

    return [seconds(once) for _ in range(6)][1:], megabytes("VmHWM") - before


def paper_step(*given: str) -> tuple[float, float]:
    before = megabytes("VmRSS")
    return seconds(product(*given, images=6, side=512)), megabytes("VmHWM") - before


def alone(work: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=2)
    parser.add_argument("--side", type=int, default=192)
    options = parser.parse_args()
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # freed tensors leave the resident set at once
    peaks = {}
    for case in CASES:
        time, peaks[case] = alone(step_peak, case, options.images, options.side)
        print(
            f"{case}: {peaks[case]:,.0f} MB, {peaks[case] / peaks['baseline']:.0%}, {time:.1f} s",
            flush=True,
        )
    (times, peak), (whole, whole_peak) = alone(contra), alone(paper_step)
    print(f"one step on 6+6 images of 512x512: {whole:.0f} s, {whole_peak:,.0f} MB")
    time, lean = alone(paper_step, "runtime.recompute=true", "eln.slices=true")
    print(f"the same with recompute and slices: {time:.0f} s, {lean:,.0f} MB")
    print(f"contra: {peak:.0f} MB, {spread(times)} s, {max(times) / whole:.1%} of that step")


if __name__ == "__main__":
    main()
