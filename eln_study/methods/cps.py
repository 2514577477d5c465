"""Cross pseudo supervision (Chen et al., CVPR 2021): both sup + `loss.pseudo` x both pseudo.

Two students see the same images, and each learns the other's labels. The second starts from the
first one's pretrained encoder with a new head, and catches up in the phase `eln`.
"""

import copy
from collections.abc import Callable

from eln_study.data.loading.batches import Tensors
from eln_study.methods.base import Method
from eln_study.methods.views import Targets
from eln_study.models.segmenter import Segmenter
from eln_study.training.networks import Networks
from eln_study.training.prediction import argmax


class Cps(Method):
    def __init__(self, networks: Networks) -> None:
        super().__init__(networks)
        self.peer = networks.add("peer", self._build_peer)

    def eln(self, batch: Tensors) -> None:
        self.supervise(batch)
        self.supervise(batch, network=self.peer)

    def semi(self, batch: Tensors) -> None:
        self.eln(batch)
        self.seed("dropout", "clean")
        students = self.student, self.peer
        outputs = [self.forward(network, batch["clean"]) for network in students]
        others = [output.detach() for output in reversed(outputs)]
        for network, own, other in zip(students, outputs, others, strict=True):
            labels = argmax(other.logits)
            targets = Targets(labels, batch["inside"], other.features, other.coarse_logits)
            self.view_loss(self.as_view(batch, "clean", own, targets, network)).backward()

    def scores(self, miou: Callable[[Segmenter], float]) -> dict[str, float]:
        return {"peer_miou": miou(self.peer)}

    def _build_peer(self) -> Segmenter:
        peer = Segmenter(self.settings.model, self.networks.classes)
        peer.encoder = copy.deepcopy(self.student.encoder)
        return peer
