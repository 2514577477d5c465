"""Is BatchNorm why ELN ranks errors less well with auxiliary decoders?"""

from __future__ import annotations

import torch
from torch import Tensor

from eln_study import Prediction
from eln_study.methods.eln import ElnMethod
from eln_study.models.side_effects import BuffersKept
from eln_study.training.evaluation import eval_mode


class TeacherStatistics(ElnMethod):
    """ELN still learns from every decoder, but its running statistics follow the teacher alone."""

    def teach_filter(self, batch: dict[str, Tensor], predictions: list[Tensor]) -> None:
        with BuffersKept(self.filter):
            super().teach_filter(batch, predictions)
        with torch.no_grad(), eval_mode(self.labeler):
            logits = self.forward(self.labeler, batch["clean"]).logits
            self.filter.train()(Prediction(batch["clean"], logits))
