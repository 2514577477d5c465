"""Weights files in the forms that people have them, and notices about their use."""

import pytest
import timm
import torch
import torchvision
from support import plan_of, same_weights, settings_of

from eln_study.config.settings import Network
from eln_study.errors import InputError
from eln_study.models.encoders import build_encoder
from eln_study.models.pretrained import load_pretrained


def loaded(backbone, weights, prefix=None):
    network = Network(backbone=backbone, weights=str(weights), weights_prefix=prefix)
    load_pretrained(encoder := build_encoder(network), network, "model.weights")
    return encoder


def under(prefix, model):
    return {prefix + key: value for key, value in model.state_dict().items()}


@pytest.mark.parametrize("wrapper", ["state_dict", "model"])
def test_an_encoder_under_a_prefix_beside_a_head_is_found(tmp_path, wrapper):
    model = torchvision.models.resnet18()
    state = under("module.encoder_q.", model) | {"module.queue": torch.ones(3)}
    torch.save({"epoch": 200, wrapper: state}, tmp_path / "start.pth")
    assert same_weights(loaded("resnet18", tmp_path / "start.pth").layer4, model.layer4)


def test_of_two_encoders_one_has_to_be_chosen(tmp_path):
    student, teacher = (timm.create_model("test_vit") for _ in range(2))
    torch.save(
        under("student.", student) | under("teacher.", teacher), path := tmp_path / "two.pth"
    )
    with pytest.raises(InputError, match=r"'student\.' and .*'teacher\.'.*model\.weights_prefix"):
        loaded("timm/test_vit", path)
    with pytest.raises(InputError, match="no such encoder under 'techer'"):
        loaded("timm/test_vit", path, "techer")
    assert same_weights(loaded("timm/test_vit", path, "teacher").model.blocks, teacher.blocks)


@pytest.mark.parametrize("name", ["hrnet_w18_small", "hiera_tiny_224", "sam2_hiera_tiny"])
def test_hrnet_and_hiera_give_a_pyramid_for_any_size(name):
    encoder = build_encoder(Network(backbone=f"timm/{name}")).eval()
    with torch.no_grad():
        maps = encoder(torch.zeros(1, 3, 50, 70))
    assert tuple(one.shape[1] for one in maps) == encoder.channels and len(maps) == 4
    assert maps[0].shape[-1] == 8 * maps[-1].shape[-1]


def test_an_address_on_the_hub_is_no_path():
    given = {"model": {"backbone": "resnet18", "weights": "hf://timm/resnet18.a1_in1k@main"}}
    assert settings_of(given).model.weights == "hf://timm/resnet18.a1_in1k@main"
    with pytest.raises(InputError, match="should be hf://OWNER/NAME"):
        settings_of({"model": {"backbone": "resnet18", "weights": "hf://resnet18"}})


@pytest.mark.parametrize("network", ["model", "eln"])
def test_a_tag_names_weights_unless_others_are_given(network):
    def weights(**given):
        return getattr(settings_of({network: given}), network).weights

    assert weights(backbone="timm/resnet18.a1_in1k") == "imagenet"
    assert weights(backbone="timm/resnet18.a1_in1k", weights=None) is None
    assert weights(backbone="timm/resnet18") is None


def test_a_worker_never_asks_the_hub():
    with pytest.raises(InputError, match="workers download nothing"):
        loaded("resnet18", f"hf://timm/resnet18.a1_in1k@{'0' * 40}")


@pytest.mark.parametrize(
    ("given", "notice"),
    [
        ("model.frozen: true", "keeps random weights"),
        ("model: {backbone: resnet18, weights: imagenet}", "suits training from scratch"),
        ("model: {backbone: resnet18, weights: imagenet}, optim.backbone_scale: 0.01", None),
        ("model: {backbone: resnet18, weights: imagenet, frozen: true}", None),
        ("model.backbone: timm/resnet18", None),
    ],
)
def test_unlikely_uses_of_weights_are_noticed(tmp_path, given, notice):
    notices = plan_of(tmp_path, f"set: {{{given}}}").notices
    assert [notice in text for text in notices] == [True] if notice else not notices
