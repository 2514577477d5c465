"""How well a filter finds the errors in pseudo labels: the paper's Table 4."""

import functools
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from eln_study.config.settings import VOID
from eln_study.data.catalog import Sample
from eln_study.data.loading.source import Bytes, Item, Source
from eln_study.methods.filters.base import Filter, Prediction, select
from eln_study.methods.filters.paper import Oracle
from eln_study.models.segmenter import EncoderDecoder
from eln_study.models.side_effects import BuffersKept
from eln_study.training.devices import predicting
from eln_study.training.diagnostics import LabelCounts, PseudoLabels, RiskCoverage
from eln_study.training.evaluation import a_few, eval_mode, images_of, in_batches, picture
from eln_study.training.metrics import FilterScores, surest
from eln_study.training.networks import Networks
from eln_study.training.prediction import sliding_windows, whole_logits

_DTYPES = (torch.int64, torch.float32, torch.int64, torch.float32, torch.bool, torch.float32)
"""Of the parts of `FilterScorer._answer`."""


class _Judged(NamedTuple):
    """Pseudo labels, the filter's trust in the teacher's and its ranking of them, and the truth."""

    labels: PseudoLabels
    trusted: Tensor
    score: Tensor
    truth: Tensor


@dataclass(frozen=True)
class FilterScorer:
    networks: Networks
    labeler: EncoderDecoder
    """The network that makes the pseudo labels."""
    filter: Filter

    def scoring(
        self, source: Source, samples: Sequence[Sample]
    ) -> Generator[int, None, dict[str, float]]:
        """For the filter, and for plain confidence on the same predictions.

        Confidence keeps as many pixels of each image as the filter does, so it needs no cut-off.
        """
        own, plain = FilterScores(), FilterScores()
        counts, risks = LabelCounts(self.networks.classes), RiskCoverage(len(samples))
        self.networks.seed("scoring")
        for _, items in in_batches(source, samples):
            labels, trusted, score, truth = self._judge(items)
            counts.add(labels, truth)
            risks.add(score, labels, truth)
            parts = trusted, score, labels.confidence, labels.predicted == truth
            maps = [part.cpu().numpy() for part in parts]
            for image, counted in enumerate((truth != VOID).cpu().numpy()):
                kept, rank, confidence, right = (one[image][counted] for one in maps)
                own.add(kept, rank, right)
                plain.add(surest(confidence, int(np.count_nonzero(kept))), confidence, right)
            yield len(items)
        scores = own.summary("filter") | plain.summary("confidence")
        scores |= counts.summary("labels") | risks.summary("labels")
        return scores | {"filter/images": len(samples)}

    def pictures(self, source: Source, samples: Sequence[Sample]) -> dict[str, Bytes]:
        found: dict[str, Bytes] = {}
        for number, sample in enumerate(a_few(samples)):
            judged = self._judge([source.load(sample)])
            maps = {"prediction": judged.labels.predicted[0], "keep": judged.trusted[0]}
            found |= picture(f"unlabeled/{number}", source.to_show(sample), **maps)
        return found

    @predicting()
    def _judge(self, items: Sequence[Item]) -> _Judged:
        """The filter sees the labeller's windows; where they overlap, the last answer stands."""
        device, evaluation = self.networks.device, self.networks.settings.evaluation
        images = images_of(items, self.networks)
        blank = np.full(items[0].image.shape[:2], VOID, np.uint8)
        masks = [blank if item.mask is None else item.scaled_mask() for item in items]
        truth = torch.from_numpy(np.stack(masks)).long().to(device)
        wholes = [torch.empty_like(truth, dtype=dtype) for dtype in _DTYPES]
        with self.networks.autocast, eval_mode(self.labeler):
            logits = whole_logits(self.labeler, images, evaluation)
            for window in sliding_windows(truth.shape[-2:], evaluation):
                part = (..., *window)
                hidden = truth[part] if isinstance(self.filter, Oracle) else None
                maps = functools.partial(self.labeler.encoder, images[part])
                prediction = Prediction(images[part], logits[part], hidden, _maps=maps)
                for whole, values in zip(wholes, self._answer(prediction), strict=True):
                    whole[part] = values
        *labels, trusted, score = wholes
        return _Judged(PseudoLabels(*labels), trusted, score, truth)

    def _answer(self, prediction: Prediction) -> tuple[Tensor, ...]:
        """The parts of `PseudoLabels`, and then the filter's trust and ranking."""
        with BuffersKept(self.filter):
            selection = select(self.filter, prediction)
        taught = prediction.labels if selection.labels is None else selection.labels
        keep, score = selection.keep, selection.score
        trusted = keep & (taught == prediction.labels)  # to change a label is to flag it
        if selection.weight is not None:
            score = trusted * selection.weight if score is None else score
            keep, trusted = keep * selection.weight, trusted & (selection.weight >= 0.5)
        score = trusted if score is None else score
        return prediction.labels, prediction.confidence, taught, keep, trusted, score
