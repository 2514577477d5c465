"""What check-data and predict tell of the files that they are given."""

import io
import json
import re

import make_cases
import numpy as np
import pytest
import tifffile
import torch
import typer
from data_support import NAMES, SMALL, lay, picture, truth
from make_cases import COLORS, TABLE, H, W, look, put
from PIL import Image
from support import plan_of, settings_of

from eln_study.cli import check_data as data_check
from eln_study.cli.predict import predict
from eln_study.cli.terminal import Terminal
from eln_study.config.overrides import layer, parse_assignments
from eln_study.data.decode import pillow
from eln_study.data.loading.batches import normalize, to_unit
from eln_study.data.loading.source import scale_image
from eln_study.errors import InputError
from eln_study.export.flavor import _load_pyfunc
from eln_study.export.model import Predictor, model_bytes
from eln_study.export.tiling import segment_in_tiles
from eln_study.models.segmenter import Segmenter
from eln_study.training import prediction


def test_check_data_shows_what_it_took_and_left(tmp_path, capsys):
    files = {"masks/train/[x].png": truth(0), "class_names.txt": "\n".join(NAMES)}
    lay(tmp_path / "set", "images/{s}/s{n}.jpg", "masks/{s}/s{n}.png", files=files)
    given = parse_assignments([f"data.root={tmp_path / 'set'}", "data.void=2"])
    data_check.check_data(layer(SMALL, given), tmp_path / "a.png", Terminal(), out := io.StringIO())
    result, shown = json.loads(out.getvalue()), capsys.readouterr().out
    assert result["classes"] == list(NAMES)
    assert result["splits"] == {"train": 6, "unlabeled": 0, "val": 3, "test": 0}
    assert result["void_share"] == pytest.approx(np.mean([truth(n) == 2 for n in range(9)]))
    assert result["values"] == {"0": 0, "1": 1, "2": None}
    assert result["unused"] == [{"path": "masks/train/[x].png", "why": "no image has its name"}]
    assert all(text in shown for text in ("images/val/*.jpg", "class_names.txt", "[x].png"))


def exported(folder, flat, training=None):
    network = Segmenter(settings_of().model, 3)
    weights = {name: tensor.contiguous().numpy() for name, tensor in network.state_dict().items()}
    put(folder / "student.safetensors", model_bytes(weights, flat, list(NAMES), training))
    return folder / "student.safetensors"


def test_predict_passes_over_nothing_in_silence(tmp_path, capsys):
    model, folder = exported(tmp_path, settings_of().flat()), tmp_path / "in"
    for name in ("a.png", "b.jfif", "c.avif", "d.tga"):
        put(folder / name, picture(0))
    put(folder / "notes.txt", "")
    tifffile.imwrite(folder / "e.tif", np.stack([picture(1), picture(2)]), photometric="rgb")
    predict(model, [str(folder)], tmp_path / "out")
    written = sorted(path.stem for path in (tmp_path / "out/masks").iterdir())
    assert written == ["a", "b", "c", "d", "e_slice_1", "e_slice_2"]
    assert "notes.txt" in capsys.readouterr().err
    put(folder / "f.heic", b"")
    with pytest.raises(typer.Exit):
        predict(model, [str(folder)], tmp_path / "out", force=True)
    assert "f.heic: a HEIC photo" in capsys.readouterr().err


def trained_on(root, *assignments):
    """An untrained model, with all that `export` records of the data in `root`."""
    plan = plan_of(root.parent, "replicates: 1", f"data.root={root}", *assignments).record()
    plan = type(plan).model_validate_json(plan.model_dump_json())
    return exported(root.parent, plan.settings_of("default"), plan.data.training)


def plain(tmp_path, **options):
    return lay(tmp_path / "set", "images/{s}/s{n}.png", "masks/{s}/s{n}.png", **options)


@pytest.fixture
def seen(monkeypatch):
    """The images that the model is given. It answers each with `truth(0)`."""
    images = []
    monkeypatch.setattr(Predictor, "__call__", lambda _, pixels: images.append(pixels) or truth(0))
    return images


def test_deep_images_are_scaled_as_in_training_or_refused(tmp_path, seen, capsys):
    for path in plain(tmp_path).glob("images/*/*"):
        put(path, np.array(Image.open(path))[..., 0] * np.uint16(16))
    model, grey = trained_on(tmp_path / "set"), picture(6)[..., 0]
    for name, factor in (("bright", 257), ("dark", 1), ("usual", 16)):
        put(tmp_path / f"new/{name}.png", grey * np.uint16(factor))
    with pytest.raises(typer.Exit, check=lambda ended: ended.exit_code == 1):
        predict(model, [str(tmp_path / "new")], tmp_path / "out")
    refused = re.findall(r"(\w+)\.png: .*far outside.*0 to 4095", capsys.readouterr().err)
    assert refused == ["bright", "dark"]
    _load_pyfunc(str(model)).predict(tmp_path / "new/usual.png")
    assert np.array_equal(np.stack(seen)[..., 0], [grey, grey])


