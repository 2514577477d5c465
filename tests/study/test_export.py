"""An export holds what prediction reads and no more, is verified, and spares users' files."""

import random
import re
import shutil
import sys

import numpy as np
import pytest
import safetensors.torch
import torch
from driving import Lab
from support import plain_data, same_weights, save

from eln_study.cli.export import export
from eln_study.cli.predict import predict
from eln_study.errors import InputError
from eln_study.export.flavor import _load_pyfunc
from eln_study.export.model import Predictor, read_description
from eln_study.training.trainer import Trainer

HEAD = """
import torch
from eln_study import Head

class Mixed(Head):
    def __init__(self, channels, classes, api_key="", cache=""):
        super().__init__(4)
        self.out = torch.nn.Conv2d(4, classes, 1)
        self.register_buffer("mix", torch.randn(4, channels[-1], 1, 1), persistent=False)
        self.register_buffer("drift", torch.zeros(()), persistent=False)
        self.register_buffer("late", None, persistent=False)

    def forward(self, maps, size):
        from head_parts import squash

        if self.late is None:
            self.late = torch.randn(4, 1, 1)
        if self.training:
            self.drift += 0.25
        x = squash(torch.nn.functional.conv2d(maps[-1], self.mix) + self.late + self.drift)
        return self.out(x), x

if __name__ == "__main__":
    import head_account
"""
LOSS = """
from eln_study import Loss
HF_TOKEN = "SECRET_IN_LOSS_MODULE"

class Sharpen(Loss):
    def __init__(self, api_key=""):
        super().__init__()

    def forward(self, view):
        return view.logits.square().mean()
"""
FILES = {
    "my_head.py": HEAD,
    "head_parts.py": "def squash(x):\n    return x.tanh()\n",
    "head_account.py": "TOKEN = 'SECRET_IN_UNUSED_MODULE'\n",
    "my_loss.py": LOSS,
}
STUDY = """
replicates: 1
set:
  filter: none
  data: {{root: {root}/Doe_Jane, generated.train: 0}}
  model.head: my_head:Mixed
  model.head_options: {{api_key: SECRET_IN_HEAD_OPTION, cache: {root}/cache}}
  loss.terms.s: {{class: "my_loss:Sharpen", options: {{api_key: SECRET_IN_LOSS_OPTION}}}}
"""
IMAGE = np.random.default_rng(0).integers(256, size=(32, 32, 3), dtype=np.uint8)


def lab_with(folder, **changed):
    lab = Lab(folder)
    plain_data(folder / "Doe_Jane")
    for name, text in FILES.items():
        (folder / name).write_text(changed.get(name.removesuffix(".py"), text))
    return lab, STUDY.format(root=folder)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    lab, study = lab_with(tmp_path_factory.mktemp("lab"))
    lab.run(study)
    export("study", out=lab.folder / "model", workspace=lab.folder)
    return lab


@torch.no_grad()
def logits(network):
    return network.eval()(torch.ones(1, 3, 16, 16))


def test_it_holds_no_secret_no_path_and_no_module_that_prediction_does_not_import(lab):
    model = lab.folder / "model"
    for path in filter(lambda path: path.is_file(), model.rglob("*")):
        assert not re.search(rb"SECRET_IN|Doe_Jane|" + bytes(lab.folder), path.read_bytes()), path
    assert sorted(path.name for path in model.glob("code/*")) == ["head_parts.py", "my_head.py"]
    settings = read_description(model / "student.safetensors")["settings"]
    assert {key.partition(".")[0] for key in settings} == {"model", "evaluation", "data"}


def test_buffers_that_are_not_persistent_are_exported_shared_and_resumed(lab, tmp_path):
    (trial,) = lab.trials
    with trial.plugins.installed():
        straight = Trainer(trial.pinned_settings, trial.catalog, trial.subset)
        assert straight.fit().items() <= trial.result.scores.items()
        right = logits(straight.networks.student)
    flavor = _load_pyfunc(str(lab.folder / "model/mlflow/data/student.safetensors"))
    for predictor in (Predictor(lab.folder / "model"), flavor.predictor):
        torch.testing.assert_close(logits(predictor.network), right)

    cut, study = lab_with(tmp_path)
    cut.run(study, "tau=0.9")  # its first phases are shared
    assert 0 < cut.run(study, turns=1) < 3
    cut.run(study)
    stored = [one.store.load(one.trials[0].keys[-1], "state")[0] for one in (lab, cut)]
    assert "teacher/decoder.drift:not_persistent" in stored[0]
    np.testing.assert_equal(*stored)


