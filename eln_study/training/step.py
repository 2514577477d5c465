"""One training step of any phase.

The paper's total loss is a sum of terms that share no graph: each is sent backward as soon as it
is known, so only one network's activations are in memory at a time. The gradients are the same.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from eln_study.config.settings import VOID, Phase
from eln_study.data.loading.batches import Tensors, unpack
from eln_study.data.loading.views import follow
from eln_study.models.deeplab import Decoder, Segmenter
from eln_study.models.encoders import Features
from eln_study.training import losses
from eln_study.training.devices import autocast
from eln_study.training.filters import Eln, Secn
from eln_study.training.networks import Networks
from eln_study.training.pixels import at_features, feature_origin, sample, windows
from eln_study.training.selection import Filter, Prediction, Selection, select

F = TypeVar("F", bound=Callable[..., Any])
Aim = tuple[Tensor, Tensor]  # labels, and where they count


class Targets(NamedTuple):
    """What the student learns from on a view of the unlabelled images."""

    taught: Tensor
    """The teacher's features of the clean images. Contra looks them up through `origin`."""
    labels: Tensor
    keep: Tensor
    inside: Tensor
    origin: Tensor | None = None

    def following(self, origin: Tensor | None) -> Targets:
        """The targets of a moved or mixed view. What it shows of no image does not count."""
        if origin is None:
            return self
        labels, keep, inside = (follow(t, origin, 0) for t in (self.labels, self.keep, self.inside))
        return Targets(self.taught, labels, keep, inside, origin)