def test_a_model_cuts_volumes_as_their_headers_did_in_training(tmp_path):
    make_cases.slice_axis(tmp_path / "set")
    volume = tmp_path / "set/case_00000/imaging.nii.gz"
    assert Predictor(trained_on(tmp_path / "set")).open(str(volume)).slices.shape[:3] == (5, H, W)


@pytest.mark.parametrize(
    ("values", "setting", "written"),
    [
        ([0, 128, 255], "data.values={0: background, 128: leaf, 255: stem}", "128"),
        (COLORS[:3], "data.binary=null", "#800000"),
    ],
)
def test_masks_can_hold_the_users_own_values(tmp_path, seen, values, setting, written):
    root = plain(tmp_path, mask=lambda n: look(values, truth(n)), files={"labelmap.txt": TABLE})
    images, out = [str(root / "images/val/s6.png")], tmp_path / "out"
    predict(trained_on(root, setting), images, out, values="source")
    assert np.array_equal(Image.open(out / "masks/s6.png"), look(values, truth(0)))
    assert (out / "classes.csv").read_text().splitlines()[2] == f"1,leaf,#800000,{written}"


def test_another_models_classes_are_not_overwritten(tmp_path):
    put(tmp_path / "out/classes.csv", "mine")
    put(tmp_path / "a.png", picture(0))
    with pytest.raises(InputError, match=r"(?s)are yours.*classes\.csv"):
        predict(
            exported(tmp_path, settings_of().flat()), [str(tmp_path / "a.png")], tmp_path / "out"
        )


def test_a_mosaic_needs_a_choice(tmp_path):
    model, mosaic = trained_on(plain(tmp_path)), [str(tmp_path / "mosaic.png")]
    put(tmp_path / "mosaic.png", np.tile(picture(0), (3, 4, 1)))
    with pytest.raises(InputError, match=r"mosaic\.png: has 12 times.*--tile.*--no-tile"):
        predict(model, mosaic, tmp_path / "out")
    for tile in (True, False):
        predict(model, mosaic, tmp_path / f"{tile}", tile=tile)
        assert Image.open(tmp_path / f"{tile}/masks/mosaic.png").size == (4 * W, 3 * H)


def test_a_lack_of_memory_is_named_and_the_others_are_done(tmp_path, monkeypatch, capsys):
    for name in "abc":
        put(tmp_path / f"in/{name}.png", picture(0))
    decoded, predicted = iter([MemoryError]), iter([RuntimeError("can't allocate memory")])

    def failing_once(errors, function):
        def call(*arguments):
            for error in errors:
                raise error
            return function(*arguments)

        return call

    monkeypatch.setattr(pillow, "read", failing_once(decoded, pillow.read))
    monkeypatch.setattr(Predictor, "__call__", failing_once(predicted, Predictor.__call__))
    with pytest.raises(typer.Exit):
        predict(exported(tmp_path, settings_of().flat()), [str(tmp_path / "in")], tmp_path / "out")
    assert re.findall(r"(\w)\.png: there is not enough memory", capsys.readouterr().err) == [
        "a",
        "b",
    ]
    assert [path.name for path in tmp_path.glob("out/masks/*")] == ["c.png"]


def test_a_device_that_is_not_there_is_refused(tmp_path):
    put(tmp_path / "a.png", picture(0))
    with pytest.raises(InputError, match="--device cuda:99 cannot be used"):
        predict(tmp_path, [str(tmp_path / "a.png")], tmp_path / "out", device="cuda:99")


@pytest.mark.parametrize("scaled", [(90, 120), (45, 40), (180, 200), (20, 12)])
def test_tiles_of_a_network_without_context_give_the_whole_images_answer(scaled):
    """Its three logits are the three colours."""
    network = torch.nn.Conv2d(3, 3, 1, bias=False).requires_grad_(False)
    network.weight[:] = torch.eye(3)[..., None, None]
    image = np.asarray(Image.fromarray(picture(0)[:6, :8]).resize((120, 90)))
    whole = normalize(to_unit(scale_image(image, None, scaled)[None]))
    expected = torch.nn.functional.interpolate(whole, (90, 120), mode="bilinear")[0].argmax(0)
    assert (segment_in_tiles(network, image, scaled, (32, 24)) == expected.numpy()).mean() > 0.995


def test_large_logits_give_the_same_labels_one_class_at_a_time(tmp_path, monkeypatch):
    predictor, image = (
        Predictor(exported(tmp_path, settings_of().flat())),
        np.tile(picture(0), (4, 4, 1)),
    )
    logits = torch.randn(1, 7, 8, 8, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(predictor.network, "coarse_logits", lambda _: logits)
    at_once = predictor(image)
    monkeypatch.setattr(prediction, "_MOST_LOGITS", 0)
    assert np.array_equal(predictor(image), at_once)
