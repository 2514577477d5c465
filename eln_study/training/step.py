"""One training step of any phase.

The paper's total loss is a sum of terms that share no graph: each is sent backward as soon as it
is known, so only one network's activations are in memory at a time. The gradients are the same.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from eln_study.config.settings import VOID, Phase
from eln_study.data.feeding.batches import Tensors
from eln_study.models.encoders import Features
from eln_study.training import losses
from eln_study.training.devices import autocast
from eln_study.training.filters import Prediction, select
from eln_study.training.networks import Networks

_WINDOWS, _WINDOW_SIDE = 8, 32


class Step:
    """`Step(...).run()` trains on one batch and returns what to log, still on the device."""

    def __init__(self, networks: Networks, batch: Tensors, phase: Phase, step: int) -> None:
        self.networks, self.settings, self.phase, self.step = (
            networks,
            networks.settings,
            phase,
            step,
        )
        self.batch = {k: v.to(networks.device, non_blocking=True) for k, v in batch.items()}
        self.mixed = autocast(self.settings, networks.device)
        self.logged: Tensors = {}
        self.learned = ["student"]

    def run(self) -> Tensors:
        networks = self.networks
        features, logits, main_loss = self._supervise()
        if networks.filter is not None and networks.filter.learns():
            self._teach_filter([logits, *self._constrain(features, main_loss)])
        del features, logits
        if networks.teacher is not None:
            self._self_train()
        for name in self.learned:
            networks.optimize(name, self.phase, self.step)
        if networks.teacher is not None:
            networks.update_teacher(self.step)
        return self.logged

    def _seed(self, *name: str | int) -> None:
        self.networks.seed(*name, self.phase, self.step)

    def _log(self, name: str, value: Tensor) -> None:
        self.logged[name] = self.logged.get(name, 0) + value.detach().float()

    def _supervise(self) -> tuple[Features, Tensor, Tensor]:
        """Eq. 2. Returns the features, the logits and each image's loss, all detached."""
        student, images = self.networks.student, self.batch["images"]
        self._seed("dropout", "labeled")
        with self.mixed:
            features = student.encoder(images)
            logits = student.decoder(features, images.shape[-2:])
        per_image = losses.cross_entropy(logits, self.batch["truth"])
        loss = per_image.mean()
        loss.backward()
        self._log("loss/sup", loss)
        return features.detach(), logits.detach(), per_image.detach()

    def _constrain(self, features: Features, main_loss: Tensor) -> list[Tensor]:
        """Eq. 3. Returns each auxiliary decoder's logits, detached."""
        truth, outputs = self.batch["truth"], []
        decoders = zip(self.networks.aux, self.settings.eln.active_alphas, strict=True)
        for k, (decoder, alpha) in enumerate(decoders, start=1):
            self._seed("dropout", "aux", k)
            with self.mixed:
                logits = decoder(features, truth.shape[-2:])
            loss, gate = losses.aux_loss(logits, truth, main_loss, alpha)
            if gate.is_meta or gate.any():  # a meta tensor has no values: count it as open
                loss.backward()
                self.networks.optimize(f"aux{k}", self.phase, self.step)  # frees its gradients
            self._log("loss/aux", loss)
            self._log(f"aux{k}/gate", gate.float().mean())
            outputs.append(logits.detach())
            del logits, loss  # a shut gate's graph would else live through the next decoder
        return outputs

    def _teach_filter(self, outputs: list[Tensor]) -> None:
        """Eq. 6, on the predictions of the main decoder and then the auxiliary ones."""
        chooser, images, truth = self.networks.filter, self.batch["images"], self.batch["truth"]
        assert chooser is not None
        groups = [[logits] for logits in outputs] if self.settings.eln.slices else [outputs]
        predicted: list[Tensor] = []
        chooser.train()
        self._seed("dropout", "filter")
        for group in groups:
            prediction = Prediction(torch.cat([images] * len(group)), torch.cat(group))
            with self.mixed:
                loss = chooser.loss(prediction, torch.cat([truth] * len(group))) / len(groups)
            loss.backward()
            self._log("loss/eln", loss)
            predicted += prediction.labels.chunk(len(group))
        self.learned.append("filter")  # it steps at the end: it has yet to filter this batch
        counted = (truth != VOID).sum().clamp(min=1)
        for k, labels in enumerate(predicted):
            self._log(
                f"aux{k}/accuracy" if k else "main/accuracy", (labels == truth).sum() / counted
            )

    def _self_train(self) -> None:
        """Eq. 11: the teacher labels the clean image, and the student learns on the perturbed."""
        networks, weights, released = self.networks, self.settings.loss, self.settings.released
        student, teacher, chooser = networks.student, networks.teacher, networks.filter
        assert teacher is not None and chooser is not None
        clean, inside = self.batch["clean"], self.batch["inside"]
        size = clean.shape[-2:]
        self._seed("selection")
        with torch.no_grad(), self.mixed:
            taught = teacher.decoder.trunk(teacher.encoder(clean))
            prediction = Prediction(
                clean, teacher.decoder.logits(taught, size), self.batch.get("hidden")
            )
            selection = select(chooser, prediction)
        labels = prediction.labels if selection.labels is None else selection.labels
        keep = selection.keep & inside
        self._log("kept", keep.sum() / inside.sum())
        del prediction, selection

        for view in ("perturbed", "clean") if released.clean_view else ("perturbed",):
            self._seed("dropout", view)
            with self.mixed:
                trunk = student.decoder.trunk(student.encoder(self.batch[view]))
                logits = student.decoder.logits(trunk, size) if weights.pseudo else None
            total = trunk.new_zeros((), dtype=torch.float32)
            if logits is not None:
                counted = keep if released.pseudo_over_kept else inside
                loss = losses.pseudo_loss(logits, labels, keep, counted)
                self._log("loss/pseudo", loss)
                total = total + weights.pseudo * loss
            if weights.contra:
                loss = self.contrast(trunk, taught, labels, keep)
                self._log("loss/contra", loss)
                total = total + weights.contra * loss
            del trunk, logits
            total.backward()

    def contrast(self, trunk: Tensor, taught: Tensor, labels: Tensor, keep: Tensor) -> Tensor:
        """Eq. 10, on a sample of the kept pixels. The Proj heads run on that sample alone."""
        networks, settings = self.networks, self.settings
        assert networks.teacher is not None
        both = torch.stack([labels, keep], dim=1).float()
        small = F.interpolate(both, trunk.shape[-2:], mode="nearest-exact")
        labels, keep = small[:, 0].flatten().long(), small[:, 1].flatten().bool()
        rng = torch.Generator().manual_seed(networks.streams("pixels", self.step))
        pooled, count = settings.released.pooled_contra, settings.loss.contra_pixels
        regions = _windows(trunk, rng) if pooled else [torch.arange(len(keep))]
        samples = [
            _sample(region.to(keep.device), keep, count and max(1, count // len(regions)), rng)
            for region in regions
        ]
        pixels = torch.cat(samples)
        with self.mixed:
            embedded = networks.student.embed(trunk, pixels), networks.teacher.embed(taught, pixels)
        parts = (*embedded, labels[pixels], keep[pixels])
        if not pooled:
            return losses.contra_loss(*parts, settings.tau)
        classes = torch.arange(networks.classes, device=labels.device)[:, None]
        sizes = [((labels[region] == classes) & keep[region]).sum(1) for region in regions]
        windows = zip(*(part.chunk(len(regions)) for part in parts), sizes, strict=True)
        terms = [losses.pooled_contra_loss(*window, tau=settings.tau) for window in windows]
        return torch.stack(terms).mean()


def _sample(region: Tensor, keep: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """`count` pixels of a region, kept ones first. A fixed size spares a GPU any wait for it."""
    if not 0 < count < len(region):
        return region
    priority = torch.rand(len(region), generator=rng).to(keep.device) + keep[region]
    return region[priority.topk(count).indices]


def _windows(trunk: Tensor, rng: torch.Generator) -> list[Tensor]:
    """The released code's random windows, each through the whole batch."""
    images, _, height, width = trunk.shape
    pixels = torch.arange(images * height * width).view(images, height, width)
    windows = []
    for _ in range(_WINDOWS):
        top, left = (
            int(torch.randint(max(side - _WINDOW_SIDE, 0) + 1, (), generator=rng))
            for side in (height, width)
        )
        windows.append(pixels[:, top : top + _WINDOW_SIDE, left : left + _WINDOW_SIDE].flatten())
    return windows
