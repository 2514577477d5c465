"""Each method against a plain computation of its definition, and what all of them must do."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from support import same_weights, settings_of, train, trainer_of

from eln_study import Method, SelfTraining
from eln_study.config.methods import METHODS
from eln_study.config.network_settings import HEADS
from eln_study.config.settings import PHASES
from eln_study.export.model import Predictor, model_bytes
from eln_study.methods import method_class, unimatch
from eln_study.methods.losses import ohem_loss
from eln_study.models.heads.dpt import DptHead
from eln_study.models.segmenter import Segmenter
from eln_study.plugins.smoke_test import smoke_test

BRIEF = {"steps": {"pretrain": 2, "eln": 2, "semi": 3}, "log.evaluate_every": 100}
OTHERS = ["unimatch", "unimatch_v2", "cps"]


def before_a_step(method, **changes):
    """A trainer that keeps its gradients, a copy of its networks, and a batch with padding."""
    quiet = {"model.dropout": [0, 0, 0], "data.crop": [24, 40], "batch.unlabeled": 4}
    trainer = train(trainer_of(BRIEF | quiet | {"method": method} | changes), *PHASES)
    trainer.networks.optimize = lambda *_: None
    return trainer, copy.deepcopy(trainer.networks.modules), trainer.batches[0]


def logits_of(network, images, change=lambda maps: maps):
    coarse, _ = network.decoder(change(network.encoder(images)), images.shape[-2:])
    return F.interpolate(coarse, images.shape[-2:], mode="bilinear")


def sup(network, batch):
    pairs = zip(logits_of(network, batch["images"]), batch["truth"], strict=True)
    return torch.stack(
        [F.cross_entropy(x[None], y[None], ignore_index=255) for x, y in pairs]
    ).mean()


def pseudo(logits, labels, keep, batch, view):
    """Kept pixels over all pixels, with the targets looked up where the view took each pixel."""
    inside = batch["inside"]
    if (origin := batch.get(f"{view}/origin")) is not None:
        labels, keep, inside = (one.flatten()[origin.long()] for one in (labels, keep, inside))
    return F.cross_entropy(logits, labels, reduction="none")[keep & inside].sum() / inside.sum()


def confident(trainer, network, batch):
    """The threshold is moved into the widest gap near the median."""
    with torch.no_grad():
        confidence, labels = logits_of(network, batch["clean"]).softmax(1).max(1)
    values = confidence[batch["inside"]].sort().values
    middle = values[len(values) // 3 : -len(values) // 3]
    gap = middle.diff().argmax()
    threshold = trainer.method.filter.threshold = middle[gap : gap + 2].mean().item()
    return labels, confidence > threshold


def assert_step_is(total, trainer, plain, batch, names=("student",)):
    logged = trainer.method.run(batch, 0)
    weight = trainer.settings.loss.pseudo
    assert (logged["loss/sup"] + weight * logged["loss/pseudo"]).item() == pytest.approx(
        total.item(), rel=1e-4
    )
    total.backward()
    for name in names:
        ours, theirs = (
            torch.cat([p.grad.flatten() for p in modules[name].parameters() if p.grad is not None])
            for modules in (trainer.networks.modules, plain)
        )
        assert (ours - theirs).norm() < 0.02 * theirs.norm()  # rounding can flip a ReLU


def test_unimatch(monkeypatch):
    trainer, plain, batch = before_a_step("unimatch")
    student, masks = plain["student"], [2.0 * (torch.rand(4, n, 1, 1) < 0.5) for n in (8, 16, 32)]

    def dropped(maps):
        return [one * mask for one, mask in zip(maps, masks, strict=True)]

    monkeypatch.setattr(unimatch, "drop_channels", dropped)
    supervised = sup(student, batch)
    labels, keep = confident(trainer, student.train(), batch)
    first, second = (
        pseudo(logits_of(student, batch[v]), labels, keep, batch, v) for v in ("first", "second")
    )
    features = pseudo(logits_of(student, batch["clean"], dropped), labels, keep, batch, "clean")
    assert not batch["first"].equal(batch["second"]) and 0 < keep.sum() < keep.numel()
    assert_step_is((supervised + first / 4 + second / 4 + features / 2) / 2, trainer, plain, batch)


def test_unimatch_drops_half_of_the_channels_whole():
    (dropped,) = unimatch.drop_channels([torch.ones(40, 100, 2, 2)])
    assert set(dropped.mean((2, 3)).unique().tolist()) == {0, 2}
    assert dropped.mean().item() == pytest.approx(1, abs=0.1)


def test_unimatch_v2():
    trainer, plain, batch = before_a_step("unimatch_v2")
    labels, keep = confident(trainer, plain["teacher"], batch)
    factors = trainer.method.channel_factors(4)
    trainer.method.channel_factors = lambda _: factors
    assert all(one.equal(factors[-1][:, : one.shape[1]]) for one in factors)
    by_image = torch.cat(factors, dim=1).flatten(1)
    assert sorted(sorted(row.unique().tolist()) for row in by_image) == [[0, 2], [0, 2], [1], [1]]
    total = sup(plain["student"], batch)
    for view, own in (("first", factors), ("second", [2 - one for one in factors])):
        logits = logits_of(
            plain["student"], batch[view], lambda maps, own=own: list(map(torch.mul, maps, own))
        )
        total = total + pseudo(logits, labels, keep, batch, view) / 2
    assert_step_is(total / 2, trainer, plain, batch)


def test_the_teacher_of_unimatch_v2_warms_up_to_beta():
    trainer = trainer_of({"method": "unimatch_v2", "beta": 0.6})
    trainer.begin("semi")
    student, teacher = (
        n.decoder.seg[0].weight for n in (trainer.networks.student, trainer.networks.teacher)
    )
    for beta in (0, 1 / 2, 0.6, 0.6):
        before = teacher.clone()
        trainer.train_step()
        torch.testing.assert_close(teacher, beta * before + (1 - beta) * student.detach())


def test_cps():
    trainer, plain, batch = before_a_step("cps")
    both = plain["student"], plain["peer"]
    one, other = (
        torch.cat([logits_of(network, batch["images"]), logits_of(network, batch["clean"])])
        for network in both
    )
    counted = torch.cat([torch.ones_like(batch["truth"], dtype=torch.bool), batch["inside"]])
    crossed = sum(
        F.cross_entropy(x, y.argmax(1), reduction="none")[counted].mean()
        for x, y in ((one, other), (other, one))
    )
    total = sum(sup(network, batch) for network in both) + 1.5 * crossed
    assert_step_is(total, trainer, plain, batch, ("student", "peer"))


def test_the_peer_of_cps_starts_with_the_students_encoder_and_another_head():
    trainer = train(trainer_of(BRIEF | {"method": "cps"}), "pretrain")
    trainer.begin("eln")
    student, peer = trainer.networks.student, trainer.networks.modules["peer"]
    assert same_weights(student.encoder, peer.encoder) and not same_weights(
        student.decoder, peer.decoder
    )


def test_a_methods_published_settings_yield_to_any_that_are_given():
    own, given = (
        settings_of({"method": "unimatch_v2"}, "voc"),
        settings_of({"method": "unimatch_v2", "filter": "eln"}),
    )
    assert (own.filter, own.threshold, own.beta, own.augment.blur) == (
        "threshold",
        0.95,
        0.996,
        0.5,
    )
    assert (given.filter, given.beta) == ("eln", 0.9)


@pytest.mark.parametrize(
    ("method", "recipe", "expected"),
    [
        ("unimatch", "voc", {"threshold": 0.95, "loss.ohem": 0, "augment.rescale": [0.5, 2]}),
        ("unimatch", "cityscapes", {"threshold": 0, "loss.ohem": 100_000}),
        ("unimatch_v2", "cityscapes", {"threshold": 0.95, "loss.ohem": 100_000}),
        ("unimatch_v2", "frozen", {"augment.cutmix_area": [0.02, 0.4], "augment.rescale": [1, 1]}),
        ("cps", "cityscapes", {"loss.pseudo": 6, "loss.ohem": 50_000}),
        ("eln", "cityscapes", {"loss.pseudo": 1, "loss.ohem": 0, "augment.rescale": [1, 1]}),
    ],
)
def test_published_settings_are_those_of_the_authors_code(method, recipe, expected):
    assert expected.items() <= settings_of({"method": method}, recipe).flat().items()


@pytest.mark.parametrize("least", [1, 40, 1000])
def test_ohem_keeps_the_hardest_pixels_and_all_that_are_unsure(least):
    truth = torch.randint(3, (2, 8, 8), generator=torch.manual_seed(0))
    logits = torch.randn(2, 3, 8, 8) + 3 * F.one_hot(truth).permute(0, 3, 1, 2)
    chances = sorted(logits.softmax(1).gather(1, truth[:, None])[:, 0, 1:].flatten().tolist())
    truth[:, 0] = 255
    hard = [p for rank, p in enumerate(chances) if rank < 2 * least or p <= 0.7]
    expected = -sum(map(math.log, hard)) / len(hard)
    assert ohem_loss(logits, truth, least).item() == pytest.approx(expected, rel=1e-4)


def test_ohem_is_the_supervised_loss_of_stage_2():
    trainer, plain, batch = before_a_step("unimatch_v2", **{"loss.ohem": 50})
    expected = ohem_loss(logits_of(plain["student"], batch["images"]), batch["truth"], 50) / 2
    assert trainer.method.run(batch, 0)["loss/sup"].item() == pytest.approx(expected.item(), 1e-4)


def test_both_batches_of_stage_2_are_rescaled_with_their_masks():
    def batch(phase, scales):
        changes = {"filter": "oracle", "data.crop": 64, "augment": {"rescale": scales, "flip": 0}}
        (trainer := trainer_of(changes | {"batch.unlabeled": 16})).begin(phase)
        return trainer.batches[0]

    plain, doubled = batch("semi", [1, 1]), batch("semi", [2, 2])
    for images, masks in (("images", "truth"), ("clean", "hidden")):
        enlarged = F.interpolate(plain[images][..., :32, :32], 64, mode="bilinear")
        torch.testing.assert_close(doubled[images], enlarged, atol=0.03, rtol=0)
        assert doubled[masks][:, ::2, ::2].equal(plain[masks][:, :32, :32])
    sides = batch("semi", [0.5, 2])["inside"][:, 0].sum(1)
    assert 16 <= sides.min() < 32 < sides.max()
    assert batch("eln", [2, 2])["images"].equal(batch("eln", [1, 1])["images"])


def plain_dpt(state, maps, *, earlier):
    """DPT's layers in their published order."""

    def conv(name, x, **options):
        weight = state[f"{name}.weight"]
        return F.conv2d(
            x, weight, state.get(f"{name}.bias"), padding=weight.shape[-1] // 2, **options
        )

    def residual(name, x):
        return x + conv(f"{name}.second", conv(f"{name}.first", x.relu()).relu())

    levels = [conv(f"project.{n}", one) for n, one in enumerate(maps)]
    for n, scale in ((0, 4), (1, 2), (3, 0.5)):
        if earlier:
            levels[n] = F.interpolate(levels[n], scale_factor=scale, mode="bilinear")
        elif scale > 1:
            learned = state[f"scalers.{n}.weight"], state[f"scalers.{n}.bias"]
            levels[n] = F.conv_transpose2d(levels[n], *learned, stride=scale)
        else:
            levels[n] = conv(f"scalers.{n}", levels[n], stride=2)
    levels = [conv(f"smooth.{n}", one) for n, one in enumerate(levels)]
    x = levels[3]
    for n in (3, 2, 1, 0):
        x = residual(f"refine.{n}.0", x if n == 3 else x + residual(f"skips.{n}", levels[n]))
        x = F.interpolate(x, scale_factor=1 if earlier and n == 0 else 2, mode="bilinear")
        x = conv(f"refine.{n}.1", x)
    return conv("classify", conv("output.0", x).relu())


