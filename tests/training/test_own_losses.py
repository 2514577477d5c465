"""What a user's loss and filter are given, and what they leave alone."""

import random

import numpy as np
import pytest
import torch
from support import same_weights, train, trainer_of

from eln_study import Filter, Loss, Selection, testing
from eln_study.methods import method_class
from eln_study.methods.filters.paper import Eln
from eln_study.models.heads.small import LightHead

MINE = """
import random, numpy, torch
import torch.nn.functional as F
from eln_study import *

class Supervised(Loss):
    def forward(self, view):
        pixels = F.cross_entropy(view.labeled.logits, view.labeled.truth, ignore_index=255, reduction="none")
        return (pixels.sum((1, 2)) / (view.labeled.truth != 255).sum((1, 2))).mean()

class Features(Loss):
    def forward(self, view):
        return view.labeled.features.square().mean()

class SecondPass(Loss):
    def forward(self, view):
        torch.rand(1), numpy.random.rand(), random.random()
        return 0 * view.student(3 * view.images).mean()

class Draws(Loss):
    def forward(self, view):
        self.log("my/numpy", numpy.random.rand())
        self.log("my/python", random.random())
        self.log("my/one", 1)
        self.log("my/never", view.logits[:0].mean())
        return view.logits.square().mean()

class Counting(Filter):
    def select(self, prediction):
        self.log("my/images", len(prediction.images))
        return Selection(prediction.inside)

class DrawsLate(SelfTraining):
    views = ("strong",)

    def semi(self, batch):
        self.supervise_and_teach_filter(batch)
        loss = self.view_loss(self.view(batch, "strong", self.label_and_filter(batch)))
        (loss * (torch.rand(()) + numpy.random.rand() + random.random())).backward()
"""
SHORT = {"filter": "none", "steps.semi": 2, "log.every": 1}


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    (tmp_path / "own_losses.py").write_text(MINE)
    monkeypatch.syspath_prepend(tmp_path)


def term(name):
    return {"loss.terms.mine.class": f"own_losses:{name}"}


def gradients(changes):
    """Of the first step of `semi`, by network and weight."""
    trainer, found = trainer_of(SHORT | {"loss.pseudo": 0, "loss.contra": 0} | changes), {}
    trainer.begin("semi")
    trainer.networks.optimize = lambda *_: None
    trainer.train_step()
    for network, module in trainer.networks.modules.items():
        found |= {(network, k): p.grad for k, p in module.named_parameters() if p.grad is not None}
    return found


@pytest.mark.parametrize(
    "changes",
    [{}, {"runtime.recompute": True}, {"method": "unimatch"}, {"method": "cps"}],
)
def test_the_supervised_loss_as_a_term_doubles_the_gradient(changes):
    """In every method, the views' weights add up to that of the supervised loss."""
    plain = gradients(changes | term("Supervised") | {"loss.terms.mine.weight": 1e-30})
    doubled = gradients(changes | term("Supervised"))
    torch.testing.assert_close(doubled, {key: 2 * one for key, one in plain.items()})


def test_the_labelled_outputs_take_no_second_pass():
    trainer, passes = trainer_of(SHORT | term("Features")), []
    trainer.begin("semi")
    trainer.networks.student.decoder.register_forward_hook(lambda *_: passes.append(1))
    trainer.train_step()
    assert len(passes) == 2  # the labelled batch, and the view


@pytest.mark.parametrize("method", ["eln", "unimatch", "own_losses:DrawsLate"])
def test_a_loss_without_a_gradient_changes_nothing(method):
    plain = train(trainer_of(SHORT | {"method": method}), "semi")
    with_term = train(trainer_of(SHORT | {"method": method} | term("SecondPass")), "semi")
    assert same_weights(plain.networks.student, with_term.networks.student)


def test_numpy_and_python_draw_by_replicate_and_step():
    def draws(replicate):
        np.random.seed(), random.seed()
        rows = train(trainer_of(SHORT | term("Draws"), replicate=replicate), "semi").rows
        return [row[name] for row in rows for name in ("my/numpy", "my/python")]

    first = draws(0)
    assert draws(0) == first
    assert len({*first, *draws(1)}) == 8


def test_logged_values_are_averaged_over_views_and_nan_is_left_out():
    changes = SHORT | term("Draws") | {"method": "unimatch", "filter": "own_losses:Counting"}
    row = train(trainer_of(changes), "semi").rows[0]
    assert row["my/one"] == 1
    assert row["my/images"] == 2
    assert "my/never" not in row


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("a b", 1, "MLflow cannot take"),
        ("val/miou", 1, "'my/val/miou'"),
        ("kept", 1, "built-in curve"),
        ("loss/sup", 1, "built-in curve"),
        ("my/map", torch.ones(2, 3), r"not shape \[2, 3\]"),
    ],
)
def test_a_bad_curve_is_refused(name, value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Loss().log(name, value)


def test_a_random_view_fits_together_and_follows_its_seed():
    before = torch.get_rng_state()
    view = testing.random_view(classes=4, width=6)
    assert torch.get_rng_state().equal(before)
    assert (
        view.logits.shape
        == view.teacher_logits.shape
        == view.labeled.logits.shape
        == (2, 4, 32, 32)
    )
    assert view.features.shape == view.teacher_features.shape == view.labeled.features.shape
    assert view.features.shape[1] == 6
    assert view.logits.equal(testing.random_view(classes=4, width=6).logits)
    assert not view.logits.equal(testing.random_view(classes=4, width=6, seed=1).logits)


def test_the_random_inputs_serve_a_filter_a_head_and_a_method():
    class Half(Filter):
        def select(self, prediction):
            return Selection(prediction.confidence > self.log("my/progress", prediction.progress))

    half, networks = Half(3), testing.random_networks()
    assert half.select(testing.random_prediction()).keep.shape == (2, 32, 32)
    assert testing.logged(half) == {"my/progress": 0.5}
    assert Eln(3, networks.settings).loss(testing.random_prediction(), testing.random_truth()) > 0
    assert LightHead((8, 16, 32), 3, 5)(testing.random_maps(), (32, 32))[0].shape == (2, 3, 4, 4)
    method = method_class(networks.settings)(networks)
    assert method.run(testing.random_batch(method), 0)["loss/sup"] > 0
