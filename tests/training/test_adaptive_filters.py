"""Each filter against its definition in plain loops, over several batches with padding."""

import math
import statistics

import numpy as np
import pytest
import torch
from support import ROOT, settings_of, train, trainer_of

from eln_study import Filter, Prediction, Selection
from eln_study.methods.filters import build_filter, select
from eln_study.methods.filters.paper import KeepAll

CLASSES = 4


def batches():
    """A prediction, and the place and probabilities of each pixel that is not padding."""
    rng = torch.Generator().manual_seed(0)
    for _ in range(5):
        logits = 2 * torch.randn(2, CLASSES, 5, 6, generator=rng, dtype=torch.float64)
        logits[:, 0] += 1
        padding = torch.zeros(2, 5, 6, dtype=torch.bool)
        padding[1, :, 4:] = True
        pixels = {}
        for image, y, x in np.ndindex(2, 5, 6):
            powers = [math.exp(logit) for logit in logits[image, :, y, x].tolist()]
            if not padding[image, y, x]:
                pixels[image, y, x] = [power / sum(powers) for power in powers]
        yield Prediction(torch.zeros(2, 3, 5, 6), logits, padding=padding), pixels


def built(name, **changes):
    return build_filter(settings_of({"filter": name} | changes), CLASSES).double()


def test_freematch():
    chooser, level, shares = built("freematch", momentum=0.6), 1 / CLASSES, [1 / CLASSES] * CLASSES
    for prediction, pixels in batches():
        level = 0.6 * level + 0.4 * statistics.fmean(map(max, pixels.values()))
        shares = [
            0.6 * share + 0.4 * statistics.fmean(p[k] for p in pixels.values())
            for k, share in enumerate(shares)
        ]
        expected = [
            max(p) >= level * shares[p.index(max(p))] / max(shares) for p in pixels.values()
        ]
        keep = select(chooser, prediction).keep
        assert [keep[at].item() for at in pixels] == expected
    assert not all(expected) and chooser.level.item() == pytest.approx(level)


def test_softmatch():
    chooser, mean, variance = built("softmatch", beta=0.3), 1 / CLASSES, 1
    for prediction, pixels in batches():
        confidences = list(map(max, pixels.values()))
        mean = 0.3 * mean + 0.7 * statistics.fmean(confidences)
        variance = 0.3 * variance + 0.7 * statistics.pvariance(confidences)
        expected = [math.exp(-(min(c - mean, 0) ** 2) / (2 * variance / 4)) for c in confidences]
        selection = select(chooser, prediction)
        assert [selection.weight[at].item() for at in pixels] == pytest.approx(expected)
        assert selection.keep.all()


@pytest.mark.parametrize(("progress", "dropped"), [(0, 10), (0.25, 7), (0.5, 5), (1, 0)])
def test_entropy(progress, dropped):
    for prediction, pixels in batches():
        ranked = sorted(pixels, key=lambda at: sum(p * math.log(p) for p in pixels[at]))
        keep = select(built("entropy"), prediction, progress).keep
        assert {at for at in pixels if not keep[at]} == set(ranked[:dropped])


def test_progress_runs_through_stage_2_and_is_1_in_scoring(monkeypatch):
    seen = []

    def record(self, prediction):
        seen.append(prediction.progress)
        return Selection(prediction.inside)

    monkeypatch.setattr(KeepAll, "select", record)
    trainer = trainer_of({"filter": "none", "steps.semi": 4})
    with pytest.raises(TypeError, match="scheduled = True"):
        train(trainer, "semi")
    monkeypatch.setattr(KeepAll, "scheduled", True)
    train(trainer, "semi").scores()
    assert seen[:4] == [0, 0.25, 0.5, 0.75] and set(seen[4:]) == {1}


def test_the_manuals_filter_trains_and_is_scored_without_a_trace(tmp_path, monkeypatch):
    manual = (ROOT / "docs" / "filters.md").read_text(encoding="utf-8")
    (tmp_path / "easing.py").write_text(manual.split("```python")[-1].split("```")[0])
    monkeypatch.syspath_prepend(tmp_path)
    trainer = train(trainer_of({"filter": "easing:Easing", "steps.semi": 2}), "semi")
    usual = trainer.networks.modules["filter"].usual.item()
    assert usual > 1 / 5 and "filter/auroc" in trainer.scores() and trainer.pictures()
    assert trainer.networks.modules["filter"].usual.item() == usual


@pytest.mark.parametrize("weight", [-0.1, 1.1])
def test_a_weight_out_of_range_is_refused(weight):
    class Heavy(Filter):
        def select(self, prediction):
            return Selection(prediction.inside, weight=prediction.inside * weight)

    with pytest.raises(ValueError, match=r"Heavy\.select gave a weight"):
        select(Heavy(CLASSES), next(batches())[0])
