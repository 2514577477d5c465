"""How hard each form of contra pulls: `python -m benchmarks.contra_gradient`.

The norm of its gradient on the Proj head at `voc` size, for synthetic features: each image has
background and one object, and a pixel is its class's vector plus noise.
"""

from __future__ import annotations

import torch

from benchmarks.measure import settings_of
from benchmarks.step import CLASSES, method_of, view_of

IMAGES, SIDE, CHANNELS = 6, 128, 256


def gradient_norm(recipe: str, seed: int) -> float:
    rng = torch.Generator().manual_seed(seed)
    labels = torch.zeros(IMAGES, SIDE, SIDE, dtype=torch.int64)
    for image in labels:
        top, left = torch.randint(SIDE // 2, (2,), generator=rng).tolist()
        number = torch.randint(1, CLASSES, (), generator=rng)
        image[top : top + SIDE // 2, left : left + SIDE // 2] = number
    vectors = torch.randn(CLASSES, CHANNELS, generator=rng)[labels].permute(0, 3, 1, 2)
    student, teacher = (
        (vectors + torch.randn(vectors.shape, generator=rng)).relu() for _ in range(2)
    )
    settings = settings_of(recipe, "filter=none", "model.backbone=resnet18")
    method = method_of(settings, "semi", seed)
    method.contrast(view_of(student, teacher, labels, labels >= 0)).backward()
    return float(torch.nn.utils.get_total_norm([p.grad for p in method.student.proj.parameters()]))


def main() -> None:
    for seed in range(3):
        paper, released = (gradient_norm(recipe, seed) for recipe in ("voc", "voc_released"))
        print(
            f"paper {paper:.3g}, released {released:.3g}: {paper / released:.0f} times", flush=True
        )


if __name__ == "__main__":
    main()
