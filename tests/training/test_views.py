"""Labels, keep masks and teacher features follow their pixels through every move and mix."""

import numpy as np
import pytest
import torch
from support import save, settings_of, trainer_of

from eln_study.config.settings import Augment
from eln_study.data.loading.augment import OUTSIDE, follow, rearrange
from eln_study.data.loading.batches import MEAN, STD, normalize, to_unit, unpack
from eln_study.errors import InputError
from eln_study.methods import losses
from eln_study.methods.filters import Selection
from eln_study.methods.filters.paper import KeepAll
from eln_study.methods.pixels import feature_origin

NO_COLOR = {"jitter": [0, 0, 0, 0], "grayscale": 0}
LABELED = {"labeled": True, "labeled_zoom": 1, "labeled_rotation": 0, "labeled_jitter": [0] * 4}
WIDE_MOVE = {"move": 1, "move_rotation": 180, "move_zoom": 1.5, "move_shift": 0.2}
VIEWS = [{"cutmix": 1}, WIDE_MOVE, WIDE_MOVE | {"cutmix": 1}]


def addresses(count=4, height=20, width=28):
    """Images whose three channels hold each pixel's own image (from 1), row and column."""
    image, row, column = torch.meshgrid(*map(torch.arange, (count, height, width)), indexing="ij")
    return torch.stack([image + 1, row, column], dim=1).float()


def view_of(images, seed=0, **augment):
    return rearrange(
        images, Augment(**augment), lambda name: np.random.default_rng([seed, len(name)])
    )


