"""The figures on pseudo labels equal a plain recount, and neither they nor counting move a weight."""

import contextlib
from collections import Counter

import numpy as np
import pytest
import torch
from support import same_weights, train, trainer_of
from torch.utils.flop_counter import FlopCounterMode

from eln_study import Filter, Loss, Selection
from eln_study.config.settings import PHASES
from eln_study.training import loop
from eln_study.training.counting import counting
from eln_study.training.diagnostics import LabelCounts, PseudoLabels, RiskCoverage
from eln_study.training.evaluation import images_of

BRIEF = {"steps": {"pretrain": 2, "eln": 2, "semi": 4}, "log": {"every": 2, "evaluate_every": 4}}


def recount(labels, truth, reach=1):
    """Pixel by pixel."""
    top, bottom = Counter(), Counter()

    def count(name, hit, weight=1):
        top[name] += hit * weight
        bottom[name] += weight

    truth, parts = truth.tolist(), [part.tolist() for part in labels]
    for b, y, x in np.ndindex(labels.keep.shape):
        if (true := truth[b][y][x]) == 255:
            continue
        predicted, confidence, taught, keep = (part[b][y][x] for part in parts)
        row, column = truth[b][y], [line[x] for line in truth[b]]
        around = row[max(0, x - reach) : x + reach + 1] + column[max(0, y - reach) : y + reach + 1]
        passed, near = keep * (taught == predicted), set(around) != {true}
        count("accuracy", predicted == true)
        count("kept_accuracy", taught == true, keep)
        count(f"class_kept/{predicted}", passed)
        count(f"class_precision/{taught}", taught == true, keep)
        count(f"class_recall/{true}", keep * (taught == true))
        for kind, holds in {
            "boundary": near,
            "inside": not near,
            "confident": confidence > 0.9,
        }.items():
            count(f"error_rate/{kind}", predicted != true, holds)
            count(f"error_share/{kind}", holds, predicted != true)
            count(f"caught/{kind}", 1 - passed, holds and predicted != true)
    return {name: top[name] / bottom[name] for name in bottom if bottom[name]}


def below(prefix, scores):
    return {k.removeprefix(prefix): v for k, v in scores.items() if k.startswith(prefix)}


