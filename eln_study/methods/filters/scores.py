"""How well a filter finds the errors in pseudo labels: the paper's Table 4."""

from __future__ import annotations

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
from eln_study.models.buffers import buffers_kept
from eln_study.models.segmenter import EncoderDecoder
from eln_study.training.evaluation import a_few, eval_mode, images_of, in_batches, picture
from eln_study.training.metrics import FilterScores
from eln_study.training.networks import Networks
from eln_study.training.prediction import sliding_windows, whole_logits
from eln_study.training.ranking import surest


class _Judged(NamedTuple):
    """The pseudo labels and their confidence, the filter's trust and ranking, and the truth."""

    labels: Tensor
    confidence: Tensor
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
        self.networks.seed("scoring")
        for _, items in in_batches(source, samples):
            labels, confidences, trusted, scores, truth = (
                part.cpu().numpy() for part in self._judge(items)
            )
            maps = (trusted, scores, confidences, labels == truth)
            for image, counted in enumerate(truth != VOID):
                kept, rank, confidence, right = (one[image][counted] for one in maps)
                own.add(kept, rank, right)
                plain.add(surest(confidence, int(np.count_nonzero(kept))), confidence, right)
            yield len(items)
        return own.summary("filter") | plain.summary("confidence") | {"filter/images": len(samples)}

    def pictures(self, source: Source, samples: Sequence[Sample]) -> dict[str, Bytes]:
        found: dict[str, Bytes] = {}
        for number, item in enumerate(a_few(source, samples)):
            judged = self._judge([item])
            maps = {"prediction": judged.labels[0], "keep": judged.trusted[0]}
            found |= picture(f"unlabeled/{number}", item, **maps)
        return found

    @torch.no_grad()
    def _judge(self, items: Sequence[Item]) -> _Judged:
        """The filter sees the labeller's windows; where they overlap, the last answer stands."""
        device, evaluation = self.networks.device, self.networks.settings.evaluation
        images = images_of(items, self.networks)
        blank = np.full(items[0].image.shape[:2], VOID, np.uint8)
        masks = [blank if item.mask is None else item.scaled_mask() for item in items]
        truth = torch.from_numpy(np.stack(masks)).long().to(device)
        kinds = (torch.int64, torch.float32, torch.bool, torch.float32)
        labels, confidence, trust, rank = (torch.empty_like(truth, dtype=kind) for kind in kinds)
        with self.networks.autocast, eval_mode(self.labeler):
            logits = whole_logits(self.labeler, images, evaluation)
            for window in sliding_windows(truth.shape[-2:], evaluation):
                part = (..., *window)
                hidden = truth[part] if isinstance(self.filter, Oracle) else None
                prediction = Prediction(images[part], logits[part], hidden)
                with buffers_kept(self.filter):
                    selection = select(self.filter, prediction)
                trusted, score = selection.keep, selection.score
                if selection.labels is not None:  # to change a label is to flag it
                    trusted = trusted & (selection.labels == prediction.labels)
                if selection.weight is not None:
                    score = trusted * selection.weight if score is None else score
                    trusted = trusted & (selection.weight >= 0.5)
                labels[part], confidence[part] = prediction.labels, prediction.confidence
                trust[part], rank[part] = trusted, trusted if score is None else score
        return _Judged(labels, confidence, trust, rank, truth)