@pytest.mark.parametrize("augment", VIEWS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_target_comes_from_the_pixel_that_the_view_shows(augment, seed):
    images = addresses()
    view, origin = view_of(images, seed, **augment)
    carried = torch.stack([follow(images[:, channel], origin, 0) for channel in range(3)], dim=1)
    assert not view.equal(images)
    assert (view - carried).abs().max() < 0.501  # the view is interpolated, its targets are not
    assert (view[:, 0] == 0).equal(origin == OUTSIDE)


def test_cutmix_pastes_one_box_of_the_given_area_from_one_other_image():
    view, _ = view_of(addresses(8, 40, 60), cutmix=1, cutmix_area=(0.3, 0.3))
    assert view[:, 1:].equal(addresses(8, 40, 60)[:, 1:])
    for number, image in enumerate(view[:, 0], start=1):
        pasted = image != number
        assert len(image[pasted].unique()) == 1
        assert pasted.sum() == pasted.any(0).sum() * pasted.any(1).sum()
        assert pasted.float().mean().item() == pytest.approx(0.3, abs=0.02)


def test_a_move_keeps_shapes_and_stays_within_its_bounds():
    view, _ = view_of(addresses(64, 40, 60), move=1, move_zoom=1.5, move_rotation=20, flip=0)
    centre = view[:, 1:, 20, 30]
    down, right = view[:, 1:, 21, 30] - centre, view[:, 1:, 20, 31] - centre
    torch.testing.assert_close(down, right.flip(1) * torch.tensor([1, -1]), atol=1e-3, rtol=0)
    assert 0.3 < right.norm(dim=1).log().abs().max() < np.log(1.501)
    assert 15 < torch.atan2(*right.T).rad2deg().abs().max() < 20.1


@pytest.mark.parametrize("name", ["move", "cutmix"])
def test_a_lower_chance_touches_fewer_images_in_the_same_way(name):
    images = addresses(32)
    always, half = (view_of(images, **{name: chance})[0] for chance in (1, 0.5))
    touched = (half != images).flatten(1).any(1)
    assert 0 < touched.sum() < 32 and half[touched].equal(always[touched])


@pytest.mark.parametrize("cells", [(10, 14), (5, 7), (7, 10), (20, 28)])
def test_an_unmoved_feature_is_its_own_origin(cells):
    origin, features = torch.arange(4 * 20 * 28).view(4, 20, 28), torch.empty(4, 1, *cells)
    assert feature_origin(origin, features).equal(torch.arange(features.numel()))


@pytest.mark.parametrize("augment", VIEWS, ids=str)
def test_the_losses_get_the_targets_of_the_pixels_that_the_student_sees(monkeypatch, augment):
    trainer = trainer_of({"filter": "none", "loss.contra_pixels": 0})
    trainer.begin("semi")
    clean, seen = addresses(3, 20, 28), {}
    view, origin = view_of(clean, **augment)
    rng = torch.Generator().manual_seed(0)
    labels, weight = (
        torch.randint(5, (3, 20, 28), generator=rng),
        torch.rand(3, 20, 28, generator=rng),
    )
    inside = clean[:, 2] < 25
    monkeypatch.setattr(KeepAll, "select", lambda *_: Selection(weight > 0.3, None, labels, weight))
    for name in ("pseudo_loss", "contra_loss"):

        def record(*given, name=name):
            seen[name] = given
            return given[0].sum()

        monkeypatch.setattr(losses, name, record)
    teacher = trainer.networks.teacher
    batch = {"clean": clean, "perturbed": view, "perturbed/origin": origin, "inside": inside}
    batch |= {"images": None, "truth": None}
    targets = trainer.method.label_and_filter(batch)
    trainer.method.self_train(batch, "perturbed", targets)
    as_a_loss_sees = trainer.method.view(batch, "perturbed", targets)
    logits, own = as_a_loss_sees.teacher_logits, as_a_loss_sees.teacher_features
    clean_logits = teacher(clean)

    features = teacher.proj(
        teacher.decoder(teacher.encoder(clean), (20, 28))[1].permute(0, 2, 3, 1)
    )
    _, got_labels, got_keep, counted = seen["pseudo_loss"]
    keys, small_labels, small_keep = (
        part.unflatten(0, (3, 10, 14)) for part in seen["contra_loss"][1:4]
    )
    for at in np.ndindex(3, 20, 28):
        if origin[at] == OUTSIDE:
            assert not got_keep[at] and not counted[at]
            continue
        source = image, y, x = np.unravel_index(int(origin[at]), (3, 20, 28))
        kept = weight[source] if weight[source] > 0.3 and inside[source] else 0
        assert (got_keep[at], counted[at]) == (kept, inside[source])
        assert got_labels[at] == labels[source] or not kept
        assert logits[at[0], :, at[1], at[2]].allclose(clean_logits[image, :, y, x], atol=1e-4)
        if at[1] % 2 and at[2] % 2:
            cell = at[0], at[1] // 2, at[2] // 2
            assert (small_labels[cell], small_keep[cell]) == (got_labels[at], kept)
            assert keys[cell].allclose(features[image, y // 2, x // 2], rtol=1e-3, atol=1e-4)
            assert own[cell[0], :, cell[1], cell[2]].equal(
                targets.features[image, :, y // 2, x // 2]
            )


@pytest.fixture(scope="module")
def blocks(tmp_path_factory):
    """Masks of large blocks, and images whose grey is 50 times the class."""
    root, rng = tmp_path_factory.mktemp("blocks"), np.random.default_rng(0)
    for number, split in enumerate(["train"] * 8 + ["val"]):
        mask = np.kron(rng.integers(5, size=(4, 5)), np.ones((10, 10))).astype(np.uint8)
        save(root / "masks" / split / f"{number}.png", mask)
        save(root / "images" / split / f"{number}.png", mask * 50)
    return root


@pytest.mark.parametrize("crop", [[24, 32], [48, 56]])
@pytest.mark.parametrize(
    "augment",
    [
        LABELED | {"labeled_zoom": 1.5, "labeled_rotation": 180},
        {"perturb_labeled": True, "cutmix": 1} | WIDE_MOVE | NO_COLOR,
    ],
    ids=["warped", "perturbed"],
)
def test_masks_follow_labelled_images(blocks, crop, augment):
    trainer = trainer_of({"data": {"root": blocks, "size": None, "crop": crop}, "augment": augment})
    trainer.phase = "semi"
    for batch in map(trainer.batches.__getitem__, range(4)):
        grey, truth = (batch["images"][:, 0] * STD[0] + MEAN[0]) * 255, batch["truth"]
        pure = (grey / 50 - (grey / 50).round()).abs() < 0.001  # not interpolated between classes
        assert ((grey / 50).round() == truth)[pure].float().mean() > 0.99
        assert pure[truth != 255].float().mean() > 0.6
        blank = (grey - 255 * MEAN[0]).abs() < 0.5
        assert (blank == (truth == 255)).float().mean() > 0.95  # all but the rim of the padding


@pytest.mark.parametrize(
    ("augment", "changed"),
    [
        ({"cutmix": 1}, {"perturbed", "perturbed/origin"}),
        ({"move": 1}, {"perturbed", "perturbed/origin"}),
        ({"blur": 1}, {"perturbed"}),
        ({"jitter_chance": 0}, {"perturbed"}),
        (LABELED, set()),
        (LABELED | {"labeled_jitter": [0.4, 0, 0, 0]}, {"images"}),
        (LABELED | {"labeled_zoom": 2}, {"images", "truth"}),
        (LABELED | {"labeled_rotation": 90}, {"images", "truth"}),
    ],
    ids=lambda value: str(sorted(value) if isinstance(value, set) else value),
)
def test_an_augmentation_shifts_no_other_draw(augment, changed):
    plain, other = trainer_of(), trainer_of({"augment": augment})
    plain.phase = other.phase = "semi"
    one, two = plain.batches[3], other.batches[3]
    assert {name for name in two if name not in one or not one[name].equal(two[name])} == changed


def test_a_vanishing_warp_is_the_plain_crop():
    plain, warped = (
        trainer_of({"augment": LABELED | {"labeled_rotation": degrees}}).batches[0]
        for degrees in (0, 1e-6)
    )
    assert plain["truth"].equal(warped["truth"])
    assert (plain["images"] - warped["images"]).abs().max() < 1.01 / 255 / min(STD)


def test_bytes_travel_and_unpack_to_what_scoring_feeds_the_network():
    trainer = trainer_of({"filter": "oracle"})
    trainer.phase = "semi"
    packed = trainer.batches.packed(0)
    assert [name for name, value in packed.items() if value.itemsize > 1] == ["perturbed"]
    every = np.arange(256, dtype=np.uint8).repeat(3).reshape(1, 16, 16, 3)
    assert unpack({"images": torch.from_numpy(every)})["images"].equal(normalize(to_unit(every)))


def test_a_reversed_area_is_refused():
    with pytest.raises(InputError, match=r"\[least, most\]"):
        settings_of({"augment.cutmix_area": [0.5, 0.1]})
