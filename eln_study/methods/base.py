"""The class that every method extends. By itself, it is supervised training."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from eln_study.config.phases import has_reached
from eln_study.config.settings import PHASES, VOID, Phase
from eln_study.config.value_types import is_reference
from eln_study.data.catalog import Sample
from eln_study.data.loading.batches import Tensors, unpack
from eln_study.data.loading.source import Bytes, Source
from eln_study.methods import losses
from eln_study.methods.curves import take_logs
from eln_study.methods.views import (
    Labeled,
    Loss,
    Output,
    Targets,
    View,
    build_term,
    call_term,
    moved,
    scale_channels,
)
from eln_study.models.segmenter import Segmenter, enlarge_logits
from eln_study.models.side_effects import BuffersKept, generators_kept
from eln_study.training import evaluation
from eln_study.training.diagnostics import PseudoLabels
from eln_study.training.metrics import mean_iou
from eln_study.training.networks import Networks
from eln_study.training.prediction import argmax

Perturb = Callable[[list[Tensor]], list[Tensor]]


class Method:
    """Subclass this or `SelfTraining`, and write the step of one or more phases.

    A step sends its losses backward. Afterwards every network that has gradients is optimised,
    and any teacher follows the student.

    The class takes over at the first phase whose step it writes; earlier phases are shared with
    other methods. From then on it is built anew for each phase, and on resuming, as
    `MyMethod(networks, **method_options)`. So all state belongs in modules of `networks.add`.
    """

    views: ClassVar[tuple[str, ...]] = ()
    """Names for the perturbed views of the unlabelled batch that `semi` needs."""

    def __init__(self, networks: Networks) -> None:
        self.networks, self.settings, self.phase = networks, networks.settings, networks.phase
        self.student = networks.student
        self.step = 0
        """Within the phase."""
        self._logged: Tensors = {}
        self._taught: tuple[Tensor, Tensor, Tensor] | None = None  # in this step's last view
        self.labeled_passes: list[tuple[Segmenter, Labeled]] = []
        """This step's, while there are `loss.terms` that may read them."""
        self.on_log: Callable[[str, Tensor], None] = lambda name, value: None
        """Hears each value with its graph, as `eln-study try` does."""
        self._seeded = Counter[tuple[str | int, ...]]()
        self._terms: dict[str, Loss] = {}
        if self.phase == "semi" and not self.settings.supervised:
            sizes = networks.classes, self.student.decoder.width
            for name, term in self.settings.loss.active_terms.items():
                build = functools.partial(build_term, term, *sizes)
                self._terms[name] = networks.add(f"loss-{name}", build, scored=False)

    # What a method writes

    def pretrain(self, batch: Tensors) -> None:
        """`batch` has the labelled `images` and their `truth`."""
        self.supervise(batch)

    def eln(self, batch: Tensors) -> None:
        """The second phase on labelled images, in which a method's further networks warm up."""
        self.supervise(batch)

    def semi(self, batch: Tensors) -> None:
        """`batch` also has the unlabelled images as `clean`, their `inside`, and the `views`."""
        self.supervise(batch)

    def teacher_momentum(self) -> float:
        return self.settings.beta

    def scores(self, miou: Callable[[Segmenter], float]) -> dict[str, float]:
        """Further final scores, reported as `method/NAME`. `miou` validates any network."""
        return {}

    # What it builds its steps from

    def forward(self, network: Segmenter, images: Tensor, perturb: Perturb | None = None) -> Output:
        """Compiled and in mixed precision, if the settings ask. `perturb` changes the maps."""
        encoder, call = network.encoder, self.networks.call
        maps = encoder(images) if self.settings.cache.enabled else call(encoder, images)
        coarse, features = call(
            network.decoder, (perturb or list)(maps), encoder.image_size(images)
        )
        return Output(maps, features, coarse, enlarge_logits(coarse, images.shape[-2:]))

    def supervise(
        self, batch: Tensors, weight: float = 1.0, network: Segmenter | None = None
    ) -> tuple[Output, Tensor]:
        """Eq. 2, sent backward. Returns the output and each image's loss, detached."""
        output, loss, per_image = self.labeled_loss(batch, weight, network)
        loss.backward(retain_graph=bool(self.labeled_passes))
        return output.detach(), per_image.detach()

    def labeled_loss(
        self, batch: Tensors, weight: float = 1.0, network: Segmenter | None = None
    ) -> tuple[Output, Tensor, Tensor]:
        """The output, the supervised loss, and each image's cross-entropy, with their graph."""
        truth, perturb = batch["truth"], None
        if self.phase == "semi" and self.settings.augment.perturb_labeled:
            perturb = self._with_channel_dropout(batch, "images")
        self.seed("dropout", "labeled", *self._name_of(network))
        output = self.forward(network or self.student, batch["images"], perturb)
        if self._terms:
            labeled = Labeled(batch["images"], truth, output)
            self.labeled_passes.append((network or self.student, labeled))
        per_image = losses.cross_entropy(output.logits, truth)
        ohem = self.settings.loss.ohem if self.phase == "semi" else 0
        sup = losses.ohem_loss(output.logits, truth, ohem) if ohem else per_image.mean()
        loss = self.log("loss/sup", weight * sup)
        if self.settings.loss.dice:
            dice = losses.dice_loss(output.logits, truth, truth != VOID)
            loss = loss + self.settings.loss.dice * self.log("loss/sup_dice", weight * dice)
        return output, loss, per_image

    def view(
        self, batch: Tensors, name: str, targets: Targets, perturb: Perturb | None = None
    ) -> View:
        """The student's pass over `clean` or one of `views`."""
        if name != "clean":
            perturb = self._with_channel_dropout(batch, name, perturb)
        self.seed("dropout", name)
        return self.as_view(batch, name, self.forward(self.student, batch[name], perturb), targets)

    def as_view(
        self,
        batch: Tensors,
        name: str,
        output: Output,
        targets: Targets,
        network: Segmenter | None = None,
    ) -> View:
        """The same from a pass that has been made already, perhaps by another network."""
        origin, network = batch.get(f"{name}/origin"), network or self.student
        labeled = dict(self.labeled_passes).get(network)
        self._taught = targets.coarse_logits, targets.labels, targets.keep
        return View(
            name,
            batch[name],
            output.logits,
            output.features.float(),
            labels=moved(targets.labels, origin),
            keep=moved(targets.keep, origin),
            inside=moved(batch["inside"], origin),
            labeled=labeled or Labeled(batch["images"], batch["truth"]),
            student=network,
            targets=targets,
            origin=origin,
        )

    def view_loss(self, view: View, weight: float = 1.0, share: Tensor | float = 1.0) -> Tensor:
        """`weight` times the losses on a view: `share` of Eq. 9, any Dice, and the `loss.terms`."""
        weights = self.settings.loss
        total = view.logits.new_zeros((), requires_grad=True)  # so that backward() always works
        if weights.pseudo:
            counted = view.keep if self.settings.released.pseudo_over_kept else view.inside
            pseudo = share * losses.pseudo_loss(view.logits, view.labels, view.keep, counted)
            total = total + weights.pseudo * self.log("loss/pseudo", weight * pseudo)
        if weights.pseudo and weights.dice:
            dice = weight * losses.dice_loss(view.logits, view.labels, view.keep)
            total = total + weights.pseudo * weights.dice * self.log("loss/pseudo_dice", dice)
        for name, term in self._terms.items():
            # Whatever a term draws or runs, only its gradient reaches the training.
            with generators_kept(self.networks.device), BuffersKept(view.student):
                self.seed("loss", name, view.name, *self._name_of(view.student))
                value = call_term(term, view, self.progress)
            total = total + weights.terms[name].weight * self.log(f"loss/{name}", weight * value)
        return total

    def seed(self, *name: str | int) -> None:
        """Point the random generators at a stream of this name and step, the same in every arm.

        A name that comes again within a step, as for a second pass over a view, gets a new stream.
        """
        repeat = self._seeded[name]
        self._seeded[name] += 1
        self.networks.seed(*name, self.phase, self.step, *([repeat] if repeat else []))

    def log(self, name: str, value: Tensor) -> Tensor:
        """Add a scalar to this step's point of the curve `name`, and return it."""
        self.on_log(name, value)
        logged = value.detach().float().reshape(())
        self._logged[name] = self._logged[name] + logged if name in self._logged else logged
        return value

    @property
    def progress(self) -> float:
        """The share of the phase that is done."""
        return self.step / max(1, self.settings.steps.of(self.phase))

    # What the loop calls

    @classmethod
    def shared_class(cls) -> type[Method]:
        """The class that runs the phases before this one's first."""
        return Method

    @classmethod
    def first_phase(cls) -> Phase:
        shared = cls.shared_class()
        return next((p for p in PHASES if getattr(cls, p) is not getattr(shared, p)), "semi")

    @classmethod
    def for_phase(cls, networks: Networks) -> Method:
        settings = networks.settings
        if settings.supervised or not has_reached(networks.phase, cls.first_phase()):
            return cls.shared_class()(networks)
        return cls(networks, **settings.method_options if is_reference(settings.method) else {})

    def run(self, batch: Tensors, step: int) -> Tensors:
        """Train on one batch, and return what was logged, still on the device."""
        self.step, self._logged, self._taught = step, {}, None
        self._seeded.clear()
        self.seed("method")
        batch = unpack(batch, self.networks.device)
        self.networks.provide_maps(batch)
        self.networks.stepping = True
        try:
            getattr(self, self.phase)(batch)
            for _, labeled in self.labeled_passes:
                labeled.backward()
        finally:
            self.networks.stepping, self.labeled_passes = False, []
        self.networks.optimize(step)
        if self.networks.teacher is not None:
            self.networks.update_teacher(self.teacher_momentum())
        self.networks.compiler.end_step()
        own = take_logs(*self.networks.modules.values(), device=self.networks.device)
        return own | self._logged

    @torch.no_grad()
    def pseudo_labels(self) -> PseudoLabels | None:
        """Those that the last step taught, if any."""
        if self._taught is None:
            return None
        coarse_logits, labels, keep = self._taught
        logits = enlarge_logits(coarse_logits, labels.shape[-2:])
        return PseudoLabels(
            argmax(logits), logits.softmax(dim=1).amax(dim=1), labels, keep.detach()
        )

    def scoring(self, source: Source, unlabeled: Sequence[Sample]) -> evaluation.Scoring:
        def miou(network: Segmenter) -> float:
            return mean_iou(evaluation.evaluate(self.networks, network, source, source.catalog.val))

        def work() -> Generator[int, None, dict[str, float]]:
            yield from ()  # it is done in one go
            self.networks.seed("scoring")
            return {f"method/{name}": float(value) for name, value in self.scores(miou).items()}

        return evaluation.Scoring(0, work())

    def pictures(self, source: Source, unlabeled: Sequence[Sample]) -> dict[str, Bytes]:
        return {}

    def _with_channel_dropout(
        self, batch: Tensors, name: str, then: Perturb | None = None
    ) -> Perturb | None:
        rate = self.settings.augment.channel_dropout
        if not rate:
            return then
        self.seed("channel dropout", (self.views.index(name) if name in self.views else name))
        shapes = [(len(batch[name]), channels, 1, 1) for channels in self.student.encoder.channels]
        factors = [F.dropout(batch[name].new_ones(shape), rate) for shape in shapes]
        return lambda maps: (then or list)(scale_channels(factors, maps))

    def _name_of(self, network: Segmenter | None) -> list[str]:
        """Gives a second network streams of its own."""
        if network is None or network is self.student:
            return []
        return [name for name, known in self.networks.modules.items() if known is network]
