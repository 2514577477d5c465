"""Published weights. They are downloaded once, and these tests skip where that is not possible."""

import json
import os

import pytest
import torch
from support import cli, plain_data

from eln_study.config.settings import Network
from eln_study.errors import InputError
from eln_study.models import hub
from eln_study.models.encoders import build_encoder
from eln_study.models.pretrained import load_pretrained

pytestmark = pytest.mark.slow


def fetched(name):
    try:
        return hub.fetch(f"hf://facebook/{name}", "model.weights")
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def dinov2():
    return fetched("dinov2-small")


# The values at 518 px are transformers'. The others are from a plain forward pass over the file,
# which gives those too, and resizes the position table as transformers does.
@pytest.mark.parametrize(
    ("name", "kind", "size", "expected"),
    [
        ("dinov2-small", "", (518, 518), {0: [-1.1930, -3.3556, -0.5542, -1.5808], 700: [-1.5742, 10.2331, -0.9797, -4.3275]}),
        ("dinov2-small", "", (196, 252), {0: [-1.1294, -2.7526, -0.6998, -1.5770], 130: [-1.3165, 2.3911, -2.2289, -5.0857]}),
        ("dinov2-with-registers-small", "_reg4", (196, 252), {0: [-1.2533, -1.8325, -0.8024, -2.0031], 130: [-1.2747, -1.5625, -0.9471, -1.0079]}),
    ],
)  # fmt: skip
def test_our_dinov2_gives_the_reference_values(name, kind, size, expected):
    backbone = f"timm/vit_small_patch14{kind}_dinov2"
    network = Network(backbone=backbone, weights=fetched(name).address)
    load_pretrained(encoder := build_encoder(network).eval(), network, "model.weights")
    y, x = torch.meshgrid(*map(torch.arange, size), indexing="ij")
    images = torch.stack([(x / (17 + 5 * c)).sin() * (y / (29 - 3 * c)).cos() for c in range(3)])
    with torch.no_grad():
        patches = encoder(images[None])[-1][0].flatten(1).T
    for patch, values in expected.items():
        assert patches[patch, :4].tolist() == pytest.approx(values, abs=5e-3)


def test_the_frozen_recipe_runs_offline_exports_and_is_tidied(tmp_path, dinov2):
    home = dinov2.path.partition("/models--")[0]
    offline = {"env": os.environ | {"HF_HUB_CACHE": home, "HF_HUB_OFFLINE": "1"}, "cwd": tmp_path}
    root = plain_data(tmp_path / "data")
    words = ["run", "aux_decoders", "--recipe", "frozen", "--replicates", "1", "--json"]
    words += ["--set", f"data.root={root}", "--set", "steps={pretrain: 4, eln: 2, semi: 2}"]
    words += ["--set", "data.labeled=1/2"]
    assert "19 views to encode" in cli(*words, "--dry-run", **offline).stderr
    output = json.loads(cli(*words, **offline).stdout)
    assert [trial["status"] for trial in output["trials"]] == ["finished"] * 4
    (plan,) = tmp_path.glob("runs/records/aux_decoders/plans/*.json")
    assert dinov2.address in plan.read_text()
    assert "of cached features" in cli("status", **offline).stdout
    cli("clean", "--all", "--yes", **offline)
    assert not list(tmp_path.rglob("*.features.*"))
    offline["env"]["HF_HUB_CACHE"] = str(tmp_path / "empty")
    cli("export", "aux_decoders", "--out", "model", **offline)
    cli("predict", "model", root / "images/val", **offline)
    assert len(list(tmp_path.glob("predictions/masks/*.png"))) == 3
    cli("delete", "aux_decoders", "--yes", **offline)
    assert not list(tmp_path.glob("runs/store/phases/*/*/*"))
