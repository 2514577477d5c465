import copy
import math
import multiprocessing

import numpy as np
import pytest
import torch
from PIL import Image
from support import plain_data, same_weights, save, train, trainer_of

from eln_study import Prediction, Selection, Targets, View
from eln_study.config.settings import PHASES
from eln_study.data.loading.source import Source
from eln_study.methods import losses, method_class
from eln_study.methods.filters.paper import Eln, KeepAll
from eln_study.models.segmenter import enlarge_logits
from eln_study.study.cost import step_seconds
from eln_study.training.loop import DivergedError
from eln_study.training.networks import Networks

EVERYTHING_RELEASED = {
    "clean_view": True,
    "reset_student_every": 2,
    "pooled_contra": True,
    "eln_logits": True,
    "pseudo_over_kept": True,
}
EVERY_INGREDIENT = {
    "augment": {"move": 0.8, "cutmix": 0.8, "labeled": True, "perturb_labeled": True},
    "loss.dice": 1,
}
BRIEF = {"steps": {"pretrain": 1, "eln": 2, "semi": 3}, "log.evaluate_every": 100}


def student(changes=None, phases=PHASES, **options):
    return train(trainer_of(changes, **options), *phases).networks.student


@pytest.fixture(scope="module")
def default():
    return student()


def test_stage_1_is_bit_identical_for_every_k_alpha_and_filter():
    first = student({"eln.aux_decoders": 0}, PHASES[:2])
    changes = [{"eln.aux_decoders": k} for k in (1, 2, 3)] + [{"eln.alpha_scale": 0.1}]
    for change in changes + [{"filter": name} for name in ("secn", "threshold", "supervised")]:
        assert same_weights(first, student(change, PHASES[:2])), change


def test_aux_and_eln_losses_send_no_gradient_to_the_main_network():
    trainer = trainer_of({"eln.alpha_scale": 0.01})
    trainer.begin("eln")
    networks = trainer.networks
    method, batch = trainer.method, trainer.batches[0]
    supervised = method.supervise(batch)
    networks.student.zero_grad()
    method.teach_filter(batch, method.constrain_decoders(batch, *supervised))
    assert all(p.grad is None for p in networks.student.parameters())
    assert all(p.grad is not None for p in networks.modules["filter"].parameters())
    assert networks.optimizers["aux1"].state_dict() and networks.optimizers["aux2"].state_dict()


def test_a_shut_gate_takes_no_optimiser_step():
    networks = train(trainer_of({"eln.alphas": [0.01, 1000]}), "eln").networks
    assert networks.optimizers["aux1"].state_dict() and not networks.optimizers["aux2"].state_dict()


