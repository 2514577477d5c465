"""Encoders of timm, with weights that the tests save themselves. Nothing is downloaded."""

import sys

import pytest
import torch
from safetensors.torch import save_file
from support import same_weights, settings_of, train, trainer_of

from eln_study.config.settings import PHASES, Network
from eln_study.data.loading.batches import normalize
from eln_study.errors import InputError
from eln_study.export.model import Predictor, model_bytes
from eln_study.models.encoders import Encoder
from eln_study.models.pretrained import load_pretrained

timm = pytest.importorskip("timm")
BRIEF = {"steps": {"pretrain": 1, "eln": 1, "semi": 1}}


def saved(folder, name, **options):
    model = timm.create_model(name, **options).eval()
    save_file(model.state_dict(), path := folder / f"{name}.safetensors")
    return model, str(path)


@pytest.mark.parametrize(
    ("name", "stem"), [("test_resnet", "conv1.0"), ("test_vit", "patch_embed.proj")]
)
def test_both_networks_start_from_a_file_train_and_export(tmp_path, name, stem):
    model, path = saved(tmp_path, name, num_classes=7)
    both = {"backbone": f"timm/{name}", "weights": path}
    trainer = trainer_of(BRIEF | {"model": both, "eln": both, "data.crop": [40, 27]})
    trainer.begin("pretrain")
    trainer.begin("eln")
    networks, stored = trainer.networks, model.state_dict()
    for encoder in (networks.student.encoder, networks.filter.network.encoder):
        for key, value in encoder.timm.model.state_dict().items():
            assert (value[:, :3] if key == f"{stem}.weight" else value).equal(stored[key])
    scores = train(trainer, *PHASES).scores()
    assert "filter/kept" in scores
    assert not networks.student.encoder.timm.model.get_submodule(stem).weight.equal(
        stored[f"{stem}.weight"]
    )
    weights = {k: v.contiguous().numpy() for k, v in networks.student.state_dict().items()}
    (tmp_path / "student.safetensors").write_bytes(
        model_bytes(weights, trainer.settings.flat(), list("abcde"))
    )
    assert same_weights(Predictor(tmp_path).network, networks.student)


def test_a_transformer_gives_timms_own_features_under_its_own_normalisation(tmp_path):
    model, path = saved(tmp_path, "test_vit")
    network = Network(backbone="timm/test_vit", weights=path)
    load_pretrained(encoder := Encoder(network).eval(), network, "model.weights")
    assert model.pretrained_cfg["mean"] == model.pretrained_cfg["std"] == (0.5, 0.5, 0.5)
    images = torch.rand(1, 3, 160, 160)
    tokens = model.forward_features(2 * images - 1)[:, 1:]
    torch.testing.assert_close(
        encoder(normalize(images)).high.flatten(2).mT, tokens, atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("name", "high"),
    [("test_convnext", (4, 6)), ("resnet10t", (4, 6)), ("vit_small_patch14_dinov2", (5, 7))],
)
def test_low_features_have_stride_4(name, high):
    with torch.device("meta"):
        encoder = Encoder(Network(backbone=f"timm/{name}"))
        features = encoder(torch.zeros(2, 3, 64, 96))
    assert features.low.shape[1:] == (encoder.low_channels, 16, 24)
    assert features.high.shape[1:] == (encoder.high_channels, *high)


@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
def test_recomputing_changes_nothing(name):
    changes = BRIEF | {"model.backbone": f"timm/{name}"}
    plain, lean = (
        train(trainer_of(changes | {"runtime.recompute": on}), "pretrain") for on in (False, True)
    )
    assert same_weights(plain.networks, lean.networks)


def test_a_file_that_lacks_a_layer_is_refused(tmp_path):
    state = timm.create_model("test_vit").state_dict()
    del state["blocks.1.mlp.fc1.weight"]
    torch.save(state, tmp_path / "part.pth")
    network = Network(backbone="timm/test_vit", weights=str(tmp_path / "part.pth"))
    with pytest.raises(InputError, match=r"does not fit timm/test_vit .*blocks.1.mlp.fc1"):
        load_pretrained(Encoder(network), network, "model.weights")


def test_published_weights_are_asked_of_the_hub(tmp_path, monkeypatch):
    model, path = saved(tmp_path, "test_vit")
    network = Network(backbone="timm/test_vit", weights="imagenet")

    def offline(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr("timm.models._hub.hf_hub_download", offline)
    with pytest.raises(InputError, match=r"could not be fetched \(no network"):
        load_pretrained(Encoder(network), network, "model.weights")
    monkeypatch.setattr("timm.models._hub.hf_hub_download", lambda *_, **__: path)
    load_pretrained(encoder := Encoder(network), network, "model.weights")
    assert same_weights(encoder.timm.model.blocks, model.blocks)


def test_bad_names_are_refused(monkeypatch):
    with pytest.raises(InputError, match="Did you mean 'timm/convnext_tiny'"):
        settings_of({"model.backbone": "timm/convnext_tiiny"})
    with torch.device("meta"), pytest.raises(InputError, match="images of any size"):
        Encoder(Network(backbone="timm/mixer_s32_224"))
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(InputError, match=r"pip install 'eln-study\[timm\]'"):
        settings_of({"eln.backbone": "timm/resnet18"})
