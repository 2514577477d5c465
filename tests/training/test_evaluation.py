"""Dice, and the sliding window."""

import dataclasses

import numpy as np
import pytest
import torch
from data_support import read_image
from scipy.spatial import distance
from support import plain_data, train, trainer_of
from torch import nn

from eln_study.config.settings import Evaluation
from eln_study.counts import scores_from
from eln_study.data.catalog import Sample
from eln_study.errors import InputError
from eln_study.export.model import Predictor, model_bytes
from eln_study.export.tiling import segment_in_tiles
from eln_study.training import devices
from eln_study.training.gpus import Card
from eln_study.training.metrics import ImageCounts, confusion
from eln_study.training.prediction import segment, sliding_windows, whole_logits


def scipy_dice(volumes):
    """Over (predicted, truth) pairs of flat arrays."""
    held = {number for _, truth in volumes for number in truth} - {0, 255}
    return 100 * np.mean(
        [
            1 - distance.dice(predicted[truth != 255] == number, truth[truth != 255] == number)
            for predicted, truth in volumes
            for number in {*predicted[truth != 255], *truth} & held
        ]
    )


def test_dice_matches_scipy_by_volume():
    rng, names = np.random.default_rng(0), ["a", "b", "a", "", "", "b", "a"]
    samples = [Sample(f"{n}", "", "", volume=name) for n, name in enumerate(names)]
    counts = ImageCounts(samples, 5)
    predicted, truth = rng.choice([0, 1, 2], (7, 40)), rng.choice([0, 1, 3, 255], (7, 40))
    predicted[3] = truth[3] = np.arange(40) % 2  # classes 2 and 3 have no score here
    for sample, *pair in zip(samples, torch.tensor(predicted), torch.tensor(truth), strict=True):
        counts.add(confusion(*pair, 5), sample)
    scores = scores_from(counts.arrays() | {"background": [0]}, "")
    volumes = [(predicted[at].ravel(), truth[at].ravel()) for at in ([0, 2, 6], [1, 5], [3], [4])]
    assert scores["dice"] == pytest.approx(scipy_dice(volumes))
    assert [name for name in scores if "dice/" in name] == ["dice/1", "dice/3"]  # 2 is not held


@pytest.mark.parametrize("window", [None, [16, 24]])
def test_scores_are_those_of_the_exported_models_masks(tmp_path, window):
    changes = {"data.root": plain_data(tmp_path / "data", val=6), "evaluation.window": window}
    trainer = train(
        trainer_of(changes | {"steps": {"pretrain": 12, "semi": 1}}), "pretrain", "semi"
    )
    catalog, network = trainer.source.catalog, trainer.networks.student
    val = [dataclasses.replace(one, volume=f"v{n % 2}") for n, one in enumerate(catalog.val)]
    trainer.source.catalog = dataclasses.replace(catalog, val=tuple(val[:4]), test=tuple(val[4:]))
    weights = {key: value.contiguous().numpy() for key, value in network.state_dict().items()}
    path = tmp_path / "student.safetensors"
    path.write_bytes(model_bytes(weights, trainer.settings.flat(), list(catalog.class_names)))
    predictor, scores = Predictor(path), trainer.scores()
    assert predictor.evaluation == trainer.settings.evaluation
    pairs = [
        np.stack([predictor(read_image(one.image)).ravel(), trainer.source.load(one).mask.ravel()])
        for one in val
    ]
    volumes = [np.hstack(pairs[:4:2]), np.hstack(pairs[1:4:2])]
    # Another batch size may round a pixel or two the other way.
    assert scores["dice"] == pytest.approx(scipy_dice(volumes), abs=0.3)
    assert scores["test_dice"] == pytest.approx(scipy_dice(pairs[4:]), abs=0.3)
    assert "teacher_dice" in scores


@pytest.mark.parametrize("overlap", [0, 0.25, 0.99])
@pytest.mark.parametrize("shape", [(16, 24), (10, 50), (33, 25)])
def test_windows_cover_the_image_and_keep_their_size(shape, overlap):
    covered = torch.zeros(shape)
    for window in sliding_windows(shape, Evaluation(window=(16, 24), overlap=overlap)):
        assert covered[window].shape == (min(16, shape[0]), 24)
        covered[window] += 1
    assert covered.min() >= 1


class LessItsMean(nn.Module):
    def forward(self, images):
        return images - images.mean((2, 3), keepdim=True)


def test_overlapping_windows_are_averaged():
    images = torch.randn(2, 3, 16, 36, generator=torch.Generator().manual_seed(0))
    sliding = Evaluation(window=16, overlap=0.5)
    logits = whole_logits(LessItsMean(), images, sliding)
    for x in range(36):
        means = [images[..., s : s + 16].mean((2, 3)) for s in (0, 8, 16, 20) if s <= x < s + 16]
        torch.testing.assert_close(
            logits[..., x], images[..., x] - sum(means)[..., None] / len(means)
        )
    labels = segment(LessItsMean(), images, [(16, 36), (20, 50)], sliding)
    assert labels[0].equal(logits[0].argmax(0)) and labels[1].shape == (20, 50)


def test_no_network_is_given_more_than_a_window():
    trainer, sizes = train(trainer_of({"evaluation.window": 16, "steps.semi": 1}), "semi"), set()
    networks = trainer.networks
    for network in (networks.student, networks.teacher, networks.modules["filter"].network):
        network.encoder.register_forward_pre_hook(lambda _, given: sizes.add(given[0].shape[2:]))
    trainer.scores(), trainer.pictures(), trainer.closing_rows()
    assert sizes == {(16, 16)}


def test_the_oracle_is_scored_as_perfect_through_windows():
    trainer = train(trainer_of({"evaluation.window": 20, "filter": "oracle"}), "semi")
    scores = trainer.scores()
    assert scores["filter/f1"] == scores["filter/error_f1"] == 1


def test_scoring_is_not_in_tf32_and_leaves_training_as_it_was():
    trainer, seen = trainer_of({"filter": "threshold", "data.generated.val": 1}), set()
    trainer.begin("semi")
    convolutions = torch.backends.cudnn.conv
    for network in (trainer.networks.student, trainer.networks.teacher):
        network.decoder.register_forward_hook(lambda *_: seen.add(convolutions.fp32_precision))
    trainer.scores()
    segment_in_tiles(trainer.networks.student, np.zeros((32, 32, 3), np.uint8), (32, 32), (24, 24))
    assert seen == {"ieee"}
    assert torch.backends.cudnn.allow_tf32


def test_a_named_gpu_is_tried_as_for_a_study(monkeypatch):
    monkeypatch.setattr(devices, "try_card", lambda index: Card(problem=f"{index} has no kernels"))
    with pytest.raises(InputError, match="--device cuda:1 cannot be used: 1 has no kernels"):
        devices.named_device("cuda:1")