def striped(self, prediction):
    """Keeps half of the pixels, of three classes, whatever the networks have learnt."""
    _, rows, columns = torch.meshgrid(*map(torch.arange, prediction.labels.shape), indexing="ij")
    return Selection(rows // 4 % 2 == 0, labels=columns // 4 % 3)


def briefly(change, name="student"):
    return train(trainer_of(BRIEF | change), *PHASES).networks.modules[name]


@pytest.mark.parametrize(
    "change",
    [
        *({"tau": 0.1}, {"beta": 0.5}, {"loss.pseudo": 0}, {"loss.contra": 0}, {"loss.dice": 1}),
        *({"loss.contra_pixels": 0}, {"filter": "supervised"}),
        *({"augment": {name: 1}} for name in ("move", "cutmix", "blur")),
        *({"augment.jitter_chance": 0.1}, {"optim.name": "sgd"}),
        {"augment.labeled": True},
        *({"released": {k: v}} for k, v in EVERYTHING_RELEASED.items() if k != "eln_logits"),
    ],
    ids=str,
)
def test_each_setting_changes_the_student(monkeypatch, change):
    monkeypatch.setattr(KeepAll, "select", striped)
    assert not same_weights(briefly({"filter": "none"}), briefly({"filter": "none"} | change))


@pytest.mark.parametrize(
    "change",
    [
        {"eln.aux_decoders": 1},
        {"eln.alpha_scale": 1e9},
        {"eln.slices": True},
        {"released.eln_logits": True},
    ],
    ids=str,
)
def test_each_setting_of_eln_changes_eln(change):
    gates_open = {"eln.alphas": [1e-3, 1e-3]}
    assert not same_weights(briefly(gates_open, "filter"), briefly(gates_open | change, "filter"))


def test_the_student_learns_from_what_eln_and_secn_answer():
    def answering(name, *bias):
        trainer = train(trainer_of(BRIEF | {"filter": name}), "pretrain", "eln")
        trainer.networks.modules["filter"].network.decoder.seg[-1].bias.data[:] = (
            1e6 * torch.tensor(bias)
        )
        return train(trainer, "semi").networks.student

    everything, nothing = (
        briefly({"filter": "none"}),
        briefly({"filter": "threshold", "threshold": 1}),
    )
    assert not same_weights(everything, nothing)
    assert same_weights(answering("eln", 1), everything)
    assert same_weights(answering("eln", -1), nothing)
    assert not same_weights(answering("secn", 1, 0, 0, 0, 0), answering("secn", 0, 1, 0, 0, 0))


@pytest.mark.parametrize(
    "change", [{}, {"runtime.recompute": True}, {"log": {"every": 3, "evaluate_every": 5}}], ids=str
)
def test_what_must_not_change_the_student(default, change):
    torch.manual_seed(123)
    assert same_weights(default, student(change))


def test_perturb_labeled_changes_the_labelled_images_of_stage_2_alone():
    plain, perturbed = (trainer_of({"augment.perturb_labeled": on}) for on in (False, True))
    for phase in PHASES:
        plain.phase = perturbed.phase = phase
        one, other = plain.batches[0], perturbed.batches[0]
        changed = {name for name in one if not one[name].equal(other[name])}
        assert changed == ({"images"} if phase == "semi" else set())


def test_a_state_without_optimisers_and_auxiliary_decoders_can_be_scored():
    trained = train(trainer_of(BRIEF), *PHASES)
    tensors, progress = trained.state_dict()
    slim = {k: v for k, v in tensors.items() if ".adamw/" not in k and not k.startswith("aux")}
    fresh = trainer_of(BRIEF)
    with pytest.raises(RuntimeError, match="Missing key"):
        fresh.load_state_dict(slim, progress)
    fresh.load_state_dict(slim, progress, for_scoring=True)
    assert fresh.scores() == trained.scores() and fresh.closing_rows() == trained.closing_rows()
    np.testing.assert_equal(fresh.pictures(), trained.pictures())


@pytest.mark.parametrize("name", ["eln", "freematch", "softmatch", "entropy"])
def test_resuming_with_every_ingredient_is_exact(name):
    changes = BRIEF | EVERY_INGREDIENT | {"filter": name}
    whole, resumed = train(trainer_of(changes), "pretrain", "eln"), trainer_of(changes)
    whole.begin("semi")
    whole.train_step()
    resumed.load_state_dict(*copy.deepcopy(whole.state_dict()))
    resumed.scores(), resumed.pictures()  # which must leave no trace
    for trainer in (whole, resumed):
        while not trainer.done:
            trainer.train_step()
    assert same_weights(whole.networks, resumed.networks)
    assert whole.closing_rows() == resumed.closing_rows() and whole.scores() == resumed.scores()


@pytest.mark.parametrize("in_memory", [True, False])
def test_loaders_change_nothing_and_start_once(monkeypatch, in_memory):
    monkeypatch.setattr(Source, "in_memory", lambda _: in_memory)
    helped, processes = trainer_of(BRIEF | EVERY_INGREDIENT, loader_workers=1), set()
    before = set(multiprocessing.active_children())
    for phase in PHASES:
        train(helped, phase)
        processes |= set(multiprocessing.active_children()) - before
    helped.close()
    assert len(processes) == (not in_memory) and not any(p.is_alive() for p in processes)
    assert same_weights(briefly(EVERY_INGREDIENT), helped.networks.student)


def test_loaders_follow_a_trainer_that_goes_back():
    trainer = trainer_of(BRIEF, loader_workers=2)
    for phase, step in (("semi", 1), ("eln", 0), ("eln", 1), ("semi", 0), ("semi", 2)):
        given, wanted = trainer._feed.at(phase, step), trainer._batches[phase].packed(step)
        assert given["images"].equal(wanted["images"])


def test_scoring_reports_its_progress_up_to_one():
    shares = list(train(trainer_of(BRIEF), "semi").scoring())
    assert len(shares) >= 3 and shares == sorted(set(shares)) and shares[-1] == 1


@pytest.mark.parametrize("dice", [0, 0.4])
def test_the_step_has_the_gradient_of_the_papers_total_loss(monkeypatch, dice):
    monkeypatch.setattr(Eln, "select", striped)
    quiet = {"dropout": [0, 0, 0]}
    changes = {
        "model": quiet,
        "eln": quiet | {"alphas": [1e-3, 1e3]},
        "loss": {"contra_pixels": 0, "pseudo": 0.7, "contra": 0.3, "dice": dice},
    }
    trainer = train(trainer_of(BRIEF | changes), *PHASES)
    nets, batch, settings = copy.deepcopy(trainer.networks), trainer.batches[0], trainer.settings
    monkeypatch.setattr(Networks, "optimize", lambda *_: None)
    trainer.method.run(batch, 0)

    images, truth, size = batch["images"], batch["truth"], (24, 24)
    maps = nets.student.encoder(images)
    main = enlarge_logits(nets.student.decoder(maps, size)[0], size)
    detached = [one.detach() for one in maps]
    aux = [enlarge_logits(nets.modules[k](detached, size)[0], size) for k in ("aux1", "aux2")]
    total = losses.sup_loss(main, truth) + dice * losses.dice_loss(main, truth, truth != 255)
    for logits, alpha in zip(aux, settings.eln.active_alphas, strict=True):
        own = losses.cross_entropy(logits, truth)
        total += losses.aux_loss(own, losses.cross_entropy(main, truth), alpha)[0]
    stacked = Prediction(torch.cat([images] * 3), torch.cat([main, *aux]).detach())
    total += nets.modules["filter"].train().loss(stacked, torch.cat([truth] * 3))
    chosen = striped(None, Prediction(batch["clean"], nets.teacher(batch["clean"])))
    labels, keep = chosen.labels, chosen.keep
    (coarse, student_features), (_, teacher_features) = [
        n.decoder(n.encoder(batch[v]), size)
        for n, v in ((nets.student, "perturbed"), (nets.teacher, "clean"))
    ]
    logits = enlarge_logits(coarse, size)
    total += 0.7 * losses.pseudo_loss(logits, labels, keep, batch["inside"])
    total += 0.7 * dice * losses.dice_loss(logits, labels, keep)
    embedded = [
        n.proj(t.permute(0, 2, 3, 1)).flatten(0, 2)
        for n, t in zip(
            (nets.student, nets.teacher), (student_features, teacher_features), strict=True
        )
    ]
    total += 0.3 * losses.contra_loss(
        *embedded, labels[:, 1::2, 1::2].flatten(), keep[:, 1::2, 1::2].flatten(), 0.5
    )
    total.backward()
    assert nets.student.proj[0].weight.grad.abs().sum() > 0
    for name in ("student", "filter", "aux1", "aux2"):
        for ours, plain in zip(
            *(n.modules[name].parameters() for n in (trainer.networks, nets)), strict=True
        ):
            torch.testing.assert_close(
                torch.zeros_like(ours) if ours.grad is None else ours.grad,
                plain.grad,
                atol=1e-5 + 1e-4 * plain.grad.abs().max().item(),
                rtol=1e-3,
            )


def test_the_teacher_starts_as_the_student_and_follows_by_ema():
    trainer = train(trainer_of({"beta": 0.75}), "pretrain")
    trainer.begin("semi")
    networks = trainer.networks
    assert same_weights(networks.student, networks.teacher) and not networks.teacher.training
    before = copy.deepcopy(networks.teacher.state_dict())
    trainer.train_step()
    for key, value in networks.teacher.state_dict().items():
        if value.is_floating_point():
            torch.testing.assert_close(
                value, 0.75 * before[key] + 0.25 * networks.student.state_dict()[key]
            )


def test_the_student_is_reset_before_a_step_and_so_is_never_scored_as_the_teacher():
    trainer = trainer_of({"released.reset_student_every": 2, "steps.semi": 4, "filter": "none"})
    trainer.begin("semi")
    student, teacher = trainer.networks.student, trainer.networks.teacher
    equal_at_start = []

    def same():
        return all(map(torch.equal, student.parameters(), teacher.parameters()))

    supervise = trainer.method.supervise
    trainer.method.supervise = lambda batch: equal_at_start.append(same()) or supervise(batch)
    while not trainer.done:
        trainer.train_step()
        assert not same()
    assert equal_at_start == [True, False, True, False]


@pytest.mark.parametrize("name", ["eln", "secn", "threshold", "oracle"])
def test_only_the_oracle_reads_hidden_masks(tmp_path, name):
    changes = {"data": {"root": plain_data(tmp_path), "classes": 5}, "filter": name}
    first = train(trainer_of(changes), *PHASES)
    for position in first.subset.unlabeled:
        path = first.source.catalog.train[position].mask
        save(tmp_path / path, (np.asarray(Image.open(path)) + 1) % 5)
    second = train(trainer_of(changes), *PHASES)
    same = [
        same_weights(net, second.networks.modules[key])
        for key, net in first.networks.modules.items()
    ]
    assert all(same) == (name != "oracle")


@pytest.mark.parametrize(
    "changes",
    [
        *({}, {"filter": "threshold", "threshold": 1}, {"released": EVERYTHING_RELEASED}),
        {"filter": "threshold", "threshold": 1} | EVERY_INGREDIENT,
    ],
    ids=str,
)
def test_void_batches_and_empty_selections_stay_finite(changes):
    trainer = trainer_of(changes)
    trainer.begin("semi")
    batch = trainer.batches[0]
    batch["truth"].fill_(255)
    logged = trainer.method.run(batch, 0)
    assert all(value.isfinite() for value in logged.values())
    assert all(value.isfinite().all() for value in trainer.networks.state_dict().values())


def test_padding_is_void_and_outside():
    trainer = trainer_of({"data.crop": [40, 48], "filter": "none"})
    trainer.begin("semi")
    batch = trainer.batches[0]
    assert (batch["truth"][:, 32:] == 255).all() and (batch["truth"][:, :32, :32] != 255).all()
    assert batch["inside"].sum() == 2 * 32 * 32
    assert trainer.method.run(batch, 0)["kept"] == 1


def test_masks_are_cropped_and_flipped_with_their_images(tmp_path):
    plain_data(tmp_path)
    for path in (tmp_path / "masks").rglob("*.png"):
        save(tmp_path / "images" / path.parent.name / path.name, np.asarray(Image.open(path)) * 50)
    batches = trainer_of({"data": {"root": tmp_path, "size": None}}).batches
    for step in range(5):
        red = (batches[step]["images"][:, 0] * 0.229 + 0.485) * 255
        assert (red / 50).round().long().equal(batches[step]["truth"])


def test_a_diverged_training_says_so():
    with pytest.raises(DivergedError, match="diverged"):
        trainer_of({"optim.lr": 1e15}).fit()


def test_each_phase_runs_at_resnet50_with_a_resnet34_eln():
    changes = {
        "data": {
            "generated.train": 8,
            "layout": "auto",
            "classes": None,
            "binary": None,
            "resize": 48,
            "crop": 48,
        },
        "batch": {"labeled": 2, "unlabeled": 2},
    }
    trainer = trainer_of(
        changes | {"model.weights": None, "eln.weights": None, "log.every": 1}, "voc"
    )
    for phase in PHASES:
        trainer.begin(phase)
        trainer.train_step()
    assert {f"loss/{name}" for name in ("sup", "aux", "eln", "pseudo", "contra")} <= trainer.rows[
        0
    ].keys()


def test_bfloat16_autocast_runs_and_stays_near_float32():
    mixed, full = (
        trainer_of({"precision": name, "steps.pretrain": 4}) for name in ("bfloat16", "float32")
    )
    first = [train(trainer, "pretrain").rows[0]["loss/sup"] for trainer in (mixed, full)]
    assert first[0] != first[1] and first[0] == pytest.approx(first[1], rel=0.05)
    assert math.isfinite(train(mixed, "eln", "semi").scores()["filter/kept"])


@pytest.mark.parametrize(
    "changes",
    [
        *({}, {"filter": "secn"}, {"filter": "oracle"}, {"released": EVERYTHING_RELEASED}),
        *({"filter": name} | EVERY_INGREDIENT for name in ("freematch", "softmatch", "entropy")),
        *({"method": name} for name in ("unimatch", "unimatch_v2", "cps")),
    ],
    ids=str,
)
def test_a_step_keeps_everything_on_its_device(changes):
    """Mixing meta and CPU tensors raises, as mixing CUDA and CPU tensors does."""
    trainer = trainer_of(changes)
    trainer.begin("semi")
    networks = Networks(trainer.settings, 5, trainer.streams, torch.device("meta"))
    networks.enter("semi")
    logged = method_class(trainer.settings).for_phase(networks).run(trainer.batches[0], 0)
    assert all(value.is_meta for value in logged.values()) and "loss/pseudo" in logged


def test_sampling_does_not_change_the_scale_of_pooled_contra():
    values, rng = [], torch.Generator().manual_seed(0)
    features, labels = (
        torch.randn(2, 2, 16, 16, 16, generator=rng),
        torch.randint(3, (2, 16, 16), generator=rng),
    )
    for pixels in (0, 512):
        trainer = trainer_of({"released.pooled_contra": True, "loss.contra_pixels": pixels})
        trainer.begin("semi")
        targets = Targets(labels, labels >= 0, features[1], None)
        view = View("", None, None, features[0], *targets[:2], None, None, None, targets)
        values.append(trainer.method.contrast(view).item())
    assert values[1] == pytest.approx(values[0], rel=0.1)


def test_a_dry_run_prices_loading_beside_the_step_where_there_are_loaders():
    runtime = trainer_of().settings.runtime
    assert step_seconds(0.7, 0.2, runtime.loaders(cpus=8, gpus=0)) == pytest.approx(0.9)
    assert step_seconds(0.7, 0.2, runtime.loaders(cpus=8, gpus=1)) == 0.2
    assert step_seconds(0.7, 0.2, runtime.loaders(cpus=3, gpus=1)) == 0.35


@pytest.mark.parametrize("cutoff", [0.1, 0.5, 0.8])
def test_eln_keeps_what_is_above_its_cutoff(cutoff, monkeypatch):
    outputs = torch.linspace(0.005, 0.995, 100).view(1, 1, 10, 10)
    monkeypatch.setattr(Eln, "forward", lambda *_: outputs.logit())
    eln = Eln(4, trainer_of({"eln.cutoff": cutoff}).settings)
    assert eln.select(None).keep.equal(outputs[:, 0] > cutoff)
