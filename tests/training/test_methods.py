"""Each method against a plain computation of its definition, and what all of them must do."""

import copy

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
    """Labels in eval mode. The threshold is moved into the widest gap near the median."""
    with torch.no_grad():
        confidence, labels = (
            logits_of(copy.deepcopy(network).eval(), batch["clean"]).softmax(1).max(1)
        )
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
    labels, keep = confident(trainer, student, batch)  # BatchNorm has now seen the labelled batch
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
    trainer, plain, batch = before_a_step("cps", **{"loss.pseudo": 1.5})
    both = plain["student"], plain["peer"]
    one, other = (logits_of(network, batch["clean"]) for network in both)
    crossed = sum(
        pseudo(x, y.argmax(1), batch["inside"], batch, "clean")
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
