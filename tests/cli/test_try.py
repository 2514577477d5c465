"""`eln-study try`, in this process."""

import re
import sys

import pytest
import torch
from driving import Lab
from support import train, write_study
from typer.testing import CliRunner

from eln_study.cli.commands import app
from eln_study.errors import InputError
from eln_study.study.try_arm import try_trial
from eln_study.training.trainer import Trainer

MINE = """
import torch
from eln_study import *

class Pull(Loss):
    def forward(self, view):
        print("images:", len(view.labeled.images))
        breakpoint(view)
        self.log("my/curve", 7)
        return view.logits.square().mean() + view.labeled.features.square().mean()

class Broken(Loss):
    def forward(self, view):
        breakpoint(view)
        return open("no such file")

class BrokenFilter(Filter):
    def loss(self, prediction, truth):
        return 1 / 0
"""
STUDY = """
replicates: 1
set: {filter: none, batch.labeled: 3, loss.terms.mine.class: "mine:Pull"}
space: {loss.terms.mine.weight: [0, 0.5]}
"""
FROZEN = (
    "set: {model.frozen: true, cache.enabled: true, data.resize: 64, data.crop: 64, filter: none}"
)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    lab = Lab(tmp_path)
    lab.plan("replicates: 1")  # writes the recipe
    lab.stops = []
    monkeypatch.setattr(sys, "breakpointhook", lab.stops.append)
    return lab


def tried(lab, text, *words):
    study = write_study(lab.folder, text)
    return CliRunner().invoke(app, ["try", str(study), "--recipe", "tiny.yaml", *words])


def files(lab):
    return {path: path.stat().st_mtime_ns for path in lab.folder.rglob("*") if path.stem != "study"}


def test_it_stops_and_prints_on_real_batches_only_and_stores_nothing(lab):
    before, result = files(lab), tried(lab, STUDY, "--steps", "2")
    assert result.exit_code == 0
    assert [len(view.labeled.images) for view in lab.stops] == [3, 3]
    assert re.findall(r"images: (\d)", result.output) == ["3", "3"]
    assert re.findall(r"(?m)^(\w+), step 2", result.output) == ["pretrain", "eln", "semi"]
    assert re.search(r"loss/mine +[\d.]+ +gradient norm [\d.]+", result.output)
    assert re.search(r"my/curve +7\n", result.output)
    assert files(lab) == before


@pytest.mark.parametrize("study", [STUDY, f"replicates: 1\n{FROZEN}"], ids=["live", "cached"])
def test_from_the_store_it_takes_the_steps_that_a_run_takes(lab, study):
    lab.run(study)
    trial, said = lab.trials[-1], []
    steps = list(try_trial(trial, lab.store, 3, said.append))
    assert said == ["pretrain and eln: from the store."]
    assert [step.values["loss/sup"] for step in steps] == [
        r["loss/sup"] for r in trial.result.rows[-3:]
    ]


def test_without_the_cache_the_same_features_are_encoded(lab):
    lab.run(f"replicates: 1\n{FROZEN}")
    (trial,), empty = lab.trials, Lab(lab.folder / "empty").store
    steps = list(try_trial(trial, empty, 3, print))
    assert [step.values["loss/sup"] for step in steps] == [r["loss/sup"] for r in trial.result.rows]


def test_a_terms_gradient_norm_is_that_of_its_share_of_the_gradient(lab):
    trial = lab.plan(STUDY, "steps.pretrain=0", "steps.eln=0", "loss.contra=0").trials[1]
    (step,) = try_trial(trial, lab.store, 1, print)

    def gradient(weight):
        settings = trial.arm.settings.model_copy(deep=True)
        vars(settings.loss.terms["mine"])["weight"] = weight
        with trial.plugins.installed():
            trainer = train(Trainer(settings, trial.catalog, trial.subset), "pretrain", "eln")
            trainer.begin("semi")
        trainer.networks.optimize = lambda *_: None
        trainer.train_step()
        weights = trainer.networks.student.parameters()
        return torch.cat([p.grad.flatten() for p in weights if p.grad is not None])

    expected = (gradient(2) - gradient(1)).norm().item()
    assert step.gradient_norms["loss/mine"] == pytest.approx(expected, rel=1e-3)


def test_an_error_comes_after_the_breakpoint_and_keeps_its_traceback(lab):
    result = tried(lab, STUDY.replace("Pull", "Broken"))
    assert result.exit_code == 1
    assert len(lab.stops) == 1
    assert re.search(r'mine\.py", line 15, in forward\n +return open', result.output)


def test_a_broken_filter_is_not_given_a_stored_phase_that_lacks_it(lab):
    lab.run("replicates: 1\nset: {filter: none}")
    result = tried(lab, "set: {filter: 'mine:BrokenFilter'}")
    assert "pretrain: from the store" in result.output
    assert result.output.endswith("ZeroDivisionError: division by zero\n")


@pytest.mark.parametrize(
    ("text", "words", "arm"),
    [
        (STUDY, ["--arm", "loss.terms.mine.weight=0"], "loss.terms.mine.weight=0"),
        ("arms: {a: {filter: none}, b: {filter: secn}}", ["--arm", "b"], "b"),
        ("search: {trials: 2}\nspace: {tau: [1, 2]}", [], "defaults"),
    ],
)
def test_the_arm_that_is_tried(lab, text, words, arm):
    result = tried(lab, text, "--steps", "1", *words)
    assert result.exit_code == 0
    assert f"Trying '{arm}'" in result.output


def test_an_unknown_arm_is_refused(lab):
    result = tried(lab, "arms: {first: {tau: 1}, second: {tau: 2}}", "--arm", "secnod")
    assert isinstance(result.exception, InputError)
    assert "Did you mean 'second'" in str(result.exception)


def test_comments_and_docstrings_in_a_users_module_train_nothing(lab):
    lab.run(STUDY)
    revision = lab.study.plan.record().revision
    edited = MINE.replace("(Loss):\n", '(Loss):  # mine\n    """It pulls."""\n\n')
    (lab.folder / "mine.py").write_text(f'"""My ideas."""\n{edited}')
    assert lab.run(STUDY) == 0
    assert lab.study.plan.record().revision == revision
    (lab.folder / "mine.py").write_text(MINE.replace("square", "abs"))
    assert lab.run(STUDY) == 3
