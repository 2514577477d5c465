"""Cross pseudo supervision (Chen et al., CVPR 2021): both sup + `loss.pseudo` x both pseudo.

Two students see the same images, labelled and unlabelled, and each learns the other's labels. The
second starts from the first one's encoder with a new head, and catches up in the phase `eln`.
"""

import copy
from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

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
        students = self.student, self.peer
        # One mean runs over the pixels of both batches.
        share = batch["inside"].sum() / (batch["inside"].sum() + batch["truth"].numel())
        self.cross_labeled(batch, 1 - share)
        self.seed("dropout", "clean")
        outputs = [self.forward(network, batch["clean"]) for network in students]
        others = [output.detach() for output in reversed(outputs)]
        for network, own, other in zip(students, outputs, others, strict=True):
            labels = argmax(other.logits)
            targets = Targets(labels, batch["inside"], other.features, other.coarse_logits)
            view = self.as_view(batch, "clean", own, targets, network)
            self.view_loss(view, share=share).backward()

    def cross_labeled(self, batch: Tensors, share: Tensor) -> None:
        """On the labelled images, each student learns the truth and the other's labels."""
        passes = [self.labeled_loss(batch, network=one) for one in (self.student, self.peer)]
        labels = [argmax(output.logits.detach()) for output, _, _ in reversed(passes)]
        for (output, sup, _), others in zip(passes, labels, strict=True):
            crossed = self.log("loss/pseudo", share * F.cross_entropy(output.logits, others))
            loss = sup + self.settings.loss.pseudo * crossed
            loss.backward(retain_graph=bool(self.labeled_passes))

    def scores(self, miou: Callable[[Segmenter], float]) -> dict[str, float]:
        return {"peer_miou": miou(self.peer)}

    def _build_peer(self) -> Segmenter:
        peer = Segmenter(self.settings.model, self.networks.classes)
        peer.encoder = copy.deepcopy(self.student.encoder)
        return peer
