"""UniMatch V2 (Yang et al., 2024): (sup + (first + second) / 2) / 2.

An EMA teacher labels the clean images. The student learns those labels on two strong views, which
split the channels of the encoder's maps between them.
"""

import functools

import torch
from torch import Tensor

from eln_study.data.loading.batches import Tensors
from eln_study.methods.self_training import SelfTraining
from eln_study.methods.views import scale_channels
from eln_study.training.networks import Networks


class UniMatchV2(SelfTraining):
    views = ("first", "second")

    def __init__(self, networks: Networks) -> None:
        super().__init__(networks)
        if self.phase == "semi":
            networks.add_teacher()

    def semi(self, batch: Tensors) -> None:
        self.supervise_and_teach_filter(batch, weight=1 / 2)
        targets = self.label_and_filter(batch)
        first = self.channel_factors(len(batch["clean"]))
        for name, factors in (("first", first), ("second", [2 - one for one in first])):
            view = self.view(batch, name, targets, functools.partial(scale_channels, factors))
            self.view_loss(view, weight=1 / 4).backward()

    def teacher_momentum(self) -> float:
        return min(1 - 1 / (self.step + 1), self.settings.beta)

    def channel_factors(self, images: int) -> list[Tensor]:
        """(B, channels, 1, 1), one draw for all maps: 0 or 2, but 1 for half of the images."""
        self.seed("channels")
        device, channels = self.networks.device, self.student.encoder.channels
        whole = torch.randperm(images, device=device)[:, None] < images // 2
        kept = torch.rand(images, max(channels), device=device) < 0.5
        factors = torch.where(whole, 1.0, 2.0 * kept)
        return [factors[:, :count, None, None] for count in channels]
