"""Nothing is stored under a key that does not name what made it."""

import json
import os
import shutil
import sys

import numpy as np
import pytest
import torch
from driving import Lab
from support import plain_data, save, start, write_study

from eln_study.study import hardware as precision
from eln_study.study.code_version import PACKAGE, Code
from eln_study.study.tune import worker
from eln_study.workspace.storage import Folder, Lease
from eln_study.workspace.store import PhaseResult, PhaseStore, PhaseWriter

ONE = "replicates: 1"
MINE = """
from eln_study import Filter, Selection
{head}
class Mine(Filter):
    def __init__(self, classes, path=None):
        super().__init__(classes)
        self.cut = {cut}
    def select(self, prediction):
        return Selection(prediction.confidence > self.cut)
"""


def last_update(lab, trial, **options):
    return list(worker.Worker(trial, lab.store, **options).run())[-1]


@pytest.mark.slow
def test_workers_run_the_code_that_was_planned_whatever_is_edited_meanwhile(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "eln_study", ignore=shutil.ignore_patterns("__pycache__"))
    study = write_study(tmp_path, f"{ONE}\nset: {{filter: supervised}}")
    # As in `make study`, the current folder holds the package, and Ray puts it on workers' paths.
    process = start(
        study, tmp_path / "space", cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert "1 trials" in process.stderr.readline()
    with (tmp_path / "eln_study/methods/eln.py").open("a") as file:
        file.write("Step.run = lambda self: {'loss/sup': torch.zeros(())}\n")
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    (result,) = [
        r for path in tmp_path.rglob("24/result.json") for r in [json.loads(path.read_text())]
    ]
    assert all(row["loss/sup"] > 0 for row in result["rows"])
    assert Code.read(tmp_path / "eln_study").version != Code.read().version
    assert json.loads(output)["steps_trained"] == 36


def test_each_plan_reads_the_code_afresh_and_a_worker_with_other_code_refuses(
    tmp_path, monkeypatch
):
    lab, code = Lab(tmp_path), Code.read()
    first = lab.plan(ONE).trials[0]
    edited = Code(code.files | {"methods/eln.py": code.files["methods/eln.py"] + b"X = 1"})
    monkeypatch.setattr(Code, "read", lambda: edited)
    assert all(
        a.lineage != b.lineage
        for a, b in zip(first.keys, lab.plan(ONE).trials[0].keys, strict=True)
    )
    update = last_update(lab, first, code=edited.version)
    assert update.state == "blocked" and "code has changed" in update.error
    assert not lab.store.storage.sizes("phases")


def test_the_hashed_code_holds_all_that_a_worker_computes_with():
    code = Code.read()

    def counts(name, more=b"\nX = 1"):
        return Code(code.files | {name: code.files[name] + more}).hash != code.hash

    decoding = [name for name in code.files if name.startswith(("data/decode", "data/loading"))]
    assert len(decoding) > 3 and all(
        map(counts, [*decoding, "config/settings.py", "models/segmenter.py"])
    )
    assert not counts("report/html.py") and not counts("methods/eln.py", b'\n"""Words."""  # more')


@pytest.mark.parametrize(
    ("head", "cut", "options", "file"),
    [
        ("import utils", "utils.CUT", "{}", "utils.py"),
        ("from lab.deep import CUT", "CUT", "{}", "utils.py"),
        ("import importlib", "importlib.import_module('ut' + 'ils').CUT", "{}", "utils.py"),
        ("import sys; sys.path.append('far'); import away", "away.CUT", "{}", "far/away.py"),
        ("", "float(open(path).read()[6:])", "{path: cut.txt}", "cut.txt"),
        ("", "float(open('cut.txt').read()[6:])", "{}", "cut.txt"),
        ("", "1 / 10", "{path: [{unopened: cut.txt}]}", "cut.txt"),
        ("", "1 / 10", "{path: far/}", "far/away.py"),
    ],
)
def test_all_that_an_own_filter_reads_counts_wherever_it_lies(
    tmp_path, monkeypatch, head, cut, options, file
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("utils.py", "far/away.py", "cut.txt", "lab/deep.py", "studies/mine.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("CUT = 0.1")
    (tmp_path / "lab/deep.py").write_text("from utils import CUT")
    (tmp_path / "studies/mine.py").write_text(MINE.format(head=head, cut=cut))
    lab = Lab(tmp_path / "studies")
    study = f"{ONE}\nset: {{filter: 'mine:Mine', filter_options: {options}}}"
    assert [lab.run(study), lab.run(study)] == [8, 0]
    assert lab.results[0].scores["mean/kept"] == 1
    (tmp_path / file).write_text("CUT = 1.0")
    assert lab.run(study) == 3 and f"Changed: {file.rpartition('/')[2]}." in lab.said
    assert cut == "1 / 10" or lab.results[0].scores["mean/kept"] == 0


def test_what_a_library_opens_as_it_is_imported_does_not_count(tmp_path, monkeypatch):
    (library := tmp_path / "site-packages").mkdir()
    (tmp_path / "fonts.json").write_text("{}")
    (library / "plotting.py").write_text(f"open({str(tmp_path / 'fonts.json')!r}).close()")
    monkeypatch.syspath_prepend(library)
    (tmp_path / "mine.py").write_text(MINE.format(head="import plotting", cut=0))
    own = (
        Lab(tmp_path)
        .plan(f"{ONE}\nset: {{filter: 'mine:Mine'}}")
        .trials[0]
        .plugins.by_setting["filter"]
    )
    assert (set(own.modules), own.files) == ({"mine"}, {})


def test_a_file_that_changes_under_a_running_trial_stores_nothing(tmp_path):
    (tmp_path / "mine.py").write_text(MINE.format(head="", cut="float(open(path).read())"))
    (cut := tmp_path / "cut.txt").write_text("0.1")
    lab = Lab(tmp_path)
    trial = lab.plan(f"{ONE}\nset: {{filter: 'mine:Mine', filter_options.path: {cut}}}").trials[0]
    updates = worker.Worker(trial, lab.store).run()
    next(updates)
    cut.write_text("0.95")
    assert "cut.txt has changed" in list(updates)[-1].error and not lab.store.trained(
        trial.keys[-1]
    )


def test_weights_and_images_that_change_after_planning_store_nothing(tmp_path):
    lab, root = Lab(tmp_path), plain_data(tmp_path / "data")
    torch.save({}, weights := tmp_path / "weights.pth")
    trial = lab.plan(ONE, "model.backbone=resnet18", f"model.weights={weights}").trials[0]
    torch.save({"other": torch.ones(1)}, weights)
    assert "weights.pth has changed" in last_update(lab, trial).error
    trial = lab.plan(ONE, f"data.root={root}", "data.size=17").trials[0]
    for path in (root / "images/train").iterdir():
        save(path, np.zeros((48, 48, 3), np.uint8))
    assert "a data file has changed" in last_update(lab, trial).error
    assert not lab.store.storage.sizes("phases")


def test_auto_precision_is_keyed_and_trained_as_what_it_comes_to(tmp_path, monkeypatch):
    lab = Lab(tmp_path)
    cpu, full, mixed = (
        lab.plan(ONE, f"precision={p}").trials[0] for p in ("auto", "float32", "bfloat16")
    )
    monkeypatch.setattr(precision, "on_this_machine", lambda: "bfloat16")
    gpu, kept_off = (lab.plan(ONE, *given).trials[0] for given in ((), ("device=cpu",)))
    assert cpu.keys == full.keys == kept_off.keys != gpu.keys == mixed.keys and cpu.id != gpu.id
    assert gpu.pinned_settings.precision == "bfloat16"


def test_a_trial_names_everything_that_any_of_its_steps_ran_on(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "_REPORT_SECONDS", 0)
    lab = Lab(tmp_path)
    lab.run(ONE, turns=1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 7)
    lab.run(ONE)
    assert lab.results[0].made_with["threads"].endswith(" + 7")


class Leased(Folder):
    """A folder that is locked as a bucket is."""

    def lock(self, name):
        return Lease(self, f"locks/{name}")


@pytest.fixture
def leased(tmp_path, monkeypatch):
    for name, value in (("STALE", 0), ("SETTLE", 0), ("BEAT", 1000)):
        monkeypatch.setattr(Lease, name, value)
    monkeypatch.setattr(worker, "_REPORT_SECONDS", 0)
    lab = Lab(tmp_path)
    lab.store = PhaseStore(Leased(tmp_path / "store"))
    return lab


def test_a_stalled_owner_writes_nothing_once_its_lease_is_taken(leased):
    trial = leased.plan(ONE).trials[0]
    stalled = worker.Worker(trial, leased.store)
    updates = stalled.run()
    next(updates)
    with torch.no_grad():  # as on a GPU, the two owners compute different numbers
        next(stalled._loop.networks.student.parameters()).add_(1)
    assert last_update(leased, trial).state == "ended"
    files = {path: path.read_bytes() for path in leased.folder.glob("store/phases/*/*/*")}
    rest = list(updates)
    assert rest[-1].state == "ended" and any("taken pretrain over" in str(u.notices) for u in rest)
    assert files == {path: path.read_bytes() for path in leased.folder.glob("store/phases/*/*/*")}


def test_a_write_that_lands_after_the_lease_was_lost_replaces_nothing(leased):
    store, key = leased.store, leased.plan(ONE).trials[0].keys[0]
    late, owner = (PhaseWriter(store, key, store.lock(key)) for _ in range(2))
    assert late.lock.try_acquire() and owner.lock.try_acquire()
    owner.save("state", {"x": np.array([1])})
    owner.finish(PhaseResult([]))
    late.lock.release()
    owner.lock.check()
    late.lock.check = lambda: None  # it had checked just before it stalled
    late.save("state", {"x": np.array([2])})
    owner.lock.release()
    ((_, source, name),) = store.resume_points(key)
    assert store.load(key, "state")[0]["x"] == store.load(source, name)[0]["x"] == 1


def test_trials_that_are_added_later_get_the_files_as_they_were(tmp_path):
    (tmp_path / "mine.py").write_text(MINE.format(head="", cut=0))
    (weights := tmp_path / "weights.pth").write_text("one")
    given = ("model.backbone=resnet18", f"model.weights={weights}")
    text = "search: {}\nset: {filter: 'mine:Mine'}\nspace: {filter_options.path: {min: 0, max: 9}}"
    plan = Lab(tmp_path).plan(text, *given)
    (tmp_path / "mine.py").write_text("half an edit(")
    weights.write_text("another")
    later, first = (
        plan.trial(plan.spaces[""].arm("", {"filter_options.path": 5}), 0),
        plan.probes[0],
    )
    assert (later.hashes, later.files) == (first.hashes, first.files)
