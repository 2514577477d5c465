"""The baseline: the same networks and losses in plain PyTorch, with the released code's habits.

It runs the encoder three times on the labelled batch and each auxiliary decoder twice, calls ELN
once a decoder, computes Proj heads that nothing reads, trains on the clean unlabelled view too,
and sends one summed loss backward. It decodes its images at every step, and reads each loss.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import v2

from eln_study.config.settings import Network, Phase, Settings
from eln_study.data.catalog import Sample
from eln_study.data.loading.batches import MEAN, STD, Tensors
from eln_study.methods import losses
from eln_study.models.encoders import Encoder, build_encoder
from eln_study.models.heads import DeepLabHead
from eln_study.models.layers import AtrousConv
from eln_study.training import metrics


def resize(x: Tensor, size: Sequence[int]) -> Tensor:
    return F.interpolate(x, tuple(size), mode="bilinear")


class Head(nn.Module):
    """A decoder that always computes its Proj head, if it has one."""

    def __init__(
        self, encoder: Encoder, network: Network, outputs: int, embedding: int = 0
    ) -> None:
        super().__init__()
        self.decoder, width = DeepLabHead(encoder.channels, outputs, network), network.channels
        for layer in self.decoder.modules():
            if isinstance(layer, AtrousConv):
                layer.__class__ = nn.Conv2d  # which computes every tap
        self.proj: nn.Module = nn.Identity()
        if embedding:
            self.proj = nn.Sequential(
                nn.Conv2d(width, width, 1), nn.ReLU(), nn.Conv2d(width, embedding, 1)
            )

    def forward(self, maps: list[Tensor], size: Sequence[int]) -> tuple[Tensor, Tensor]:
        high = resize(self.decoder.aspp(maps[-1]), maps[0].shape[-2:])
        trunk = self.decoder.fuse(torch.cat([high, self.decoder.low(maps[0])], dim=1))
        return resize(self.decoder.seg(trunk), size), self.proj(trunk)


class Net(nn.Module):
    def __init__(self, network: Network, inputs: int, outputs: int, embedding: int = 0) -> None:
        super().__init__()
        self.encoder = build_encoder(network, inputs, dilate=bool(embedding))
        self.head = Head(self.encoder, network, outputs, embedding)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        return self.head(self.encoder(images), images.shape[-2:])


class Baseline:
    def __init__(self, settings: Settings, classes: int, *, clean_view: bool = True) -> None:
        self.settings, self.classes, self.clean_view = settings, classes, clean_view
        model, self.learns = settings.model, settings.filter in ("eln", "secn")
        self.student = Net(model, 3, classes, model.embedding)
        count = settings.eln.aux_decoders * self.learns
        self.aux = nn.ModuleList(
            Head(self.student.encoder, model, classes, model.embedding) for _ in range(count)
        )
        self.eln = Net(settings.eln, classes + 4, 1 if settings.filter == "eln" else classes)
        self.teacher: Net | None = None
        networks = nn.ModuleList([self.student, self.aux, self.eln])
        self.optimizer = torch.optim.AdamW(networks.parameters(), settings.optim.lr)

    def step(self, batch: Tensors, phase: Phase) -> dict[str, float]:
        images, truth = batch["images"], batch["truth"]
        main = self.student(images)[0]
        terms = {"sup": losses.sup_loss(main, truth)}
        if phase != "pretrain" and self.learns:
            terms |= self._labeled(images, truth, main)
        if self_trains := phase == "semi" and not self.settings.supervised:
            terms |= self._unlabeled(batch)
        self.optimizer.zero_grad()
        torch.stack(list(terms.values())).sum().backward()
        self.optimizer.step()
        if self_trains and self.teacher is not None:
            beta = self.settings.beta
            for old, new in zip(
                self.teacher.state_dict().values(), self.student.state_dict().values(), strict=True
            ):
                old.copy_(beta * old + (1 - beta) * new)
        return {name: term.item() for name, term in terms.items()}

    def _judge(self, images: Tensor, logits: Tensor) -> Tensor:
        probabilities = logits.softmax(1)
        entropy = -(probabilities * logits.log_softmax(1)).sum(1, keepdim=True)
        return self.eln(torch.cat([images, probabilities, entropy], 1))[0]

    def _labeled(self, images: Tensor, truth: Tensor, main: Tensor) -> Tensors:
        size, per_image = images.shape[-2:], losses.cross_entropy(main, truth)
        with torch.no_grad():
            features = self.student.encoder(images)
        aux = eln = torch.zeros(())
        for decoder, alpha in zip(self.aux, self.settings.eln.active_alphas, strict=True):
            own = losses.cross_entropy(decoder(features, size)[0], truth)
            aux = aux + losses.aux_loss(own, per_image, alpha)[0]
        with torch.no_grad():
            features = self.student.encoder(images)
            outputs = [decoder(features, size)[0] for decoder in (self.student.head, *self.aux)]
        self.eln.train()
        for logits in outputs:
            judged = self._judge(images, logits)
            if self.settings.filter == "eln":
                eln = eln + losses.eln_loss(judged[:, 0], logits.argmax(1), truth)
            else:
                eln = eln + losses.sup_loss(judged, truth)
        return {"aux": aux, "eln": eln / len(outputs)}

    def _unlabeled(self, batch: Tensors) -> Tensors:
        settings = self.settings
        if self.teacher is None:
            self.teacher = copy.deepcopy(self.student).eval()
        with torch.no_grad():
            logits, keys = self.teacher(batch["clean"])
            labels, keep = logits.argmax(1), batch["inside"]
            self.eln.eval()
            if settings.filter == "eln":
                keep = self._judge(batch["clean"], logits)[:, 0] > 0
            elif settings.filter == "secn":
                labels = self._judge(batch["clean"], logits).argmax(1)
            elif settings.filter == "threshold":
                keep = logits.softmax(1).amax(1) > settings.threshold
            elif settings.filter == "oracle":
                keep = labels == batch["hidden"]
        terms = {}
        for view in ("perturbed", "clean") if self.clean_view else ("perturbed",):
            logits, anchors = self.student(batch[view])
            terms[f"pseudo_{view}"] = losses.pseudo_loss(logits, labels, keep, batch["inside"])
            if settings.loss.contra:
                pixels = torch.randperm(keys[:, 0].numel())[: settings.loss.contra_pixels]
                small = F.interpolate(torch.stack([labels, keep], 1).float(), keys.shape[-2:])
                rows = [
                    part.permute(0, 2, 3, 1).flatten(0, 2)[pixels]
                    for part in (anchors, keys, small)
                ]
                contra = losses.contra_loss(
                    rows[0], rows[1], rows[2][:, 0], rows[2][:, 1] > 0, settings.tau
                )
                terms[f"contra_{view}"] = settings.loss.contra * contra
        return terms

    @torch.no_grad()
    def evaluate(self, samples: Sequence[Sample]) -> float:
        self.student.eval()
        matrix = torch.zeros(self.classes, self.classes, dtype=torch.long)
        for start in range(0, len(samples), 32):
            images, truth = decode(samples[start : start + 32])
            matrix += metrics.confusion(
                self.student(_NORMALIZE(images))[0].argmax(1), truth, self.classes
            )
        self.student.train()
        return metrics.mean_iou(matrix)


_NORMALIZE = v2.Normalize(MEAN, STD)
_PERTURB = v2.Compose([v2.ColorJitter(0.4, 0.4, 0.4, 0.1), v2.RandomGrayscale(0.2)])


def _perturb(images: Tensor) -> Tensor:
    return torch.stack([_PERTURB(image) for image in images])


def check_covered(settings: Settings) -> None:
    """Refuse an arm for which the baseline would do other work than the product."""
    augment = settings.augment
    known = settings.filter in ("eln", "secn", "threshold", "none", "oracle", "supervised")
    if not (known and settings.loss.pseudo) or augment.move or augment.cutmix or augment.labeled:
        raise SystemExit("The baseline lacks this recipe's filter, losses or augmentation.")


def decode(samples: Sequence[Sample]) -> tuple[Tensor, Tensor]:
    images = np.stack([Image.open(sample.image).convert("RGB") for sample in samples])
    masks = np.stack([Image.open(str(sample.mask)) for sample in samples])
    return torch.from_numpy(images).permute(0, 3, 1, 2).contiguous() / 255, torch.from_numpy(
        masks
    ).long()


def load_batch(
    labeled: Sequence[Sample], unlabeled: Sequence[Sample], settings: Settings, phase: Phase
) -> Tensors:
    """From files that already have the crop's size."""

    def draw(samples: Sequence[Sample], count: int) -> list[Tensor]:
        parts = decode([samples[n] for n in torch.randint(len(samples), (count,))])
        return [part.flip(-1) for part in parts] if torch.rand(()) < 0.5 else list(parts)

    images, truth = draw(labeled, settings.batch.labeled)
    if phase == "semi" and settings.augment.perturb_labeled:
        images = _perturb(images)
    batch = {"images": _NORMALIZE(images), "truth": truth}
    if phase == "semi" and not settings.supervised:
        clean, hidden = draw(unlabeled, settings.batch.unlabeled)
        perturbed = _perturb(clean)
        batch |= {"clean": _NORMALIZE(clean), "perturbed": _NORMALIZE(perturbed), "hidden": hidden}
        batch["inside"] = torch.ones_like(hidden, dtype=torch.bool)
    return batch
