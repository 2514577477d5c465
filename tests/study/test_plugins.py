"""A user's loss, encoder, head and method go through the same door as a filter."""

import shutil

import pytest
from driving import Lab, steady
from support import ROOT, same_weights, settings_of, train, trainer_of

from eln_study.config.settings import PHASES
from eln_study.errors import InputError

MINE = """
import torch
from torch import nn
from eln_study import *

class Pull(Loss):
    def __init__(self, classes, width, power=2):
        super().__init__()
        self.centres, self.power = nn.Parameter(torch.randn(classes, width)), power

    def forward(self, view):
        noisy = view.features.movedim(1, -1) + 0.1 * torch.randn(())
        return (noisy - self.centres[view.at_features(view.labels)]).abs().pow(self.power).mean()

class Two(Encoder):
    def __init__(self, inputs, width=4):
        super().__init__([width, width])
        self.first, self.second = nn.Conv2d(inputs, width, 3, 2), nn.Conv2d(width, width, 3, 2)

    def forward(self, images):
        return [x := self.first(images).relu(), self.second(x)]

class Plain(Head):
    def __init__(self, channels, classes, width=4):
        super().__init__(width)
        self.mix, self.out = nn.Conv2d(channels[-1], width, 1), nn.Conv2d(width, classes, 1)

    def forward(self, maps, size):
        return self.out(x := self.mix(maps[-1]).relu()), x

class Late(SelfTraining):
    views = ("strong",)

    def __init__(self, networks, weight=1):
        super().__init__(networks)
        self.weight = weight

    def semi(self, batch):
        self.supervise_and_teach_filter(batch)
        loss = self.view_loss(self.view(batch, "strong", self.label_and_filter(batch)), self.weight)
        if self.step % 2:
            self.log("my/odd", loss)
        loss.backward()

    def scores(self, miou):
        return {"twice": 2 * miou(self.student)}

class Early(Method):
    def pretrain(self, batch):
        self.supervise(batch, 2)
"""
KINDS = {
    "loss": ("loss.terms.pull.class", "Pull", "loss.terms.pull.options.power", 3),
    "encoder": ("model.backbone", "Two", "model.backbone_options.width", 8),
    "eln's encoder": ("eln.backbone", "Two", "eln.backbone_options.width", 5),
    "head": ("model.head", "Plain", "model.head_options.width", 8),
    "method": ("method", "Late", "method_options.weight", 3),
}
"""The setting, the class, an option, and the steps of the phases that read them."""


def lab_with(folder, source=MINE):
    lab = Lab(folder)
    (folder / "mine.py").write_text(source)
    return lab


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_swept_keyed_by_its_source_resumed_and_scored_again(tmp_path, kind):
    setting, name, option, steps = KINDS[kind]
    lab, cut = lab_with(tmp_path / "whole"), lab_with(tmp_path / "cut")
    given = "filter: none, " if kind == "method" else ""  # a young ELN may keep nothing
    study = f"replicates: 1\nset: {{{given}{setting}: 'mine:{name}'}}\nspace: {{{option}: [1, 3]}}"
    assert [lab.run(study), lab.run(study)] == [8 + steps, 0]
    assert lab.results[0].rows != lab.results[1].rows and not lab.plan(study).notices
    assert 0 < cut.run(study, turns=4) < 8 + steps and cut.run(study)
    assert [(s.rows, steady(s)) for s in cut.results] == [(s.rows, steady(s)) for s in lab.results]
    assert lab.run(study, "data.generated.val=3") == 0 and "scored again" in lab.said
    assert lab.results[0].scores.keys() >= {"miou", "filter/kept"}
    (lab.folder / "mine.py").write_text(f"{MINE}\nEDITED = 1")
    assert lab.price(study, "data.generated.val=3").most.steps == 2 * steps
    assert "Changed: mine.py" in lab.said


def test_all_kinds_work_together_and_a_search_draws_their_values(tmp_path):
    lab = lab_with(tmp_path)
    named = {setting: f"mine:{name}" for setting, name, *_ in KINDS.values()}
    space = "{loss.terms.pull.weight: {min: 0.1, max: 1}}"
    lab.run(
        f"replicates: 1\nmetric: method/twice\nsearch: {{trials: 2}}\nset: {named}\nspace: {space}"
    )
    assert [state.status for state in lab.results] == ["finished"] * 4
    first = lab.results[0]
    assert first.scores["method/twice"] == 2 * first.scores["miou"]
    assert "loss/pull" in first.rows[-1] and sum("my/odd" in row for row in first.rows) == 1


