"""What check-data and predict tell of the files that they are given."""

import io
import json

import numpy as np
import pytest
import tifffile
import typer
from data_support import NAMES, SMALL, lay, picture, truth
from make_cases import put
from PIL import Image
from support import plan_of, settings_of

from eln_study.cli import check_data as data_check
from eln_study.cli.export import predict
from eln_study.cli.terminal import Terminal
from eln_study.config.overrides import layer, parse_assignments
from eln_study.export.flavor import _load_pyfunc
from eln_study.export.model import Predictor, model_bytes
from eln_study.models.segmenter import Segmenter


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


def exported(folder, flat):
    network = Segmenter(settings_of().model, 3)
    weights = {name: tensor.contiguous().numpy() for name, tensor in network.state_dict().items()}
    put(folder / "student.safetensors", model_bytes(weights, flat, list(NAMES)))
    return folder / "student.safetensors"


def test_predict_passes_over_nothing_in_silence(tmp_path, capsys):
    model, folder = exported(tmp_path, settings_of().flat()), tmp_path / "in"
    for name in ("a.png", "b.jfif", "c.avif", "d.tga"):
        put(folder / name, picture(0))
    put(folder / "notes.txt", "")
    tifffile.imwrite(folder / "e.tif", np.stack([picture(1), picture(2)]), photometric="rgb")
    predict(model, [str(folder)], tmp_path / "out", False)
    written = sorted(path.stem for path in (tmp_path / "out/masks").iterdir())
    assert written == ["a", "b", "c", "d", "e_slice_1", "e_slice_2"]
    assert "notes.txt" in capsys.readouterr().err
    put(folder / "f.heic", b"")
    with pytest.raises(typer.Exit):
        predict(model, [str(folder)], tmp_path / "out", True)
    assert "f.heic: a HEIC photo" in capsys.readouterr().err


def test_a_model_scales_deep_images_as_its_training_did(tmp_path, monkeypatch, capsys):
    lay(tmp_path / "set", "images/{s}/s{n}.png", "masks/{s}/s{n}.png")
    for path in tmp_path.glob("set/images/*/*"):
        put(path, np.array(Image.open(path))[..., 0] * np.uint16(16))
    flat, image, given = settings_of().flat(), str(tmp_path / "set/images/val/s6.png"), []
    monkeypatch.setattr(Predictor, "__call__", lambda _, pixels: given.append(pixels) or truth(0))
    older = {key: value for key, value in flat.items() if key != "data.intensity"}
    plan = plan_of(tmp_path, "replicates: 1", f"data.root={tmp_path / 'set'}").record()
    for settings in (plan.settings_of("default"), older):
        predict(exported(tmp_path, settings), [image], tmp_path / "out", True)
        _load_pyfunc(str(tmp_path)).predict(image)
    grey = picture(6)[..., 0]
    assert np.array_equal(np.stack(given)[..., 0], [grey, grey, grey // 16, grey // 16])
    assert capsys.readouterr().err.count("nearly black") == 1
