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


@pytest.fixture(scope="module")
def dinov2():
    try:
        return hub.fetch("hf://facebook/dinov2-small", "model.weights")
    except InputError as error:
        pytest.skip(str(error))


def test_our_dinov2_gives_the_values_that_transformers_gives(dinov2):
    network = Network(backbone="timm/vit_small_patch14_dinov2", weights=dinov2.address)
    load_pretrained(encoder := build_encoder(network).eval(), network, "model.weights")
    y, x = torch.meshgrid(torch.arange(518.0), torch.arange(518.0), indexing="ij")
    images = torch.stack([(x / (17 + 5 * c)).sin() * (y / (29 - 3 * c)).cos() for c in range(3)])
    with torch.no_grad():
        patches = encoder(images[None])[-1][0].flatten(1).T
    expected = [[-1.1930, -3.3556, -0.5542, -1.5808], [-1.5742, 10.2331, -0.9797, -4.3275]]
    torch.testing.assert_close(patches[[0, 700], :4], torch.tensor(expected), atol=5e-3, rtol=0)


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
