from torch import Tensor, nn

from eln_study import Filter, Prediction, Selection


class Margin(Filter):  # fixed: keeps pixels whose best class is well ahead of the second
    def __init__(self, classes: int, margin: float = 0.5) -> None:
        super().__init__(classes)
        self.margin = margin

    def select(self, prediction: Prediction) -> Selection:
        best, second = prediction.probabilities.topk(2, dim=1).values.unbind(1)
        return Selection(keep=best - second > self.margin, score=best - second)


class Learned(Filter):  # learned: one convolution that predicts "this pixel is right"
    def __init__(self, classes: int) -> None:
        super().__init__(classes)
        self.conv = nn.Conv2d(classes, 1, 5, padding=2)

    def select(self, prediction: Prediction) -> Selection:
        logit = self.conv(prediction.probabilities)[:, 0]
        return Selection(keep=logit > 0, score=logit)

    def loss(self, prediction: Prediction, truth: Tensor) -> Tensor:
        logit, right = self.conv(prediction.probabilities)[:, 0], prediction.labels == truth
        counted = (truth != 255).float()
        return nn.functional.binary_cross_entropy_with_logits(logit, right.float(), counted)