@pytest.mark.parametrize("earlier", [False, True])
def test_an_exported_dpt_head_is_the_one_that_was_trained(tmp_path, earlier):
    settings = settings_of({"model": {"backbone": "timm/test_vit", "head": "dpt"}})
    network = Segmenter(settings.model, 2)
    if earlier:
        network.decoder = DptHead(network.encoder.channels, 2, 16, earlier=True)
    weights = {key: value.numpy() for key, value in network.state_dict().items()}
    (tmp_path / "student.safetensors").write_bytes(
        model_bytes(weights, settings.flat(), ["a", "b"])
    )
    maps = [torch.randn(2, count, 4, 6) for count in network.encoder.channels]
    expected = plain_dpt(network.decoder.state_dict(), maps, earlier=earlier)
    torch.testing.assert_close(Predictor(tmp_path).network.decoder(maps, (64, 96))[0], expected)


def test_the_dpt_head_has_the_size_of_unimatch_v2s():
    unused = 2 * (64 * 64 * 9 + 64)  # theirs builds a skip for the coarsest map, and never runs it
    count = sum(weight.numel() for weight in DptHead([384] * 4, 21, 64).parameters())
    assert round((count + unused) / 1e6, 2) == 2.74


@pytest.mark.parametrize("name", METHODS)
def test_what_the_plan_assumes_of_a_method_is_what_trying_it_shows(name):
    shown, notices = smoke_test("method", "method", settings_of({"method": name}), 5)
    assert (shown["method"], notices) == (METHODS[name], [])
    assert issubclass(method_class(settings_of({"method": name})), SelfTraining) == (name != "cps")
    assert method_class(settings_of({"method": name, "filter": "supervised"})) is Method


