"""Encoders of timm, with weights that the tests save themselves. Nothing is downloaded."""

import copy
import functools
import math
import re
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from driving import Lab
from safetensors.torch import save_file
from support import same_weights, settings_of, train, trainer_of

from eln_study.config.settings import PHASES, Model, Network
from eln_study.data.loading.batches import normalize
from eln_study.errors import InputError
from eln_study.export.model import Predictor, model_bytes
from eln_study.methods.losses import sup_loss
from eln_study.models import hub
from eln_study.models.encoders import build_encoder
from eln_study.models.pretrained import load_pretrained
from eln_study.models.segmenter import Segmenter

timm = pytest.importorskip("timm")
DINOV2, REGISTERS = "timm/vit_small_patch14_dinov2", "timm/vit_small_patch14_reg4_dinov2"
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
    for encoder in (networks.student.encoder, networks.modules["filter"].network.encoder):
        for key, value in encoder.model.state_dict().items():
            assert (value[:, :3] if key == f"{stem}.weight" else value).equal(stored[key])
    scores = train(trainer, *PHASES).scores()
    assert "filter/kept" in scores
    assert not networks.student.encoder.model.get_submodule(stem).weight.equal(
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
    load_pretrained(encoder := build_encoder(network).eval(), network, "model.weights")
    assert model.pretrained_cfg["mean"] == model.pretrained_cfg["std"] == (0.5, 0.5, 0.5)
    images = torch.rand(1, 3, 160, 160)
    tokens = model.forward_features(2 * images - 1)[:, 1:]
    torch.testing.assert_close(
        encoder(normalize(images))[-1].flatten(2).mT, tokens, atol=1e-3, rtol=0
    )


@pytest.fixture
def shallow(monkeypatch):
    """Two blocks in place of twelve."""
    monkeypatch.setattr(timm, "create_model", functools.partial(timm.create_model, depth=2))


def plain_features(model, images, *, antialias):
    patches = model.patch_embed.proj(images)
    side = math.isqrt(model.pos_embed.shape[1])
    grid = model.pos_embed[:, -(side**2) :].mT.unflatten(2, (side, side))
    patches = patches + F.interpolate(grid, patches.shape[2:], mode="bicubic", antialias=antialias)
    first = model.cls_token + model.pos_embed[:, :1] if model.reg_token is None else model.cls_token
    others = [] if model.reg_token is None else [model.reg_token]
    tokens = model.norm(model.blocks(torch.cat([first, *others, patches.flatten(2).mT], dim=1)))
    return tokens[:, model.num_prefix_tokens :].mT.reshape(patches.shape)


@pytest.mark.parametrize(("name", "antialias"), [(DINOV2, False), (REGISTERS, True)])
def test_dinov2_resizes_its_positions_as_in_its_training(shallow, name, antialias):
    student, images = build_encoder(Network(backbone=name)), torch.randn(1, 3, 196, 252)
    teacher = copy.deepcopy(student).eval()
    teacher.model.pos_embed.data.normal_()
    expected = plain_features(teacher.model, images, antialias=antialias)
    torch.testing.assert_close(teacher(images)[-1], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("earlier", [False, True])
def test_an_exported_dinov2_predicts_as_it_was_trained(tmp_path, shallow, earlier):
    settings = settings_of({"model": {"backbone": DINOV2, "head": "linear"}})
    weights = {k: v.numpy() for k, v in Segmenter(settings.model, 2).state_dict().items()}
    if earlier:  # these are all that 0.2.0 stored
        weights = {
            k: v for k, v in weights.items() if k.startswith(("encoder.timm", "dec", "proj"))
        }
    (tmp_path / "student.safetensors").write_bytes(
        model_bytes(weights, settings.flat(), ["a", "b"])
    )
    encoder, images = Predictor(tmp_path).network.encoder, torch.randn(1, 3, 56, 70)
    expected = plain_features(encoder.model, images, antialias=earlier)
    torch.testing.assert_close(encoder(images)[-1], expected, atol=1e-4, rtol=0)


def as_published(model):
    """Under the names of DINOv2's authors, who give the class token a position with registers too."""
    state = model.state_dict() | {"mask_token": torch.zeros(1, 384)}
    if "reg_token" in state:
        first = torch.randn(1, 1, 384)
        state["register_tokens"], state["cls_token"] = (
            state.pop("reg_token"),
            model.cls_token - first,
        )
        state["pos_embed"] = torch.cat([first, state["pos_embed"]], dim=1)
    return state


def as_in_training(state):
    chunked = {re.sub(r"^blocks\.(\d)", r"blocks.0.\1", key): v for key, v in state.items()}
    beside = {"dino_head.mlp.0.weight": torch.ones(2, 2)}
    return {"teacher": {f"backbone.{key}": v for key, v in chunked.items()} | beside}


def as_in_transformers(state):
    names = {
        "pos_embed": "embeddings.position_embeddings",
        r"^\w+_token": r"embeddings.\g<0>",
        "patch_embed.proj": "embeddings.patch_embeddings.projection",
        "blocks": "encoder.layer",
        "attn.proj": "attention.output.dense",
        r"ls(\d).gamma": r"layer_scale\1.lambda1",
        "^norm": "layernorm",
    }
    for ours, theirs in names.items():
        state = {re.sub(ours, theirs, key): value for key, value in state.items()}
    for key in [key for key in state if "attn.qkv" in key]:
        for name, part in zip(("query", "key", "value"), state.pop(key).chunk(3), strict=True):
            state[key.replace("attn.qkv", f"attention.attention.{name}")] = part
    return state


@pytest.mark.parametrize("form", [as_in_training, as_in_transformers])
@pytest.mark.parametrize("name", [DINOV2, REGISTERS])
def test_dinov2_loads_in_each_form_and_keeps_its_table(tmp_path, shallow, name, form):
    model = timm.create_model(name.removeprefix("timm/"), img_size=224, init_values=1.0)
    torch.save(form(as_published(model)), tmp_path / "start.pth")
    network = Network(backbone=name, weights=str(tmp_path / "start.pth"))
    load_pretrained(encoder := build_encoder(network), network, "model.weights")
    (resumed := build_encoder(network)).load_state_dict(encoder.state_dict())
    images = torch.randn(1, 3, 56, 70)
    expected = plain_features(model, images, antialias=name == REGISTERS)
    for one in (encoder, resumed):
        torch.testing.assert_close(one(images)[-1], expected, atol=1e-4, rtol=0)


def test_weights_bring_the_normalisation_of_their_own_tag(tmp_path, shallow, monkeypatch):
    name, images = "vit_small_patch16_224", torch.rand(1, 3, 224, 224)
    model, path = saved(tmp_path, f"{name}.dino")
    monkeypatch.setattr(hub, "fetch", lambda address, *_, **__: hub.HubFile(address, path))
    network = Network(backbone=f"timm/{name}", weights=f"hf://timm/{name}.dino@{'a' * 40}")
    load_pretrained(encoder := build_encoder(network), network, "model.weights")
    stored, earlier = build_encoder(network), build_encoder(network)
    stored.load_state_dict(encoder.state_dict())
    earlier.load_state_dict({k: v for k, v in encoder.state_dict().items() if "timm" in k})
    seen = {encoder: normalize(images), stored: normalize(images), earlier: 2 * images - 1}
    for one, pixels in seen.items():
        tokens = one(normalize(images))[-1].flatten(2).mT
        torch.testing.assert_close(tokens, model.forward_features(pixels)[:, 1:], atol=1e-3, rtol=0)


@torch.no_grad()
def test_a_tiny_vit_in_eval_mode_sees_its_biases_change():
    teacher = build_encoder(Network(backbone="timm/tiny_vit_5m_224")).eval()
    images = torch.randn(1, 3, 64, 64)
    teacher(images)
    for name, weight in teacher.named_parameters():
        if name.endswith("attention_biases"):
            weight.normal_(std=10)
    assert teacher(images)[-1].equal(teacher.train().eval()(images)[-1])


@pytest.mark.parametrize(
    ("name", "high"),
    [("test_convnext", (4, 6)), ("resnet10t", (4, 6)), ("vit_small_patch14_dinov2", (5, 7))],
)
def test_the_deeplab_head_works_at_stride_4(name, high):
    with torch.device("meta"):
        network = Segmenter(Model(backbone=f"timm/{name}"), 3)
        maps = network.encoder(torch.zeros(2, 3, 64, 96))
        logits, features = network.decoder(maps, (64, 96))
    assert tuple(one.shape[1] for one in maps) == network.encoder.channels and len(maps) == 4
    assert maps[-1].shape[2:] == high and logits.shape[2:] == features.shape[2:] == (16, 24)


def test_a_transformers_gradients_on_a_small_batch_are_those_in_double_precision():
    trainer = trainer_of({"model": {"backbone": "timm/test_vit", "dropout": [0, 0, 0]}})
    single, batch = trainer.networks.student, trainer.batches[0]
    double = copy.deepcopy(single).double()
    for network, images in ((single, batch["images"]), (double, batch["images"].double())):
        sup_loss(network(images), batch["truth"]).backward()
    ours, exact = (one.decoder.low[0].weight.grad.double() for one in (single, double))
    assert (ours - exact).norm() < 0.05 * exact.norm()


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
        load_pretrained(build_encoder(network), network, "model.weights")


def publish(cache, commit):
    """A revision of timm/test_vit, as the hub's client keeps it."""
    repository = cache / "models--timm--test_vit.r160_in1k"
    (snapshot := repository / "snapshots" / commit).mkdir(parents=True)
    model, path = saved(snapshot, "test_vit")
    Path(path).rename(snapshot / "model.safetensors")
    (repository / "refs").mkdir(exist_ok=True)
    (repository / "refs" / "main").write_text(commit)
    return model


def test_published_weights_are_pinned_by_the_plan_and_count_by_content(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    lab = Lab(tmp_path / "lab")
    study = (
        "replicates: 1\nset: {filter: none, model: {backbone: timm/test_vit, weights: imagenet}}"
    )
    with pytest.raises(InputError, match="could not be fetched"):
        lab.plan(study)
    first_model = publish(tmp_path, "a" * 40)
    first = lab.plan(study).trials[0]
    assert [lab.run(study), lab.run(study)] == [8, 0]
    publish(tmp_path, "b" * 40)
    assert lab.run(study) == 8 and f"Changed: test_vit.r160_in1k@{'b' * 40}" in lab.said
    network = first.pinned_settings.model  # a worker of the earlier plan
    load_pretrained(encoder := build_encoder(network), network, "model.weights")
    assert same_weights(encoder.model.blocks, first_model.blocks)


def test_bad_names_are_refused():
    with pytest.raises(InputError, match="Did you mean 'timm/convnext_tiny'"):
        settings_of({"model.backbone": "timm/convnext_tiiny"})
    with torch.device("meta"), pytest.raises(InputError, match="images of any size"):
        build_encoder(Network(backbone="timm/mixer_s32_224"))