def test_a_method_shares_the_phases_before_the_first_that_it_writes(tmp_path):
    study = "replicates: 1\nset: {filter: none}\nspace: {method: [eln, 'mine:Late', 'mine:Early']}"
    eln, late, early = (trial.keys for trial in lab_with(tmp_path).plan(study).trials)
    assert [a == b for a, b in zip(eln, late, strict=True)] == [True, True, False]
    assert early[0] != eln[0]


@pytest.mark.parametrize("method", ["eln", "unimatch", "unimatch_v2", "cps"])
def test_a_term_changes_every_method_but_not_at_weight_0(tmp_path, monkeypatch, method):
    (tmp_path / "pulling.py").write_text(MINE)
    monkeypatch.syspath_prepend(tmp_path)
    brief = {"method": method, "steps": {"pretrain": 1, "eln": 1, "semi": 2}}
    terms = ({}, *({"loss.terms.pull": {"class": "pulling:Pull", "weight": w}} for w in (0, 1)))
    without, zero, one = (train(trainer_of(brief | term), *PHASES) for term in terms)
    assert same_weights(without.networks, zero.networks) and without.scores() == zero.scores()
    assert not same_weights(without.networks.student, one.networks.student)
    assert one.networks.optimizers["loss-pull"].state_dict()


def test_a_term_of_weight_0_is_the_stored_trial_without_it(tmp_path):
    study = "replicates: 1\narms:\n  a: {loss.terms.pull: {class: 'mine:Pull', weight: 0}}\n  b: {}"
    plan = lab_with(tmp_path).plan(study)
    assert plan.trials[0].keys == plan.trials[1].keys
    assert not any(key.startswith("loss.terms") for key in plan.record().settings_of("b"))


def test_a_term_alone_makes_a_training_use_the_unlabelled_images():
    off = {"loss.pseudo": 0, "loss.contra": 0}
    assert settings_of(off).supervised
    assert not settings_of(off | {"loss.terms.pull.class": "mine:Pull"}).supervised


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("loss", ".mean()\n", "\n", r"the loss mine:Pull .* scalar tensor, not shape"),
        ("loss", "0.1 *", "view.progress *", r"scheduled = True.*mine\.py:12"),
        ("loss", "Pull(Loss)", "Pull(nn.Module)", r"not a subclass of eln_study\.Loss"),
        (
            "encoder",
            "[width, width]",
            "[width]",
            r"maps have \(4, 4\) channels, but it declares \(4,\)",
        ),
        ("encoder", "[x := self.first(images).relu(), self.second(x)]", "images", "a list of maps"),
        ("head", "Conv2d(width, classes", "Conv2d(width, 2", "2 channels for 5 classes"),
        ("head", ".relu()), x", ".relu())", "logits and features"),
        ("head", "__init__(width)", "__init__(9)", "its width is 9"),
        ("method", '"strong", self', '"weak", self', r"KeyError: 'weak'.*mine\.py"),
        ("method", '("strong",)', '("clean",)', "views should be"),
        (
            "method",
            "        self.supervise_and",
            "        self.networks.add_teacher()\n        self.supervise_and",
            "resuming would lose it",
        ),
        (
            "head",
            "nn.Conv2d(width, classes, 1)",
            "nn.utils.weight_norm(nn.Conv2d(width, classes, 1))",
            "deepcopy",
        ),
        (
            "loss",
            "        noisy =",
            "        self.register_buffer('bank', view.labels)\n        noisy =",
            "loading state_dict",
        ),
        ("method", '"twice"', '"twice (%)"', "MLflow cannot take"),
    ],
)
def test_a_broken_class_is_refused_before_training(tmp_path, kind, old, new, message):
    setting, name, *_ = KINDS[kind]
    with pytest.raises(InputError, match=rf"study\.yaml:1: .*{message}"):
        lab_with(tmp_path, MINE.replace(old, new)).plan(f"set: {{{setting}: 'mine:{name}'}}")