@pytest.mark.parametrize(
    "changes",
    [
        *({"method": name} for name in OTHERS),
        *({"method": m, "filter": f} for m in OTHERS[:2] for f in ("eln", "softmatch", "oracle")),
        *({"model.head": head, "loss.contra_pixels": 0} for head in HEADS[1:]),
        {"optim.name": "sgd"},
    ],
    ids=str,
)
def test_it_resumes_exactly_is_scored_from_what_is_kept_and_exports(tmp_path, changes):
    whole, resumed, kept = (trainer_of(BRIEF | changes) for _ in range(3))
    train(whole, "pretrain", "eln").begin("semi")
    whole.train_step()
    resumed.load_state_dict(*copy.deepcopy(whole.state_dict()))
    for trainer in (whole, resumed):
        while not trainer.done:
            trainer.train_step()
    assert same_weights(whole.networks, resumed.networks)
    (row,), (tensors, progress) = whole.closing_rows(), whole.state_dict()
    assert ("aux2/gate" in row) == (whole.settings.filter == "eln")
    assert ("loss/contra" in row) == (whole.settings.method == "eln")
    slim = {k: v for k, v in tensors.items() if k.partition("/")[0] in whole.networks.scored}
    kept.load_state_dict(slim, progress, for_scoring=True)
    assert kept.scores() == whole.scores()
    student = {k: v.contiguous().numpy() for k, v in whole.networks.student.state_dict().items()}
    (tmp_path / "student.safetensors").write_bytes(
        model_bytes(student, whole.settings.flat(), list("abcde"))
    )
    image = whole.source.load(whole.source.catalog.val[0]).image
    assert (Predictor(tmp_path)(image) == whole.pictures()["val/0/prediction"]).mean() > 0.99


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("backbone", ["narrow", "timm/test_vit"])
def test_every_weight_of_a_head_is_used(head, backbone):
    trainer = trainer_of({"model": {"head": head, "backbone": backbone}, "data.crop": [27, 40]})
    logits = trainer.networks.student(trainer.batches[0]["images"])
    logits.square().mean().backward()
    assert logits.shape == (4, 5, 27, 40)
    assert all(p.grad is not None for p in trainer.networks.student.decoder.parameters())
