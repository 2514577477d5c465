"""What a script or a notebook hands to the API: NumPy's values, and filter classes of its own."""

import sys
import types
from pathlib import Path

import numpy as np
import pytest
from driving import Lab
from support import STUDIES, write_study

from eln_study import InputError
from eln_study.api import make_plan
from eln_study.config.recipe import find_study

CELL = """
import dataclasses, enum, functools, math
import numpy as np
import torch
import helpers
from eln_study import Filter, Selection

CUT, NAMES, TABLE, PRIOR = 0.1, {"a", "b"}, np.ones(2), torch.zeros(2)

class Kind(enum.Enum):
    HARD = 1

@dataclasses.dataclass
class Options:
    scale: float = 1.0

def limit():
    return math.sqrt(CUT) * Options().scale * Kind.HARD.value + PRIOR[0] + TABLE[0] - len(NAMES)

class Base(Filter):
    @property
    def bar(self):
        return limit() + helpers.SHIFT

class Mine(Base):
    def __init__(self, classes):
        super().__init__(classes)

    def select(self, prediction):
        return Selection(keep=torch.sigmoid(prediction.confidence).float() > self.bar)
"""
STUDY = "replicates: 1\nset: {filter: '__main__:Mine'}"


@pytest.fixture
def run_cell(tmp_path, monkeypatch):
    """Runs code as a new program would, and returns that program."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    (tmp_path / "helpers.py").write_text("SHIFT = 0")

    def run(code):
        sys.modules.pop("helpers", None)
        monkeypatch.setitem(sys.modules, "__main__", program := types.ModuleType("__main__"))
        exec(code, vars(program))
        return program

    yield run
    sys.modules.pop("helpers", None)


def test_a_live_filter_is_trained_again_only_when_what_it_uses_changes(tmp_path, run_cell):
    lab = Lab(tmp_path)

    def keys(code):
        run_cell(code)
        return lab.plan(STUDY).trials[0].keys

    first = keys(CELL)
    assert lab.plan(STUDY).trials[0].keys == first
    assert keys(f"# a remark\nUNUSED = 5\n{CELL}") == first
    edits = ("> self", ">= self"), ("0.1,", "0.2,"), ("= 1.0", "= 2.0"), ("HARD = 1", "HARD = 2")
    edits += ("ones(2)", "zeros(2)"), ("zeros(2)", "ones(2)"), ('"b"', '"c"'), ("+ help", "- help")
    changed = [keys(CELL.replace(*edit)) for edit in edits]
    (tmp_path / "helpers.py").write_text("SHIFT = 0.25")
    changed.append(keys(CELL))
    assert len({first, *changed}) == len(changed) + 1
    assert {one[0] for one in changed} == {first[0]}


def test_a_worker_gets_the_filter_as_it_was_planned(tmp_path, run_cell):
    run_cell(CELL)
    own = Lab(tmp_path).plan(STUDY).trials[0].plugins
    worker = run_cell("")
    own.install()
    assert worker.Mine(2).bar == pytest.approx(0.1**0.5 - 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("class Mine", "class Other", "has no class Mine"),
        ('{"a", "b"}', "(n for n in 'ab')", "cannot be sent to the workers"),
        ("def limit", "@functools.cache\ndef limit", "limit can only be found by its name"),
    ],
)
def test_a_live_filter_that_cannot_travel_is_refused(tmp_path, run_cell, old, new, message):
    run_cell(CELL.replace(old, new))
    with pytest.raises(InputError, match=message):
        Lab(tmp_path).plan(STUDY)


def test_an_outdated_class_does_not_stand_for_its_successor(run_cell):
    old = run_cell(CELL).Mine
    new = run_cell(CELL).Mine
    assert make_plan("tau", "smoke", {"filter": new}, 1).settings.filter == "__main__:Mine"
    with pytest.raises(InputError, match="latest definition"):
        make_plan("tau", "smoke", {"filter": old}, 1)


def test_numpy_values_mean_what_plain_ones_do(tmp_path):
    plain = {"beta": 0.9, "seed": 3, "eln.alphas": [1, 2], "data.crop": [16, 24]}
    plain |= {"augment.perturb_labeled": True, "filter": "eln"}
    given = {"beta": np.float32(0.9), "seed": np.int64(3), "eln.alphas": np.array([1.0, 2.0])}
    given |= {"data.crop": (np.uint8(16), np.array(24)), "filter": np.str_("eln")}
    given |= {"augment.perturb_labeled": np.True_}
    study = write_study(tmp_path, "replicates: 5")
    plans = make_plan(study, "smoke", plain, 2), make_plan(study, "smoke", given, np.int32(2))
    assert plans[0].record() == plans[1].record()


def test_a_bare_name_is_the_users_copy_of_a_study_or_else_the_shipped_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert find_study("tau") == STUDIES / "tau.yaml" and find_study("tau.yaml") == Path("tau.yaml")
    Path("search_spaces").mkdir()
    copy = write_study("search_spaces", "", "tau")
    assert find_study("tau") == copy
