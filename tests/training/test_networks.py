import itertools

import pytest
import torch
import torchvision
from support import free_port, save, settings_of, trainer_of

from eln_study.config.data_settings import Generated
from eln_study.config.settings import Network
from eln_study.data.generated import draw
from eln_study.errors import InputError
from eln_study.methods.filters.paper import Eln
from eln_study.models.encoders import build_encoder
from eln_study.models.pretrained import load_pretrained
from eln_study.models.segmenter import Segmenter


def millions(module):
    return sum(p.numel() for p in module.parameters()) / 1e6


def test_paper_networks_have_the_released_sizes():
    settings = settings_of(recipe="voc")
    with torch.device("meta"):
        main, eln = Segmenter(settings.model, 21), Eln(21, settings)
    assert millions(main.encoder) == pytest.approx(23.5, abs=0.05)
    assert millions(main.decoder) + millions(main.proj) == pytest.approx(17.1, abs=0.1)
    assert millions(eln) == pytest.approx(26.9, abs=0.1)


@pytest.mark.parametrize("name", ["voc", "cityscapes"])
def test_the_released_recipes_switch_on_every_difference(name):
    paper, released = (settings_of(recipe=recipe) for recipe in (name, f"{name}_released"))
    assert all(released.released.model_dump().values())
    assert (paper.model, paper.eln, paper.steps) == (released.model, released.eln, released.steps)


def test_the_acdc_recipe_trains_and_takes_dice_by_volume(tmp_path):
    for patient, split in enumerate(["train"] * 4 + ["val"]):
        for frame, number in itertools.product((1, 2), repeat=2):
            name = f"patient{patient:03}_frame{frame:02}_slice_{number}"
            for kind, array in zip(("images", "masks"), draw(Generated(), name), strict=True):
                save(tmp_path / kind / split / f"{name}.png", array)
    steps = {"pretrain": 1, "eln": 1, "semi": 1}
    data = {"root": tmp_path, "labeled": 0.25}
    trainer = trainer_of({"data": data, "steps": steps, "runtime.compile": False}, "acdc")
    catalog = trainer.source.catalog
    assert len({sample.volume for sample in catalog.val}) == 2
    assert len({catalog.train[position].group for position in trainer.subset.labeled}) == 1
    assert "dice" in trainer.fit()


@pytest.mark.parametrize("backbone", ["resnet18", "resnet34", "resnet50", "resnet101"])
def test_output_stride_is_16(backbone):
    with torch.device("meta"):
        encoder = build_encoder(Network(backbone=backbone))
        maps = encoder(torch.zeros(2, 3, 64, 96))
    assert tuple(one.shape[1] for one in maps) == encoder.channels
    assert [one.shape[2:] for one in maps] == [(16, 24), (8, 12), (4, 6), (4, 6)]


def test_the_narrow_unet_ends_at_stride_4_and_uses_every_layer():
    encoder = build_encoder(Network(backbone="narrow", width=8, unet=True))
    low, high = encoder(torch.randn(2, 3, 50, 70))
    assert low.shape[1:] == (encoder.channels[0], 25, 35)
    assert high.shape[1:] == (encoder.channels[1], 13, 18)
    high.square().sum().backward()
    assert all(p.grad is not None for p in encoder.parameters())


@pytest.fixture(scope="module")
def resnet18(tmp_path_factory):
    path = tmp_path_factory.mktemp("weights") / "resnet18.pth"
    torch.save(torchvision.models.resnet18().state_dict(), path)
    return path


def test_weights_reach_both_encoders(resnet18):
    both = {"backbone": "resnet18", "weights": resnet18}
    trainer, stored = trainer_of({"model": both, "eln": both}), torch.load(resnet18)
    trainer.begin("pretrain")
    trainer.begin("eln")
    for encoder in (
        trainer.networks.student.encoder,
        trainer.networks.modules["filter"].network.encoder,
    ):
        assert encoder.conv1.weight[:, :3].equal(stored["conv1.weight"])
        assert encoder.layer4[1].conv2.weight.equal(stored["layer4.1.conv2.weight"])


def load(backbone, weights):
    network = Network(backbone=backbone, weights=str(weights))
    load_pretrained(build_encoder(network), network, "model.weights")


def test_weights_that_do_not_fit_are_refused(resnet18):
    with pytest.raises(InputError, match="does not fit resnet34"):
        load("resnet34", resnet18)


def test_a_pickled_object_is_not_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"conv1.weight": Touch()}, tmp_path / "odd.pth")
    with pytest.raises(InputError, match="not a file of plain tensors"):
        load("resnet18", tmp_path / "odd.pth")
    assert not (tmp_path / "ran").exists()


def test_being_offline_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{free_port()}")  # nothing listens there
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setattr("urllib.request._opener", None)
    with pytest.raises(InputError, match=r"could not be fetched .*refused"):
        load("resnet18", "imagenet")