@pytest.mark.parametrize(
    ("given", "old", "new", "notice"),
    [
        ("loss.terms.pull.class: 'mine:Pull'", "view.features.", "view.features.detach().", "sent no gradient"),
        ("loss.terms.pull.class: 'mine:Pull'", "return (noisy", "return torch.ones(()) or (noisy", "sent no gradient"),
        ("method: 'mine:Early', loss.terms.pull.class: 'mine:Pull'", "", "", "the term pull is unused"),
        ("method: 'mine:Early'", "        self.supervise(batch, 2)", "        pass\n    def __init__(self, networks):\n        super().__init__(networks)\n        networks.add('idle', lambda: nn.Linear(1, 1))", "no gradient to 'idle'"),
    ],
)  # fmt: skip
def test_what_learns_nothing_is_reported_and_still_runs(tmp_path, given, old, new, notice):
    lab, study = lab_with(tmp_path, MINE.replace(old, new)), f"replicates: 1\nset: {{{given}}}"
    assert notice in " ".join(lab.plan(study).notices)
    assert lab.run(study) == 8 and lab.results[0].status == "finished"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("loss.terms.pull.weight: 1", r"loss\.terms\.pull\.class is missing"),
        ("loss.terms.pull: {class: Pull}", "should be module:Class"),
        (
            "loss.terms.pull: {class: 'mine:Pull', wieght: 1}",
            r"Did you mean 'loss\.terms\.pull\.weight'",
        ),
        ("loss.terms.sup.class: 'mine:Pull'", "name of a built-in loss"),
        ("loss.terms: {my loss: {class: 'mine:Pull'}}", "letters, digits and underscores"),
        ("model.head: ligth", "Did you mean 'light'"),
        ("method: unimatch2", "Did you mean 'unimatch"),
        ("method: cps, filter: eln", "cps uses no filter"),
        ("model: {backbone: 'mine:Two', weights: imagenet}", "no published weights"),
        ("model.head: 'nowhere:Plain'", "the module 'nowhere' is not in"),
    ],
)
def test_bad_settings_name_their_place(tmp_path, given, message):
    with pytest.raises(InputError, match=rf"study\.yaml:1: .*{message}"):
        lab_with(tmp_path).plan(f"set: {{{given}}}")


def test_a_subclass_of_eln_counts_the_weights_that_it_loads(tmp_path):
    source = (
        "from eln_study.config.settings import Settings\nfrom eln_study.methods.filters.paper import Eln\n"
        "class Mine(Eln):\n def __init__(self, classes):\n"
        "  super().__init__(classes, Settings(eln={'backbone': 'timm/test_resnet', 'channels': 4}))"
    )
    lab, found = lab_with(tmp_path, source), []
    study = "set: {filter: 'mine:Mine', eln: {backbone: timm/test_resnet, weights: start.pth}}"
    for content in ("one", "two"):
        (tmp_path / "start.pth").write_text(content)
        found.append(lab.plan(study).trials[0].keys)
    assert [a == b for a, b in zip(*found, strict=True)] == [True, False, False]


FILTER = """
import torch
from eln_study import Filter, Selection
class Mine(Filter):
    def select(self, p):
        keep = p.confidence > p.confidence.median()
        return Selection(keep, {})
"""


def test_a_filter_may_label_the_pixels_that_it_drops_as_void(tmp_path):
    found = []
    for name, answer in (("plain", ""), ("void", "labels=torch.where(keep, p.labels, 255)")):
        lab = lab_with(tmp_path / name, FILTER.format(answer))
        lab.run("replicates: 1\nset: {filter: 'mine:Mine', loss.dice: 1}")
        found.append(steady(lab.results[0]))
    assert found[0] and found[0] == found[1]
    with pytest.raises(InputError, match="not integers from 0 to 4"):
        lab_with(tmp_path, FILTER.format("labels=p.labels + 5")).plan("set: {filter: 'mine:Mine'}")


def test_a_filter_whose_scores_are_nan_gets_no_auroc(tmp_path):
    lab, study = (
        lab_with(tmp_path, FILTER.format("p.confidence * torch.nan")),
        "replicates: 1\nset: {filter: 'mine:Mine'}",
    )
    lab.run(study)
    scores = lab.results[0].scores
    assert (
        "filter/auroc" not in scores and scores["filter/skipped/auroc"] == scores["filter/images"]
    )
    assert "scored NaN" in " ".join(lab.plan(study).notices)


@pytest.mark.parametrize(("name", "most"), [("loss", 20), ("head", 30), ("method", 80)])
def test_the_examples_are_short_and_run(tmp_path, name, most):
    source = shutil.copy(ROOT / "examples" / f"my_{name}.py", tmp_path)
    lab, study = Lab(tmp_path), (ROOT / "examples" / f"my_{name}.yaml").read_text()
    with open(source) as file:
        assert len(file.readlines()) < most
    lab.run(f"{study}replicates: 1\n", "threshold=0.3")
    assert {state.status for state in lab.results} == {"finished"}
    assert len({str(state.rows) for state in lab.results}) == len(lab.results)