def test_a_frozen_encoder_is_exported_with_them(tmp_path):
    encoder = """
from eln_study import Encoder

class Random(Encoder):
    def __init__(self, inputs):
        super().__init__([4])
        self.register_buffer("mix", torch.randn(4, inputs, 2, 2), persistent=False)

    def forward(self, images):
        return [torch.nn.functional.conv2d(images, self.mix, stride=2)]
"""
    lab, study = lab_with(tmp_path, my_head=HEAD + encoder)
    lab.run(f"{study}  model.backbone: my_head:Random", "model.frozen=true", "filter=supervised")
    export("study", out=tmp_path / "model", workspace=tmp_path)
    torch.manual_seed(0)
    right = torch.randn(4, 3, 2, 2)
    assert Predictor(tmp_path / "model").network.encoder.mix.equal(right)


def test_a_model_that_would_differ_at_each_load_is_refused(tmp_path):
    head = re.sub(r'self.register_buffer\("mix", (.*), persistent=False\)', r"self.mix = \1", HEAD)
    lab, study = lab_with(tmp_path, my_head=head)
    lab.run(study, "filter=supervised")
    with pytest.raises(InputError, match="differently each time"):
        export("study", out=tmp_path / "model", workspace=tmp_path)
    assert not (tmp_path / "model").exists()


def test_an_option_that_the_head_needs_stays(tmp_path, capsys):
    head = HEAD.replace("        self.out =", "        open(cache).close()\n        self.out =")
    lab, study = lab_with(tmp_path, my_head=head)
    (tmp_path / "cache").touch()
    lab.run(study, "filter=supervised")
    export("study", out=tmp_path / "model", workspace=tmp_path)
    assert "model.head_options.cache" in capsys.readouterr().err
    settings = Predictor(tmp_path / "model").settings
    assert settings["model.head_options.cache"] == str(tmp_path / "cache")
    assert settings["model.head_options.api_key"] == "***"


@pytest.mark.parametrize("name", ["student.safetensors", "code/head_parts.py"])
def test_a_damaged_export_is_refused(lab, tmp_path, name):
    model = shutil.copytree(lab.folder / "model", tmp_path / "m", ignore=lambda *_: ["mlflow"])
    path, rng = model / name, random.Random(0)
    content = path.read_bytes()
    field = max(content.find(b"eln_crc32"), 0)
    for place in [*range(field, field + 24), *rng.sample(range(len(content)), 20)]:
        flipped = bytearray(content)
        flipped[place] ^= 1 << rng.randrange(8)
        for damaged in (flipped, content[:place]):
            path.write_bytes(damaged)
            with pytest.raises(InputError, match=re.escape(str(path))):
                Predictor(model)
    path.unlink()
    with pytest.raises(InputError, match=re.escape(str(path))):
        Predictor(model)


def test_a_model_of_format_3_runs_the_modules_that_it_came_with(lab, tmp_path):
    model, ours = shutil.copytree(lab.folder / "model", tmp_path / "m"), sys.modules["eln_study"]
    path = model / "student.safetensors"
    with safetensors.safe_open(path, "pt") as file:
        metadata = {key: file.metadata()[key] for key in ("settings", "class_names")}
    weights = safetensors.torch.load(path.read_bytes())
    safetensors.torch.save_file(weights, path, metadata | {"format": "3"})
    inside = shutil.copy(path, model / "mlflow/data")
    for predictor in (Predictor(model), _load_pyfunc(inside).predictor):
        assert same_weights(predictor.network, Predictor(lab.folder / "model").network)
    assert sys.modules["eln_study"] is ours


@pytest.mark.parametrize("name", ["code/my_head.py", "mlflow/requirements.txt"])
def test_export_spares_a_users_file_even_with_force(lab, tmp_path, name):
    (theirs := tmp_path / name).parent.mkdir()
    theirs.write_text("mine")
    with pytest.raises(InputError, match=re.escape(str(theirs))):
        export("study", out=tmp_path, force=True, workspace=lab.folder)
    assert theirs.read_text() == "mine"
    assert not (tmp_path / "student.safetensors").exists()


def test_force_replaces_a_damaged_export_and_takes_no_module_of_the_users(lab, tmp_path):
    model = shutil.copytree(lab.folder / "model", tmp_path / "m")
    (model / "student.safetensors").write_bytes(b"")
    (model / "code/other.py").write_text("mine")
    export("study", out=model, force=True, workspace=lab.folder)
    assert Predictor(model)(IMAGE).shape == (32, 32)
    assert list(model.rglob("other.py")) == [model / "code/other.py"]


@pytest.mark.parametrize("name", ["masks/a.png", "masks/a_slice_2.png", "overlays/a.jpg"])
def test_predict_replaces_only_its_own_files(lab, tmp_path, name):
    def run(source):
        predict(lab.folder / "model", [str(source)], tmp_path, tile=False, force=True)

    save(tmp_path / "images/a.png", IMAGE)
    run(tmp_path / "images")
    run(tmp_path / "images")
    with pytest.raises(InputError, match=r"overlays/a\.jpg"):
        run(tmp_path / "overlays")
    save(tmp_path / name, IMAGE)
    content = (tmp_path / name).read_bytes()
    with pytest.raises(InputError, match=name):
        run(tmp_path / "images")
    assert (tmp_path / name).read_bytes() == content