class Step:
    """`Step(...).run()` trains on one batch and returns what to log, still on the device."""

    def __init__(self, networks: Networks, batch: Tensors, phase: Phase, step: int) -> None:
        self.networks, self.settings, self.phase, self.step = (
            networks,
            networks.settings,
            phase,
            step,
        )
        self.batch = unpack(batch, networks.device)
        self.mixed = autocast(self.settings, networks.device)
        self.fast = networks.compiler
        self.logged: Tensors = {}

    def run(self) -> Tensors:
        networks, every = self.networks, self.settings.released.reset_student_every
        if networks.teacher is not None and every and self.step and self.step % every == 0:
            networks.reset_student()  # not at a step's end, where the student may be scored
        features, logits, main_loss = self._supervise()
        learns = networks.filter is not None and networks.filter.learns()
        if learns:
            self._teach_filter([logits, *self._constrain(features, main_loss)])
        del features, logits
        targets = None if networks.teacher is None else self._targets()
        if learns:  # only now, as the filter judges the batch with the weights that it began with
            networks.optimize("filter", self.phase, self.step)
        if targets is not None:
            self._self_train(targets)
        networks.optimize("student", self.phase, self.step)
        if networks.teacher is not None:
            networks.update_teacher()
        return self.logged

    def _seed(self, *name: str | int) -> None:
        self.networks.seed(*name, self.phase, self.step)

    def _for_filter(self, function: F) -> F:
        """A user's filter is never compiled."""
        built_in = type(self.networks.filter) in (Eln, Secn)
        return cast(F, self.fast(function)) if built_in else function

    def _log(self, name: str, value: Tensor) -> None:
        value = value.detach().float()
        self.logged[name] = self.logged[name] + value if name in self.logged else value

    def _supervise(self) -> tuple[Features, Tensor, Tensor]:
        """Eq. 2. Returns the features, the logits and each image's loss, all detached."""
        student, images, truth = self.networks.student, self.batch["images"], self.batch["truth"]
        self._seed("dropout", "labeled")
        aim = self._for_dice(truth, truth != VOID)
        with self.mixed:
            features, logits, per_image, dice = self.fast(_labeled)(student, images, truth, aim)
        loss = per_image.mean()
        self._with_dice(loss, "sup", dice).backward()
        self._log("loss/sup", loss)
        return features, logits, per_image.detach()

    def _constrain(self, features: Features, main_loss: Tensor) -> list[Tensor]:
        """Eq. 3. Returns each auxiliary decoder's logits, detached."""
        truth, outputs = self.batch["truth"], []
        decoders = zip(self.networks.aux, self.settings.eln.active_alphas, strict=True)
        for k, (decoder, alpha) in enumerate(decoders, start=1):
            self._seed("dropout", "aux", k)
            with self.mixed:
                logits, own = self.fast(_decode)(decoder, features, truth)
            loss, gate = losses.aux_loss(own, main_loss, alpha)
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
            with self.mixed:
                loss, labels = self._for_filter(_filter_loss)(chooser, images, group, truth)
            (loss := loss / len(groups)).backward()
            self._log("loss/eln", loss)
            predicted += labels.chunk(len(group))
        counted = (truth != VOID).sum().clamp(min=1)
        for k, labels in enumerate(predicted):
            self._log(
                f"aux{k}/accuracy" if k else "main/accuracy", (labels == truth).sum() / counted
            )

    def _targets(self) -> Targets:
        """The teacher labels the clean images, and the filter judges those labels."""
        taught, prediction = self._label()
        return Targets(taught, *self._filter(prediction), self.batch["inside"])

    def _self_train(self, targets: Targets) -> None:
        """Eq. 11: the student learns on the perturbed images."""
        self._learn("perturbed", targets.following(self.batch.get("origin")))
        if self.settings.released.clean_view:
            self._learn("clean", targets)

    def _label(self) -> tuple[Tensor, Prediction]:
        """The teacher's features and prediction for the clean images."""
        teacher, clean = self.networks.teacher, self.batch["clean"]
        assert teacher is not None
        self._seed("selection")
        with torch.no_grad(), self.mixed:
            _, trunk, logits = self.fast(_forward)(teacher, clean)
        return trunk, Prediction(clean, logits, self.batch.get("hidden"), ~self.batch["inside"])

    def _filter(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """The pseudo labels, and where they count: a mask, or weights."""
        chooser, inside = self.networks.filter, self.batch["inside"]
        assert chooser is not None
        with self.mixed:
            if self.fast.active and type(chooser) in (Eln, Secn):
                selection = self.fast(_answer)(chooser.eval(), prediction.images, prediction.logits)
            else:
                selection = select(
                    chooser, prediction, self.step / max(1, self.settings.steps.semi)
                )
        keep = selection.keep & inside
        if selection.weight is not None:
            keep = keep * selection.weight.float()
        self._log("kept", keep.sum() / inside.sum())
        return prediction.labels if selection.labels is None else selection.labels, keep

    def _learn(self, view: str, targets: Targets) -> None:
        """Eq. 9 and 10 on one view of the unlabelled images."""
        student, weights = self.networks.student, self.settings.loss
        taught, labels, keep, inside, origin = targets
        self._seed("dropout", view)
        images, total = self.batch[view], keep.new_zeros((), dtype=torch.float32)
        if weights.pseudo:
            counted = keep if self.settings.released.pseudo_over_kept else inside
            given = labels, keep, counted, self._for_dice(labels, keep), bool(weights.contra)
            with self.mixed:
                trunk, loss, dice = self.fast(_unlabeled)(student, images, *given)
            self._log("loss/pseudo", loss)
            total = total + weights.pseudo * self._with_dice(loss, "pseudo", dice)
        else:
            with self.mixed:
                trunk = self.fast(_trunk)(student, images)
        if weights.contra:
            loss = self.contrast(trunk, taught, labels, keep, origin)
            self._log("loss/contra", loss)
            total = total + weights.contra * loss
        del trunk
        total.backward()

    def _for_dice(self, labels: Tensor, keep: Tensor) -> Aim | None:
        """As floats: compiled for a CPU, converting them again for each class is slow."""
        return (labels.float(), keep.float()) if self.settings.loss.dice else None

    def _with_dice(self, loss: Tensor, name: str, dice: Tensor | None) -> Tensor:
        if dice is None:
            return loss
        self._log(f"loss/{name}_dice", dice)
        return loss + self.settings.loss.dice * dice

    def contrast(
        self,
        trunk: Tensor,
        taught: Tensor,
        labels: Tensor,
        keep: Tensor,
        origin: Tensor | None = None,
    ) -> Tensor:
        """Eq. 10, on a sample of the kept pixels. The Proj heads run on that sample alone."""
        networks, settings = self.networks, self.settings
        assert networks.teacher is not None
        labels, keep = at_features(labels, trunk).long(), at_features(keep, trunk)
        rng = torch.Generator().manual_seed(networks.streams("pixels", self.step))
        pooled, count = settings.released.pooled_contra, settings.loss.contra_pixels
        regions = windows(trunk, rng) if pooled else [torch.arange(len(keep))]
        samples = [
            sample(region.to(keep.device), keep, count and max(1, count // len(regions)), rng)
            for region in regions
        ]
        pixels = torch.cat(samples)
        shown = pixels if origin is None else feature_origin(origin, trunk)[pixels]
        with self.mixed:
            embedded = networks.student.embed(trunk, pixels), networks.teacher.embed(taught, shown)
        parts = (*embedded, labels[pixels], keep[pixels])
        if not pooled:
            return self.fast(losses.contra_loss)(*parts, embedded[0].new_tensor(settings.tau))
        classes = torch.arange(networks.classes, device=labels.device)[:, None]
        sizes = [((labels[region] == classes) * keep[region]).sum(1) for region in regions]
        chunks = zip(*(part.chunk(len(regions)) for part in parts), sizes, strict=True)
        terms = [losses.pooled_contra_loss(*window, tau=settings.tau) for window in chunks]
        return torch.stack(terms).mean()


def _forward(network: Segmenter, images: Tensor) -> tuple[Features, Tensor, Tensor]:
    """The features, detached; the trunk; and the logits."""
    features = network.encoder(images)
    trunk = network.decoder.trunk(features)
    return features.detach(), trunk, network.decoder.logits(trunk, images.shape[-2:])


def _labeled(
    network: Segmenter, images: Tensor, truth: Tensor, aim: Aim | None
) -> tuple[Features, Tensor, Tensor, Tensor | None]:
    """The features and the logits, detached; each image's loss; and Dice."""
    features, _, logits = _forward(network, images)
    per_image = losses.cross_entropy(logits, truth)
    return features, logits.detach(), per_image, _dice(logits, aim)


def _unlabeled(
    network: Segmenter,
    images: Tensor,
    labels: Tensor,
    keep: Tensor,
    counted: Tensor,
    aim: Aim | None,
    contrast: bool,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The trunk, which has a gradient only for `contrast`; Eq. 9; and Dice."""
    _, trunk, logits = _forward(network, images)
    loss = losses.pseudo_loss(logits, labels, keep, counted)
    return trunk if contrast else trunk.detach(), loss, _dice(logits, aim)


def _dice(logits: Tensor, aim: Aim | None) -> Tensor | None:
    return None if aim is None else losses.dice_loss(logits, *aim)


def _trunk(network: Segmenter, images: Tensor) -> Tensor:
    return network.decoder.trunk(network.encoder(images))


def _decode(decoder: Decoder, features: Features, truth: Tensor) -> tuple[Tensor, Tensor]:
    logits = decoder(features, truth.shape[-2:])
    return logits.detach(), losses.cross_entropy(logits, truth)


def _filter_loss(
    chooser: Filter, images: Tensor, outputs: list[Tensor], truth: Tensor
) -> tuple[Tensor, Tensor]:
    """The loss on some decoders' logits, and their labels."""
    prediction = Prediction(torch.cat([images] * len(outputs)), torch.cat(outputs))
    return chooser.loss(prediction, torch.cat([truth] * len(outputs))), prediction.labels


@torch.no_grad()
def _answer(chooser: Filter, images: Tensor, logits: Tensor) -> Selection:
    return chooser.select(Prediction(images, logits))
