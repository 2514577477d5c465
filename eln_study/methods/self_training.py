"""The base of methods in which one network makes pseudo labels and a filter judges them."""

from __future__ import annotations

import functools
from collections.abc import Generator, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from eln_study.config.methods import NETWORK_FILTERS
from eln_study.config.settings import VOID
from eln_study.config.value_types import is_reference
from eln_study.data.catalog import Sample
from eln_study.data.loading.batches import Tensors
from eln_study.data.loading.source import Bytes, Source
from eln_study.methods import losses
from eln_study.methods.base import Method
from eln_study.methods.filters import Filter, Prediction, build_filter, filter_class, select
from eln_study.methods.filters.paper import NetworkFilter
from eln_study.methods.filters.scores import FilterScorer
from eln_study.methods.views import Output, Targets
from eln_study.models.heads import Head, build_head
from eln_study.models.pretrained import load_pretrained
from eln_study.models.segmenter import Segmenter, enlarge_logits
from eln_study.training import evaluation
from eln_study.training.networks import Networks


class SelfTraining(Method):
    """It has whichever filter the settings name. One that learns gets its auxiliary decoders."""

    filter: Filter

    def __init__(self, networks: Networks) -> None:
        super().__init__(networks)
        self._trains_filter = self.phase != "pretrain" and filter_class(self.settings).learns()
        # A fixed filter plays no part in stage 1, whose state all such filters then share.
        if self._trains_filter or self.phase == "semi":
            self.filter = networks.add("filter", self._build_filter, learns=self._trains_filter)
        self._labeled_maps: list[Tensor] = []  # from `constrain_decoders`, for `teach_filter`
        channels = self.student.encoder.channels
        build = functools.partial(build_head, self.settings.model, channels, networks.classes)
        count = self.settings.eln.aux_decoders if self._trains_filter else 0
        self.decoders: list[Head] = [
            networks.add(f"aux{k}", build, scored=False, stream=("aux", k))
            for k in range(1, count + 1)
        ]

    def eln(self, batch: Tensors) -> None:
        self.supervise_and_teach_filter(batch)

    @property
    def labeler(self) -> Segmenter:
        """The network that makes the pseudo labels: the teacher if there is one."""
        return self.networks.teacher or self.student

    def supervise_and_teach_filter(self, batch: Tensors, weight: float = 1.0) -> None:
        """All that is learnt from the labelled batch. `weight` is that of the student's loss."""
        predictions = self.constrain_decoders(batch, *self.supervise(batch, weight))
        self.teach_filter(batch, predictions)

    def constrain_decoders(self, batch: Tensors, main: Output, main_loss: Tensor) -> list[Tensor]:
        """Eq. 3. Returns the logits of the main decoder and each auxiliary one, detached."""
        truth, predictions = batch["truth"], [main.logits]
        if is_reference(self.settings.filter):  # ours read no maps, so these can be freed early
            self._labeled_maps = main.maps
        alphas, size = self.settings.eln.active_alphas, self.student.encoder.image_size(truth)
        for k, (decoder, alpha) in enumerate(zip(self.decoders, alphas, strict=False), start=1):
            self.seed("dropout", "aux", k)
            logits = self.networks.call(decoder, main.maps, size)[0]
            logits = enlarge_logits(logits, truth.shape[-2:])
            loss, gate = losses.aux_loss(losses.cross_entropy(logits, truth), main_loss, alpha)
            self.log("loss/aux", loss)
            if gate.is_meta or gate.any():  # a meta tensor has no values: count it as open
                loss.backward()
                self.networks.optimize(self.step, f"aux{k}")  # frees its gradients
            self.log(f"aux{k}/gate", gate.float().mean())
            predictions.append(logits.detach())
            del logits, loss  # a shut gate's graph would else live through the next decoder
        return predictions

    def teach_filter(self, batch: Tensors, predictions: list[Tensor]) -> None:
        """Eq. 6, if the filter learns."""
        if not self._trains_filter:
            return
        images, truth = batch["images"], batch["truth"]
        maps, self._labeled_maps = self._labeled_maps, []
        groups = [[one] for one in predictions] if self.settings.eln.slices else [predictions]
        predicted: list[Tensor] = []
        self.filter.train()
        self.seed("dropout", "filter")
        for group in groups:
            if self.settings.filter in NETWORK_FILTERS:
                loss, labels = self.networks.call(_filter_loss, self.filter, images, group, truth)
            else:  # a user's filter is never compiled
                with self.networks.autocast:
                    loss, labels = _filter_loss(self.filter, images, group, truth, maps)
            self.log("loss/eln", loss / len(groups)).backward()
            predicted += labels.chunk(len(group))
        counted = (truth != VOID).sum().clamp(min=1)
        for k, labels in enumerate(predicted):
            decoder = f"aux{k}" if k else "main"
            self.log(f"{decoder}/accuracy", (labels == truth).sum() / counted)

    def label_and_filter(self, batch: Tensors, *, eval_mode: bool = True) -> Targets:
        """The labeller predicts the clean images, and the filter judges that."""
        clean, inside = batch["clean"], batch["inside"]
        self.seed("selection")
        with torch.no_grad(), evaluation.eval_mode(self.labeler) if eval_mode else nullcontext():
            output = self.forward(self.labeler, clean)
        prediction = Prediction(
            clean, output.logits, batch.get("hidden"), ~inside, _maps=lambda: output.maps
        )
        with self.networks.autocast:
            selection = select(self.filter, prediction, self.progress)
        # It has judged with the weights that the step began with. This frees its gradients.
        self.networks.optimize(self.step, "filter")
        keep = selection.keep & inside
        if selection.weight is not None:
            keep = keep * selection.weight.float()
        self.log("kept", keep.sum() / inside.sum())
        labels = prediction.labels if selection.labels is None else selection.labels
        return Targets(labels, keep, output.features, output.coarse_logits)

    @classmethod
    def shared_class(cls) -> type[Method]:
        return SelfTraining

    def scoring(self, source: Source, unlabeled: Sequence[Sample]) -> evaluation.Scoring:
        own = super().scoring(source, unlabeled)
        if self.phase != "semi":
            return own
        with_masks = [sample for sample in unlabeled if sample.mask is not None]

        def work() -> Generator[int, None, dict[str, float]]:
            scores = yield from own.work
            return scores | (yield from self._scorer().scoring(source, with_masks))

        return evaluation.Scoring(len(with_masks), work())

    def pictures(self, source: Source, unlabeled: Sequence[Sample]) -> dict[str, Bytes]:
        return self._scorer().pictures(source, unlabeled) if self.phase == "semi" else {}

    def _scorer(self) -> FilterScorer:
        return FilterScorer(self.networks, self.labeler, self.filter)

    def _build_filter(self) -> Filter:
        built = build_filter(self.settings, self.networks.classes)
        if isinstance(built, NetworkFilter) and self.phase == "eln" and not self.networks.restoring:
            load_pretrained(built.network.encoder, self.settings.eln, "eln.weights")
        return built


def _filter_loss(
    filter: Filter, images: Tensor, logits: list[Tensor], truth: Tensor, maps: Sequence[Tensor] = ()
) -> tuple[Tensor, Tensor]:
    """The loss on some decoders' logits, and their labels."""

    def for_each(values: Tensor) -> Tensor:
        return torch.cat([values] * len(logits))

    stacked_maps = (lambda: list(map(for_each, maps))) if maps else None
    prediction = Prediction(for_each(images), torch.cat(logits), _maps=stacked_maps)
    return filter.loss(prediction, for_each(truth)), prediction.labels
