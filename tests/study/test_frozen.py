"""A frozen encoder and the feature cache, on a tiny transformer with weights of the test's own."""

import copy
import tracemalloc

import numpy as np
import pytest
import timm
import torch
from driving import Lab
from safetensors.torch import save_file
from support import ROOT, plain_data, same_weights, train, trainer_of
from tracked import S3

from eln_study import Segmenter
from eln_study.config.settings import PHASES
from eln_study.data.loading.batches import normalize
from eln_study.data.loading.cached import CachedSource, Encoded, draw_view
from eln_study.errors import InputError
from eln_study.export.model import Predictor, load_student, model_bytes
from eln_study.models.heads.small import LightHead
from eln_study.study.cost import Prices, price_encoding
from eln_study.training.features import LiveFeatures
from eln_study.training.metrics import confusion, mean_iou
from eln_study.training.trainer import Trainer
from eln_study.workspace.features import StoredView
from eln_study.workspace.storage import Folder, open_storage
from eln_study.workspace.store import Key, PhaseStore

BRIEF = {"steps": {"pretrain": 1, "eln": 1, "semi": 2}, "log.evaluate_every": 100}
SIZE = {"resize": [64, 96], "crop": [64, 96]}


@pytest.fixture(scope="module")
def cached(tmp_path_factory):
    torch.manual_seed(0)
    path = tmp_path_factory.mktemp("weights") / "vit.safetensors"
    save_file(timm.create_model("test_vit").state_dict(), path)
    model = {"backbone": "timm/test_vit", "weights": str(path), "frozen": True, "head": "light"}
    return {"model": model, "data": SIZE, "cache": {"enabled": True, "precision": "float32"}}


@pytest.fixture
def encodings(monkeypatch):
    """The views that the encoder has run on."""
    seen, get = [], LiveFeatures.get
    monkeypatch.setattr(
        LiveFeatures, "get", lambda s, one, view: seen.append((one.id, view)) or get(s, one, view)
    )
    return seen


def test_a_frozen_encoder_never_changes_and_is_in_no_state():
    trainer = trainer_of(BRIEF | {"model.frozen": True, "method": "cps"})
    encoder = trainer.networks.student.encoder.encoder
    before = copy.deepcopy(encoder)
    train(trainer, *PHASES).scores()
    assert same_weights(before, encoder) and not any(layer.training for layer in encoder.modules())
    assert all(p.grad is None and not p.requires_grad for p in encoder.parameters())
    assert not [key for key in trainer.state_dict()[0] if "encoder" in key]
    with_teacher = train(trainer_of(BRIEF | {"model.frozen": True}), "semi").networks
    assert with_teacher.teacher.encoder.encoder is with_teacher.student.encoder.encoder is encoder


def test_each_view_is_encoded_once_for_all_arms_replicates_and_studies(tmp_path, cached, encodings):
    lab = Lab(tmp_path)
    study = f"replicates: 2\nset: {cached}\nspace: {{filter: [eln, oracle, supervised]}}"
    prices = Prices(loaders=0)
    fewest, most = (price_encoding(lab.plan(study).trials, lab.store, prices) for _ in range(2))
    assert fewest == most and most.views == 10 + 8
    encodings.clear()
    assert lab.run(study, parallel=3, turns=1) == 0  # it is cut short while it encodes
    lab.run(study, parallel=3)
    assert {state.status for state in lab.results} == {"finished"}
    assert len(set(encodings)) == 10 + 8 and len(encodings) <= 10 + 8 + 2
    encodings.clear()
    assert lab.run(f"replicates: 1\nset: {cached}", "seed=5", "model.head=linear") and not encodings
    lab.run(f"replicates: 1\nset: {cached}", "data.generated.train=11")
    assert sorted(encodings) == [(f"train/{n:05}", view) for n in (8, 9, 10) for view in (0, 1)]


@pytest.mark.parametrize(
    "changes",
    [
        {
            "filter": "eln",
            "augment": {"cutmix": 1, "channel_dropout": 0.5},
            "model.dropout": [0, 0, 0],
        },
        {"filter": "supervised", "augment": {"cutmix": 1, "perturb_labeled": True}},
        *({"method": name} for name in ("unimatch", "unimatch_v2", "cps")),
        *({"filter": name} for name in ("secn", "softmatch")),
    ],
    ids=str,
)
def test_cached_training_is_live_training_on_the_same_views(tmp_path, cached, changes):
    lab = Lab(tmp_path)
    lab.run(f"replicates: 1\nset: {cached}\narms: {{a: {changes}}}")
    (trial,) = lab.trials
    live = Trainer(trial.pinned_settings, trial.catalog, trial.subset)
    assert live.fit().items() <= trial.result.scores.items()
    stored = lab.store.load(trial.keys[-1], "student")[0]
    assert all(np.array_equal(v, stored[k]) for k, v in live.networks.student.state_dict().items())


