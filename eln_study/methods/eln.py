"""ELN (Kwon and Kwak, CVPR 2022).

The paper's total loss is a sum of terms that share no graph. Each is sent backward as soon as it
is known, so only one network's activations are in memory at a time. The gradients are the same.
"""

import torch
from torch import Tensor

from eln_study.data.loading.batches import Tensors
from eln_study.methods import losses
from eln_study.methods.pixels import at_features, feature_origin, sample, windows
from eln_study.methods.self_training import SelfTraining
from eln_study.methods.views import Targets, View
from eln_study.training.networks import Networks


class ElnMethod(SelfTraining):
    views = ("perturbed",)

    def __init__(self, networks: Networks) -> None:
        super().__init__(networks)
        if self.phase == "semi":
            self.teacher = networks.add_teacher()

    def semi(self, batch: Tensors) -> None:
        every = self.settings.released.reset_student_every
        if every and self.step and self.step % every == 0:
            self.networks.reset_student()  # not at a step's end, where the student may be scored
        predictions = self.constrain_decoders(batch, *self.supervise(batch))  # Eq. 2 and 3
        self.teach_filter(batch, predictions)  # Eq. 6
        del predictions
        targets = self.label_and_filter(batch)
        self.self_train(batch, "perturbed", targets)  # Eq. 11
        if self.settings.released.clean_view:
            self.self_train(batch, "clean", targets)

    def self_train(self, batch: Tensors, name: str, targets: Targets) -> None:
        """Eq. 9 and 10 on one view."""
        view = self.view(batch, name, targets)
        loss = self.view_loss(view)
        if self.settings.loss.contra:
            loss = loss + self.settings.loss.contra * self.log("loss/contra", self.contrast(view))
        del view  # its logits are large, and the backward pass does not need them
        loss.backward()

    def contrast(self, view: View) -> Tensor:
        """Eq. 10, on a sample of the kept pixels. The Proj heads run on that sample alone."""
        networks, settings, features = self.networks, self.settings, view.features
        labels, keep = at_features(view.labels, features), at_features(view.keep, features)
        rng = torch.Generator().manual_seed(networks.streams("pixels", self.step))
        pooled, count = settings.released.pooled_contra, settings.loss.contra_pixels
        regions = (
            windows(features, rng) if pooled else [torch.arange(len(keep), device=keep.device)]
        )
        each = count and max(1, count // len(regions))
        pixels = torch.cat([sample(region, keep, each, rng) for region in regions])
        shown = pixels if view.origin is None else feature_origin(view.origin, features)[pixels]
        with networks.autocast:
            student = self.student.embed(features, pixels)
            teacher = self.teacher.embed(view.targets.features, shown)
        parts = student, teacher, labels[pixels], keep[pixels]
        if not pooled:
            return losses.contra_loss(*parts, settings.tau)
        classes = torch.arange(networks.classes, device=labels.device)[:, None]
        sizes = [((labels[region] == classes) * keep[region]).sum(1) for region in regions]
        chunks = zip(*(part.chunk(len(regions)) for part in parts), sizes, strict=True)
        terms = [losses.pooled_contra_loss(*window, tau=settings.tau) for window in chunks]
        return torch.stack(terms).mean()
