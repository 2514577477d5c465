from torch import Tensor

from eln_study import Loss, View


class Sharpen(Loss):  # entropy minimisation: pushes the student toward confident predictions
    def __init__(self, temperature: float = 1.0) -> None:
        super().__init__()
        self.temperature = temperature

    def forward(self, view: View) -> Tensor:
        log_p = (view.logits / self.temperature).log_softmax(dim=1)
        entropy = -(log_p.exp() * log_p).sum(dim=1)
        return (entropy * view.inside).sum() / view.inside.sum().clamp(min=1)