def test_a_batch_has_the_encoders_maps_of_what_it_shows(cached):
    """Against the encoder itself, cell by cell, through mirroring and CutMix."""
    trainer = trainer_of(cached | {"augment.cutmix": 1, "batch.unlabeled": 6})
    trainer.phase = "semi"
    batch, encoder, full = (
        trainer.batches[0],
        trainer.networks.student.encoder,
        trainer.source.features._source,
    )
    samples, mirrored = trainer.batches._draw("unlabeled", trainer.batches.unlabeled, 6, 0)
    assert 0 < sum(mirrored) < 6
    expected = {0: [], 1: []}
    for (sample, flip), view in (
        (one, view) for one in zip(samples, mirrored, strict=True) for view in expected
    ):
        images, turned = draw_view(full.load(sample).image, sample, view, trainer.settings.augment)
        maps = encoder.encode(normalize(images.flip(-1) if turned else images))[0][0]
        expected[view].append((maps.flip(-1) if turned != flip else maps).permute(1, 2, 0))
    torch.testing.assert_close(
        batch["clean/map0"].float(), torch.stack(expected[0]), rtol=2**-7, atol=1e-5
    )
    pasted = 0
    for slot, row, column in np.ndindex(6, 4, 6):
        source = int(batch["perturbed/origin"][slot, 4 * row + 2, 4 * column + 2]) // (16 * 24)
        ours = batch["perturbed/map0"][slot, row, column].float()
        torch.testing.assert_close(ours, expected[1][source][row, column], rtol=2**-7, atol=1e-5)
        pasted += source != slot
    assert pasted


def test_masks_are_mirrored_with_their_images(tmp_path, cached):
    from PIL import Image

    plain_data(tmp_path)
    for path in (tmp_path / "masks").rglob("*.png"):
        Image.fromarray(np.asarray(Image.open(path)) * 50).save(
            tmp_path / "images" / path.parent.name / path.name
        )
    batches = trainer_of(cached | {"data": SIZE | {"root": tmp_path}, "cache.stride": 2}).batches
    for batch in map(batches.__getitem__, range(4)):
        grey = (batch["images"][:, 0] * 0.229 + 0.485) * 255
        assert ((grey / 50).round() == batch["truth"]).float().mean() > 0.8


@pytest.mark.parametrize("head", ["light, maps: 2, map_dropout: 0.5", "deeplab", "dpt"])
def test_the_exported_model_holds_the_encoder_and_has_the_reported_score(tmp_path, cached, head):
    lab = Lab(tmp_path)
    lab.run(
        f"replicates: 1\nset: {cached}",
        "filter=none",
        "steps.pretrain=20",
        f"model={{head: {head}}}",
        "log.evaluate_every=99",
    )
    (trial,) = lab.trials
    weights, _ = load_student(lab.store, trial.keys[-1])
    settings = trial.arm.settings.flat() | {"model.weights": "/gone"}
    (tmp_path / "student.safetensors").write_bytes(model_bytes(weights, settings, list("abcde")))
    predictor, source = Predictor(tmp_path), trainer_of({"data.size": None}).source
    items = map(source.load, trial.catalog.val)
    matrix = sum(
        confusion(torch.tensor(predictor(i.image)).long(), torch.tensor(i.mask).long(), 5)
        for i in items
    )
    assert mean_iou(matrix) == pytest.approx(trial.result.scores["miou"], abs=0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *(
            (f"augment.{key}={value}", "needs the live encoder")
            for key, value in (("move", 1), ("labeled", True))
        ),
        ("evaluation.window=32", "needs the live encoder"),
        ("data.crop=32", "cannot crop"),
        ("data.resize=null", "one size"),
        ("cache.stride=8", "at least 16"),
        ("model.frozen=false", "needs model.frozen"),
    ],
)
def test_what_the_cache_cannot_serve_is_refused(tmp_path, cached, change, message):
    with pytest.raises(InputError, match=message):
        Lab(tmp_path).plan(f"set: {cached}", change)


def test_a_loss_that_needs_the_live_encoder_is_refused(tmp_path, cached):
    lab, source = Lab(tmp_path), (ROOT / "examples/my_loss.py").read_text()
    study = f"set: {cached}\narms: {{a: {{loss.terms.mine.class: 'mine:Sharpen'}}}}"
    (tmp_path / "mine.py").write_text(
        source.replace("view.logits", "view.student(view.labeled.images)")
    )
    assert lab.plan(study).trials
    (tmp_path / "mine.py").write_text(
        source.replace("view.logits", "view.student(view.images.flip(-1))")
    )
    with pytest.raises(InputError, match="only the batch's own images"):
        lab.plan(study)


def test_images_that_were_changed_in_place_are_refused(cached):
    trainer = trainer_of(cached)
    trainer.networks.provide_maps(batch := trainer.batches[0])
    peer = trainer.networks.add("peer", lambda: Segmenter(trainer.settings.model, 5))
    assert peer.encoder(batch["images"])[0].shape[2:] == (4, 6)  # not those of the small copies
    batch["images"][..., :4] = 0
    with pytest.raises(ValueError, match="only the batch's own images"):
        peer(batch["images"])


