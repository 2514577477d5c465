"""`export --format onnx`, run by onnxruntime and compared with `predict`."""

import json
import sys

import numpy as np
import pytest
import torch
from support import ROOT, plain_data, settings_of
from tracked import TrackedLab
from typer.main import get_command

from eln_study.cli.commands import app
from eln_study.config.data_settings import Generated
from eln_study.data.generated import CLASS_NAMES, draw
from eln_study.data.loading.batches import normalize, to_unit
from eln_study.data.loading.source import scale_image
from eln_study.errors import InputError
from eln_study.export import onnx
from eln_study.export.model import Predictor, model_bytes
from eln_study.export.onnx import scale_like_pillow
from eln_study.models.segmenter import Segmenter
from eln_study.plugins import importer
from eln_study.plugins.dependencies import modules_in

MINE = """
import torch
from torch import nn
from eln_study import Encoder, Head

class One(Encoder):
    def __init__(self, inputs):
        super().__init__([8])
        self.conv = nn.Conv2d(inputs, 8, 3, 2)

    def forward(self, images):
        return [self.conv(images)]

class Mine(Head):
    def __init__(self, channels, classes, fault=None):
        super().__init__(8)
        self.out, self.fault = nn.Conv2d(8, classes, 1), fault

    def forward(self, maps, size):
        x = maps[0]
        if self.fault == "branch" and x.mean() > 0:
            x = -x
        if self.fault == "noise":
            x = x + torch.rand_like(x)
        return self.out(x), x
"""
OWN = {"model.backbone": "onnx_mine:One", "model.head": "onnx_mine:Mine"}


def images(*sizes):
    return [
        scale_image(draw(Generated(size=32), f"new{n}")[0], None, s) for n, s in enumerate(sizes)
    ]


def session_of(model):
    onnx.require_libraries()
    import onnxruntime

    return onnxruntime.InferenceSession(model)


def agreement(session, predictor, pictures):
    ours = np.concatenate([session.run(["labels"], {"image": i})[0].ravel() for i in pictures])
    theirs = np.concatenate([predictor(image).ravel() for image in pictures])
    assert np.bincount(theirs).max() < 0.95 * theirs.size, "one class would agree by itself"
    return (ours == theirs).mean()


def untrained(folder, changes):
    """Its classes are about equally likely, so their borders are everywhere."""
    (folder / "code").mkdir()
    (folder / "code/onnx_mine.py").write_text(MINE)
    importer.install(modules_in(folder / "code"))
    settings = settings_of(changes)
    torch.manual_seed(0)
    network = Segmenter(settings.model, 5)
    importer.detach()
    batch = normalize(to_unit(np.stack(images(*[(48, 48)] * 4))))
    with torch.no_grad():
        for _ in range(30):  # for BatchNorm's statistics
            logits = network(batch)
        last = [m for m in network.decoder.modules() if isinstance(m, torch.nn.Conv2d)][-1]
        last.bias -= logits.mean((0, 2, 3))
    weights = {key: value.contiguous().numpy() for key, value in network.state_dict().items()}
    path = folder / "student.safetensors"
    path.write_bytes(
        model_bytes(weights, settings.flat(), list("abcde"), code={"onnx_mine.py": MINE.encode()})
    )
    return Predictor(path)


def test_a_trained_student_agrees_with_predict_and_says_how_to_use_it(tmp_path, monkeypatch):
    def export(*words):
        get_command(app).main(["export", "study", "--out", "m", *words], standalone_mode=False)

    monkeypatch.chdir(tmp_path)
    lab = TrackedLab(tmp_path)
    lab.run("replicates: 1", "filter=none", "steps.pretrain=24", "log.evaluate_every=99")
    lab.log()
    export()
    export("--format", "onnx")
    session = session_of("m/student.onnx")
    assert agreement(session, Predictor("m"), images(*[(32, 32)] * 20)) >= 0.999
    said = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert said["class_names"] == list(CLASS_NAMES) and said["image_size"] == [32, 32]
    with pytest.raises(Exception, match="invalid dimensions"):
        session.run(None, {"image": images((32, 48))[0]})
    content = (tmp_path / "m/student.onnx").read_bytes()
    assert str(ROOT).encode() not in content and b"site-packages" not in content

    with pytest.raises(InputError, match=r"student\.onnx exists"):
        export("--format", "onnx")
    with pytest.raises(InputError, match="--size is for --format onnx"):
        export("--size", "48x48")
    for size in ("", "48", "8x48", "48x48x3", "-48x48", "99999x48"):
        with pytest.raises(InputError, match="should be a height and a width"):
            export("--format", "onnx", f"--size={size}")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(InputError, match=r"needs onnxscript .*eln-study\[onnx\]"):
        export("--format", "onnx", "--force")
    assert (tmp_path / "m/student.onnx").read_bytes() == content


def test_the_graph_scales_as_pillow_does():
    rng = np.random.default_rng(0)
    for height, width, *size in rng.integers(2, 120, (100, 4)).tolist():
        image = rng.integers(256, size=(height, width, 3), dtype=np.uint8)
        scaled = scale_like_pillow(torch.tensor(image).permute(2, 0, 1), size).permute(1, 2, 0)
        assert np.array_equal(scaled, scale_image(image, None, tuple(size)))


def test_with_data_resize_it_takes_any_size_also_through_windows(tmp_path):
    changes = {"data.resize": [40, 56], "evaluation.window": [48, 24]}
    predictor = untrained(tmp_path, OWN | changes)
    exported = onnx.to_onnx(predictor, [])
    session = session_of(exported.content)
    assert exported.size is None
    for size in ((40, 56), (300, 171), (40, 200), (17, 33)):
        assert agreement(session, predictor, images(size, size, size)) >= 0.999


def test_without_it_the_size_is_that_of_the_data_or_has_to_be_given(tmp_path):
    root = plain_data(tmp_path / "data", train=1, val=2)  # two of 48x48, and one of 39x43
    predictor = untrained(tmp_path, OWN | {"data.root": root, "data.size": 32})
    exported = onnx.to_onnx(predictor, onnx.own_images({"data.root": str(root)}))
    assert exported.size == (48, 48) and "differ in size" in exported.notices[0]
    root.rename(tmp_path / "gone")
    with pytest.raises(InputError, match="--size 480x640"):
        onnx.to_onnx(predictor, onnx.own_images({"data.root": str(root)}))
    session = session_of(onnx.to_onnx(predictor, [], (70, 101)).content)
    assert agreement(session, predictor, images(*[(70, 101)] * 3)) >= 0.999


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("branch", r"cannot turn .*onnx_mine\.py:21: if self\.fault"),
        ("noise", "differs from PyTorch"),
    ],
)
def test_a_class_that_onnx_cannot_hold_is_refused(tmp_path, capfd, fault, said):
    predictor = untrained(tmp_path, OWN | {"model.head_options": {"fault": fault}})
    with pytest.raises(InputError, match=said):
        onnx.to_onnx(predictor, [], (32, 32))
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"backbone": "resnet18", "head": "linear"},
        {"backbone": "timm/test_vit", "head": "dpt"},
        {"unet": True, "head": "light"},
    ],
    ids=str,
)
def test_the_other_encoders_and_heads(tmp_path, model):
    predictor = untrained(tmp_path, {"model": model})
    session = session_of(onnx.to_onnx(predictor, [], (50, 70)).content)
    assert agreement(session, predictor, images(*[(50, 70)] * 5)) >= 0.999
