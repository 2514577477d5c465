"""Dice leaves out the background, wherever a data set lists it."""

import statistics

import numpy as np
import pytest
from driving import Lab
from support import plain_data

from eln_study.config.background import background_class
from eln_study.data.classes import CAMVID, CITYSCAPES, VOC
from eln_study.errors import InputError


@pytest.mark.parametrize(
    ("chosen", "names", "expected"),
    [
        (None, VOC, 0),
        (None, ["leaf", "stem", "_Background_"], 2),
        (None, ["water", "diver"], None),
        (None, ["nose", "other"], None),
        (None, ["class 0", "class 1"], 0),
        (None, ["Unlabeled", "leaf"], 0),
        (None, ["no_crack", "crack"], 0),
        (None, ["Background (waterbody)", "diver"], 0),
        (None, CAMVID, None),
        (None, list(CITYSCAPES.values()), None),
        ("diver", ["water", "diver"], 1),
        ("1", ["water", "diver"], 1),
        ("none", VOC, None),
    ],
)
def test_which_class_it_is(chosen, names, expected):
    assert background_class(chosen, names) == expected


def test_scores_follow_it_and_only_the_scoring_is_done_again(tmp_path):
    root, lab = plain_data(tmp_path / "data"), Lab(tmp_path)
    study = f"replicates: 1\nmetric: dice\nset: {{filter: supervised, data.root: {root}}}"
    (root / "class_names.txt").write_text("other\nstem\nroot\nbud\nsoil\n")
    assert lab.run(study) == 8 and "leaves out class 0, 'other'" in " ".join(
        lab.plan(study).notices
    )
    assert "dice/0" not in lab.results[0].scores
    (root / "class_names.txt").write_text("leaf\nstem\nroot\nbud\nbackground\n")
    assert lab.run(study, "data.volume=val|train.") == 0 and "scored again" in lab.said
    assert lab.run(study) == 0 and "dice/0" in lab.results[0].scores
    lab.run(study, "data.volume=val|train.")  # one volume, so the mean is that of the classes
    scores = lab.results[0].scores
    by_class = [value for name, value in scores.items() if name.startswith("dice/")]
    assert "dice/4" not in scores and np.isclose(scores["dice"], statistics.fmean(by_class))
    with pytest.raises(InputError, match="Did you mean 'stem'"):
        lab.plan(study, "evaluation.background=stme")