def own_trainer(tmp_path, monkeypatch, source, changes):
    name = f"own_{abs(hash(source))}"
    (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    named = {k: v.replace("mine", name) if isinstance(v, str) else v for k, v in changes.items()}
    return trainer_of({"steps": {"pretrain": 2, "eln": 1, "semi": 2}} | named)


def test_validating_leaves_each_layer_in_the_mode_that_the_user_chose(tmp_path, monkeypatch):
    source = MINE.replace(
        "nn.Conv2d(inputs, width, 3, 2),",
        "nn.Sequential(nn.Conv2d(inputs, width, 3, 2), nn.BatchNorm2d(width).eval()),",
    )
    often, never = (
        train(
            own_trainer(
                tmp_path,
                monkeypatch,
                source,
                {"model.backbone": "mine:Two", "log.evaluate_every": every},
            ),
            "pretrain",
        )
        for every in (1, 100)
    )
    assert same_weights(often.networks, never.networks)


def test_a_second_pass_over_a_view_draws_anew():
    trainer = trainer_of({"filter": "none", "model.dropout": [0.5, 0.5, 0.5]})
    trainer.begin("semi")
    method, batch = trainer.method, trainer.batches[0]
    targets = method.label_and_filter(batch)
    one, other = (method.view(batch, "clean", targets).logits for _ in range(2))
    assert not one.equal(other)


def test_a_loss_gets_float32_under_mixed_precision(tmp_path, monkeypatch):
    source = MINE.replace(
        "        noisy =",
        "        assert view.features.dtype == view.teacher_features.dtype == (self.centres @ self.centres.T).dtype == torch.float32\n        noisy =",
    )
    changes = {"loss.terms.pull.class": "mine:Pull", "precision": "bfloat16"}
    assert (
        "loss/pull"
        in train(own_trainer(tmp_path, monkeypatch, source, changes), "semi").closing_rows()[-1]
    )


def test_a_class_that_takes_only_some_sizes_is_tried_at_the_real_one(tmp_path):
    source = MINE.replace(
        "        return [x :=", "        assert images.shape[-1] % 14 == 0\n        return [x :="
    )
    study = "set: {model.backbone: 'mine:Two', data.crop: 70}"
    assert lab_with(tmp_path, source).plan(study).trials
    with pytest.raises(InputError, match="does not work"):
        lab_with(tmp_path, source).plan(study.replace("70", "72"))


READS = """
import os, sqlite3, h5py, safetensors.torch, torch
from safetensors import safe_open
from eln_study import Loss

HERE = os.path.dirname(__file__)

class Reads(Loss):
    def __init__(self):
        super().__init__()
        safetensors.torch.load_file(os.path.join(HERE, "loaded.safetensors"))
        safe_open(f"{HERE}/opened.safetensors", "pt")
        h5py.File(name=f"{HERE}/table.h5").close()
        torch.jit.load(HERE + "/script.pt")
        sqlite3.connect(f"{HERE}/base.db").close()
        torch.save(1, f"{HERE}/written.pt")
        self.log_file = os.path.join(HERE, "only_named.csv")

    def forward(self, view):
        return view.logits.square().mean()
"""


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_files_that_native_code_reads_are_in_the_key(tmp_path):
    import h5py
    import torch
    from safetensors.torch import save_file

    read = ["base.db", "loaded.safetensors", "opened.safetensors", "script.pt", "table.h5"]
    for name in ("base.db", "written.pt", "only_named.csv"):
        (tmp_path / name).touch()
    for name in read[1:3]:
        save_file({"x": torch.zeros(1)}, tmp_path / name)
    torch.jit.script(torch.nn.ReLU()).save(tmp_path / "script.pt")
    h5py.File(tmp_path / "table.h5", "w").close()
    lab, study = lab_with(tmp_path, READS), "replicates: 1\nset: {loss.terms.r.class: 'mine:Reads'}"
    (before,) = lab.plan(study).trials
    assert list(before.plugins.files) == [str(tmp_path / name) for name in read]
    assert lab.plan(study).trials[0].keys == before.keys
    save_file({"x": torch.ones(1)}, tmp_path / "opened.safetensors")
    assert lab.plan(study).trials[0].keys[-1] != before.keys[-1]
