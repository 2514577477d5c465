"""What a person can open among a trial's MLflow artifacts."""

import io

import numpy as np
import pytest
from PIL import Image
from tracked import TrackedLab

from eln_study.cli.workspace import logs
from eln_study.data.classes import palette
from eln_study.study.sample_images import sheets


def colors(png):
    picture = Image.open(io.BytesIO(png))
    return {color: count for count, color in picture.getcolors(2**24)}


def test_every_trial_has_a_log_and_a_finished_one_has_sheets(tmp_path, capsys):
    lab = TrackedLab(tmp_path)
    lab.run("replicates: 1\narms: {ok: {tau: 0.1}, wild: {optim.semi_scale: 1e15}}")
    ok, wild = lab.results
    ok.log = "hello\n"
    connection = lab.log()
    names = {file.path for file in connection.client.list_artifacts(ok.run_id)}
    assert names >= {"log.txt", "predictions.png", "pseudo_labels.png", "pictures.safetensors"}
    good, bad = (connection.artifacts.read(s.run_id, "log.txt").decode() for s in lab.results)
    for part in ("ok / r0: finished", "semi, step 3 of 3: ", f"miou {ok.scores['miou']:.2f}"):
        assert part in good
    assert bad.startswith(f"wild / r0: failed\n{wild.error}") and "pretrain, step 3 of 3" in bad
    logs("study", "ok", None, None, tmp_path / "elsewhere", connection.uri)
    assert capsys.readouterr().out == "== ok / r0\nhello\n\n"


def test_a_sheet_has_the_masks_colours_and_a_key_of_the_classes_in_it():
    prediction = np.repeat(np.uint8([[1, 1, 1, 3]]), 4, axis=0)
    pictures = {"image": np.full((4, 4, 3), 9, np.uint8), "prediction": prediction}
    pictures["keep"] = (prediction == 1).astype(
        np.uint8
    )  # and no truth, as for a file without mask
    pictures = {f"unlabeled/0/{part}": value for part, value in pictures.items()}
    ((name, png),) = sheets(pictures, "abcd").items()
    one, two, three = (colors(png).get(tuple(palette()[n]), 0) for n in (1, 2, 3))
    swatch = 13 * 13
    assert name == "pseudo_labels.png" and two == 0
    assert one - swatch == 2 * 3 * (three - swatch) > 0  # class 3 is dropped from the last panel
    assert sheets(pictures, "abXd")[name] == png != sheets(pictures, "abcX")[name]


@pytest.mark.parametrize("shape", [(1, 900), (900, 1), (64, 64)])
def test_any_shape_and_any_names_are_drawn(shape):
    mask = np.random.default_rng(0).integers(256, size=shape).astype(np.uint8)
    pictures = {"val/0/image": np.zeros((*shape, 3), np.uint8), "val/0/prediction": mask}
    names = [("猫\n", "W" * 500, "", "Žába")[n % 4] for n in range(255)]
    found = colors(sheets(pictures, names)["predictions.png"])
    assert {tuple(color) for color in palette()[np.unique(mask)]} <= found.keys()
