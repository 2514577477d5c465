"""Two strong views that learn the teacher's labels, and must agree where it has none to give."""

from collections.abc import Callable

from torch import Tensor

from eln_study import Networks, Segmenter, SelfTraining


class Agreement(SelfTraining):
    views = ("first", "second")

    def __init__(self, networks: Networks, weight: float = 1.0) -> None:
        super().__init__(networks)
        if self.settings.augment.move or self.settings.augment.cutmix:
            raise ValueError("the views must stay aligned: switch off augment.move and cutmix")
        self.weight = weight
        self.teacher = networks.add_teacher()

    def semi(self, batch: dict[str, Tensor]) -> None:
        self.supervise_and_teach_filter(batch)
        targets = self.label_and_filter(batch)
        first, second = (self.view(batch, name, targets) for name in self.views)
        distance = (first.logits.softmax(dim=1) - second.logits.softmax(dim=1)).square().sum(dim=1)
        doubted = first.inside * (1 - first.keep.float())
        agreement = self.log("loss/agreement", (distance * doubted).sum() / first.inside.sum())
        # The views now share a graph, so all their losses go backward in one call.
        total = (self.view_loss(first) + self.view_loss(second)) / 2 + self.weight * agreement
        total.backward()

    def scores(self, miou: Callable[[Segmenter], float]) -> dict[str, float]:
        return {"lead_over_teacher": miou(self.student) - miou(self.teacher)}