def test_a_views_key_follows_all_that_its_maps_depend_on(tmp_path, cached):
    def shared(change):
        one, other = (
            Lab(tmp_path).plan(f"set: {cached}", *given).trials[0] for given in ((), (change,))
        )
        return [
            a == b
            for a, b in zip(
                (one.frozen.encoder, *one.frozen.views),
                (other.frozen.encoder, *other.frozen.views),
                strict=False,
            )
        ]

    assert shared("model.weights=null") == [False] * 3
    for change in (
        "cache.precision=bfloat16",
        "cache.stride=2",
        "data.resize=64",
        "model.head=dpt",
    ):
        assert shared(change) == [True, False, False], change
    for change in ("augment.blur=1", "augment.flip=0", "augment.grayscale=1"):
        assert shared(change) == [True, True, False], change
    for change in ("seed=1", "augment.cutmix=1", "cache.views=2", "data.labeled=1/2"):
        assert shared(change) == [True] * 3, change


def test_a_shard_that_was_cut_short_counts_as_missing(tmp_path):
    view, record = StoredView(Folder(tmp_path), Key("view", 0)), {"x": np.arange(6).reshape(2, 3)}
    view.write({"a": record, "b": record})
    view.refresh()
    np.testing.assert_equal(view.read("b"), record)
    (shard,) = tmp_path.rglob("*.npy")
    shard.write_bytes(shard.read_bytes()[:-8])
    (again := StoredView(Folder(tmp_path), Key("view", 0))).refresh()
    assert "a" not in again


@pytest.mark.slow
def test_a_cache_on_s3_serves_a_second_machine(tmp_path, cached, encodings, monkeypatch):
    study, plain = f"replicates: 1\nset: {cached}", Lab(tmp_path / "plain")
    plain.run(study, "seed=1")
    with S3().serving() as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "key")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
        server.make_bucket("maps")
        for seed, count in ((0, 10 + 8), (1, 0)):
            encodings.clear()
            monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / f"cache{seed}"))
            lab = Lab(tmp_path / f"machine{seed}")
            lab.store = PhaseStore(open_storage("s3://maps/store"))
            lab.run(study, f"seed={seed}")
            assert len(encodings) == count
    assert lab.results[0].scores["miou"] == plain.results[0].scores["miou"]


def test_training_images_and_their_maps_are_not_kept_in_memory(cached):
    class Fresh:
        def get(self, sample, view):
            return Encoded(np.zeros((16, 24, 3), np.uint8), [np.ones(10_000)])

    trainer = trainer_of(cached | {"data.generated.train": 300})
    source = CachedSource(trainer.source.catalog, trainer.settings, Fresh())
    tracemalloc.start()
    assert all(source.load(sample).mask.shape == (16, 24) for sample in source.catalog.train)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 300 * 2000


@pytest.mark.parametrize(
    ("augment", "dropped"),
    [
        ({"channel_dropout": 0.5}, [False, True]),
        ({"perturb_labeled": True, "channel_dropout": 0.5}, [True, True]),
    ],
)
def test_channel_dropout_drops_whole_channels_of_the_students_view(augment, dropped):
    trainer, seen = trainer_of({"augment": augment, "filter": "none"}), []
    trainer.begin("semi")
    trainer.networks.student.decoder.register_forward_pre_hook(
        lambda _, given: seen.append(given[0][-1])
    )
    trainer.train_step()
    for maps, wanted in zip(seen, dropped, strict=True):  # labelled, and then perturbed
        share = (maps.amax((2, 3)) == 0).float().mean()
        assert 0.25 < share < 0.75 if wanted else share < 0.1


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("maps", [1, 2, 4])
def test_the_light_head_reads_the_deepest_maps_at_the_finest_ones_size(frozen, maps):
    model = {"head": "light", "maps": maps, "frozen": frozen}
    student, seen = trainer_of({"model": model}).networks.student.eval(), []
    student.decoder.reduce.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    student(images := torch.randn(2, 3, 32, 32))
    every = (student.encoder.encoder if frozen else student.encoder)(images)
    assert len(every) == 3
    size = every[-maps:][0].shape[-2:]
    parts = [torch.nn.functional.interpolate(m, size, mode="bilinear") for m in every[-maps:]]
    torch.testing.assert_close(seen[0], torch.cat(parts, dim=1))


def test_map_dropout_drops_whole_channels_in_training_and_spares_the_maps():
    head, seen = LightHead((200, 200), 3, 4, maps=1, dropout=0.5), []
    head.reduce.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    maps = [torch.ones(2, 200, 3, 3) for _ in range(2)]
    head(maps, (6, 6))
    head.eval()(maps, (6, 6))
    assert set(seen[0].mean((2, 3)).flatten().tolist()) == {0, 2}
    assert seen[1].eq(1).all() and maps[1].eq(1).all()
