"""UniMatch (Yang et al., CVPR 2023): (sup + first / 4 + second / 4 + features / 2) / 2.

The student labels the clean images itself, in train mode. It learns those labels on two strong
views, and on the clean view with channels of the encoder's maps dropped.
"""

import torch.nn.functional as F
from torch import Tensor

from eln_study.data.loading.batches import Tensors
from eln_study.methods.self_training import SelfTraining


class UniMatch(SelfTraining):
    views = ("first", "second")

    def semi(self, batch: Tensors) -> None:
        self.supervise_and_teach_filter(batch, weight=1 / 2)
        targets = self.label_and_filter(batch, eval_mode=False)
        self.view_loss(self.view(batch, "first", targets), weight=1 / 8).backward()
        self.view_loss(self.view(batch, "second", targets), weight=1 / 8).backward()
        self.view_loss(self.view(batch, "clean", targets, drop_channels), weight=1 / 4).backward()


def drop_channels(maps: list[Tensor]) -> list[Tensor]:
    return [F.dropout2d(one, 0.5) for one in maps]