def made_up(seed, shape=(3, 12, 16)):
    torch.manual_seed(seed)
    blocks = torch.tensor([0, 0, 1, 2, 255])[torch.randint(5, (shape[0], 4, 4))]
    truth = blocks.repeat_interleave(shape[1] // 4, 1).repeat_interleave(shape[2] // 4, 2)
    predicted = torch.where(torch.rand(shape) < 0.7, truth % 4, torch.randint(4, shape))
    taught = torch.where(torch.rand(shape) < 0.8, predicted, torch.randint(3, shape))
    keep = torch.rand(shape) < 0.6
    keep = keep * torch.rand(shape) if seed % 2 else keep
    return PseudoLabels(predicted, torch.rand(shape), taught, keep), truth


@pytest.mark.parametrize("seed", range(4))
def test_the_counts_equal_a_recount(seed):
    (labels, truth), counts = made_up(seed), LabelCounts(5)
    for part in (slice(0, 1), slice(1, 3)):
        counts.add(PseudoLabels(*(one[part] for one in labels)), truth[part])
    assert below("x/", counts.summary("x")) == pytest.approx(recount(labels, truth), abs=1e-6)


def test_the_boundary_widens_with_the_image():
    (labels, truth), counts = made_up(0, (1, 200, 204)), LabelCounts(5)
    counts.add(labels, truth)
    assert below("x/", counts.summary("x")) == pytest.approx(recount(labels, truth, reach=2))


def test_risk_is_the_error_rate_of_the_most_trusted_pixels():
    labels, truth = made_up(1, (1, 20, 20))
    truth, risks = truth % 4, RiskCoverage(1)
    risks.add(torch.ones(1, 20, 20), labels, truth)
    found, wrong = risks.summary("x"), (labels.predicted != truth).flatten().double()
    in_order = wrong[labels.confidence.flatten().argsort(descending=True)]
    for coverage in range(10, 101, 10):
        assert found[f"x/confidence_risk/{coverage}"] == pytest.approx(
            in_order[: 4 * coverage].mean()
        )
        assert found[f"x/risk/{coverage}"] == pytest.approx(wrong.mean())  # all tied


def test_the_final_figures_are_the_teachers_on_every_unlabelled_image():
    trainer = train(trainer_of(BRIEF | {"filter": "threshold", "threshold": 0.22}), *PHASES)
    items = [trainer.source.load(sample) for sample in trainer.batches.unlabeled]
    confidence, predicted = (
        trainer.networks.teacher(images_of(items, trainer.networks)).softmax(1).max(1)
    )
    truth = torch.tensor(np.stack([item.scaled_mask() for item in items]))
    expected = recount(PseudoLabels(predicted, confidence, predicted, confidence > 0.22), truth)
    found = below("labels/", trainer.scores())
    assert {k: v for k, v in found.items() if "risk" not in k} == pytest.approx(expected, abs=1e-3)
    assert found["risk/100"] == pytest.approx(1 - expected["accuracy"], abs=1e-3)


CACHED = {
    "model": {"frozen": True, "head": "light"},
    "data": {"resize": 32, "crop": 32},
    "cache": {"enabled": True, "stride": 2},
}


@pytest.mark.parametrize("changes", [{"data.crop": 24}, CACHED], ids=["live", "cached"])
def test_the_curves_judge_the_masks_of_the_steps_own_images(changes):
    """The oracle keeps what is right, by masks that it is given with the batch."""
    rows = train(
        trainer_of(BRIEF | changes | {"filter": "oracle", "log": {"every": 1}}), *PHASES
    ).rows
    assert len({row["kept"] for row in rows}) > 1
    assert [row["pseudo/accuracy"] for row in rows] == pytest.approx([row["kept"] for row in rows])


class ReadsMaps(Filter):
    def __init__(self, classes):
        super().__init__(classes)
        self.scale = torch.nn.Parameter(torch.ones(()))

    def select(self, prediction):
        return Selection(prediction.inside, self.score(prediction))

    def loss(self, prediction, truth):
        return self.score(prediction).square().mean()

    def score(self, prediction):
        assert not prediction.maps[-1].requires_grad
        return (
            self.scale * prediction.maps[-1].mean((1, 2, 3))[:, None, None] + prediction.confidence
        )


@pytest.mark.parametrize("changes", [{"evaluation.window": 24}, CACHED], ids=["live", "cached"])
def test_a_filter_can_read_the_encoders_maps(changes):
    trainer = train(trainer_of(BRIEF | changes | {"filter": f"{__name__}:ReadsMaps"}), *PHASES)
    assert trainer.method.filter.scale != 1 and "filter/auroc" in trainer.scores()


class Adversarial(Loss):
    def forward(self, view):
        images = view.images.clone().requires_grad_()
        (slope,) = torch.autograd.grad(view.student(images).square().mean(), images)
        size = torch.func.grad(lambda x: x.square().sum())(slope).sign()
        return (view.student(view.images + size / 100) - view.logits).square().mean()


@pytest.mark.parametrize(
    "changes",
    [
        {"eln.alpha_scale": 0.01, "loss.dice": 1},
        {
            "method": "unimatch_v2",
            "model": {"head": "dpt", "backbone": "timm/test_vit"},
            "threshold": 0.1,
        },
        {"filter": "none", "loss.terms.vat.class": f"{__name__}:Adversarial"},
        CACHED,
    ],
    ids=["eln", "transformer", "gradients", "cached"],
)
def test_measuring_changes_no_weight(changes, monkeypatch):
    measured = train(trainer_of(BRIEF | changes), *PHASES)
    assert measured.counted.flops and "pseudo/accuracy" in measured.rows[0]
    monkeypatch.setattr(loop, "counting", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(loop.Loop, "_diagnosis", lambda _: {})
    plain = train(trainer_of(BRIEF | changes), *PHASES)
    for name, network in measured.networks.modules.items():
        assert same_weights(network, plain.networks.modules[name]), name


def test_flops_are_torchs_own_count_and_memory_is_the_peak():
    first, second = (train(trainer_of(BRIEF), "pretrain") for _ in range(2))
    with FlopCounterMode(display=False) as counter:
        second.method.run(second.batches[1], 1)
    assert first.counted.flops == counter.get_total_flops()
    with counting(first.networks) as counted:
        for _ in range(3):
            (torch.zeros(1000).view(10, -1) + 1).add_(1)  # two of 4,000 bytes at a time
    assert counted.memory - counted.state_bytes == 8000
