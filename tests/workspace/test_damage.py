"""Whichever stored file is damaged, a command gives the right numbers or names that file."""

import json
import os
import random
import re
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from driving import Lab, steady
from support import catalog_of, plain_data

from eln_study import checksums, load_study
from eln_study.cli.workspace import status
from eln_study.errors import InputError
from eln_study.export.model import load_student
from eln_study.workspace.features import StoredView
from eln_study.workspace.records import ARRAYS
from eln_study.workspace.storage import Folder
from eln_study.workspace.store import Key, PhaseResult, PhaseStore, PhaseWriter

STUDY = """
replicates: 1
set:
  filter: threshold
  steps: {pretrain: 1, eln: 0, semi: 1}
  model: {frozen: true, head: light}
  data: {resize: 32, crop: 32, generated: {train: 4, val: 1}}
  cache: {enabled: true, stride: 2, precision: float32}
"""
GROWN = STUDY + "space: {threshold: [0.1]}\nname: grown"
"""It starts from the other's first phase, and reads its cached features."""


def flip(content, rng):
    """Of a digit where there is one, as most other bits of JSON would not parse."""
    digits = [m.start() for m in re.finditer(rb"\d", content)] if content[:2] == b'{"' else []
    place = rng.choice(digits or range(len(content)))
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


def damage(path, how, rng):
    content = path.read_bytes()
    path.unlink()
    if how != "delete":
        cut = content[: rng.randrange(len(content))]
        path.write_bytes(flip(content, rng) if how == "flip" else cut)


def plain(arrays):
    return {name: array.tobytes() for name, array in arrays.items()}


def recorded(lab, study="study"):
    trials = load_study(study, workspace=lab.folder).trials
    return [(t.status, steady(t), [plain(t.read(name)) for name in ARRAYS]) for t in trials]


def exported(lab):
    (trial,) = load_study("study", workspace=lab.folder).trials
    return plain(load_student(lab.store, Key.parse(trial.keys[-1]))[0])


def listed(lab):
    status(lab.folder)
    return lab.records.studies()


def outputs(lab):
    return [read(lab) for read in READERS]


READERS = (recorded, exported, listed)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A workspace, a copy of its `runs`, and what it gives."""
    lab, copy = Lab(tmp_path_factory.mktemp("lab")), tmp_path_factory.mktemp("copy") / "runs"
    lab.run(STUDY)
    shutil.copytree(lab.workspace.runs, copy)
    given = outputs(lab)
    assert lab.run(GROWN) == 1
    return lab, copy, given, recorded(lab, "grown")


def restore(lab, copy):
    shutil.rmtree(lab.workspace.runs)
    shutil.copytree(copy, lab.workspace.runs)


def stored_files(copy):
    """By kind: the name without hashes, and for a phase's file what else the phase holds."""
    kinds = {}
    for path in sorted(copy.rglob("*")):
        name = path.relative_to(copy)
        if path.is_file() and path.stat().st_size and "locks" not in name.parts:
            beside = {one.name for one in path.parent.glob("*.safetensors")}
            kind = re.sub(r"[0-9a-f]{8,}", "", str(name)), *sorted(beside)
            kinds.setdefault(kind, []).append(name)
    return kinds


@pytest.mark.parametrize(
    "damages",
    [
        ["flip"],
        pytest.param(["flip", "flip", "truncate", "delete"], marks=pytest.mark.slow),
    ],
    ids=["quick", "all"],
)
def test_any_one_file_may_be_damaged(sound, damages):
    lab, copy, given, grown = sound
    rng, kinds = random.Random(len(damages)), stored_files(copy)
    assert len(kinds) >= 20
    cases = [(rng.choice(names), how) for names in kinds.values() for how in damages]
    cases += [(name, rng.choice(["truncate", "delete"])) for name, _ in rng.sample(cases, 6)]
    for name, how in cases:
        restore(lab, copy)
        damage(path := lab.workspace.runs / name, how, rng)
        for read, right in zip(READERS, given, strict=True):
            try:
                assert read(lab) == right, (name, how, read)
            except InputError as error:
                assert str(path) in str(error), (name, how)
        if path.name == "workspace.json":
            path.unlink(missing_ok=True)  # as its message says
        lab.run(STUDY)
        assert outputs(lab) == given, (name, how)
        if "phases" in name.parts:
            lab.run(GROWN)
            assert recorded(lab, "grown") == grown, (name, how)


@pytest.mark.parametrize("how", ["flip", "delete"])
@pytest.mark.parametrize("file", ["counts", "pictures", "student", "teacher"])
def test_a_run_that_needs_a_damaged_file_makes_it_again_without_training(sound, file, how):
    lab, copy, given, _ = sound
    restore(lab, copy)
    shutil.rmtree(lab.workspace.records_folder("study"))
    (path,) = lab.workspace.runs.glob(f"store/phases/*/*/{file}.safetensors")
    damage(path, how, random.Random(0))
    if file in ("student", "teacher"):
        assert lab.run(STUDY, "data.generated.val=2") == 0
        assert "filter/kept" in lab.results[0].scores
    assert lab.run(STUDY) == 0
    assert (str(path) in lab.said) == (how == "flip" and file in ("counts", "pictures"))
    assert exported(lab) == given[1]
    ((_, scores, (_, *arrays)),), ((_, right, (_, *right_arrays)),) = recorded(lab), given[0]
    assert (scores, arrays) == (right, right_arrays)


def flips(content):
    for place in range(len(content)):
        for bit in range(8):
            yield content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]


class InMemory(dict):
    read, write = dict.get, dict.__setitem__

    def delete(self, name):
        self.pop(name, None)

    def sizes(self, folder):
        return dict.fromkeys(self, 1)


def test_no_flipped_bit_makes_a_phases_file_pass_as_one_without_a_checksum(tmp_path):
    store, key = PhaseStore(storage := InMemory()), Key("a", 1)
    writer = PhaseWriter(store, key, Folder(tmp_path).lock("a"))
    writer.save("state", {"x": np.arange(2)}, {"step": 1})
    writer.finish(PhaseResult([], {"miou": 12.32}))
    state, result = storage
    assert store.trained(key).scores == {"miou": 12.32}
    for content in flips(storage[state]):
        storage[state] = content
        with pytest.raises(checksums.DamagedError):
            store.load(key, "state")
    for content in flips(storage[result]):
        storage[result] = content
        assert store.trained(key) is None


def test_the_checksum_is_the_crc_of_the_rest_and_other_readers_open_the_files():
    content = checksums.pack_json(b'{"a": 1}')
    assert int(json.loads(content)["eln_crc32"]) == zlib.crc32(b'{"eln_crc32":"","a": 1}')
    assert checksums.unpack_json(content) == b'{"a": 1}'
    assert safetensors.numpy.load(checksums.pack_arrays({"x": np.array([7])})) == {"x": 7}


def test_a_process_verifies_a_shard_once_and_again_when_it_has_changed(tmp_path, monkeypatch):
    def is_there():
        (view := StoredView(Folder(tmp_path), Key("view", 0))).refresh()
        return "a" in view

    StoredView(Folder(tmp_path), Key("view", 0)).write({"a": {"x": np.arange(6)}})
    (shard,), read, read_bytes = tmp_path.rglob("*.npy"), [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path) or read_bytes(path))
    assert is_there() and is_there()
    assert read.count(shard) == 1
    before = shard.stat().st_ctime_ns
    while shard.stat().st_ctime_ns == before:
        shard.write_bytes(read_bytes(shard)[:-1] + b"\1")
    assert not is_there()


def test_a_damaged_scan_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", os.fspath(tmp_path / "cache"))
    right = catalog_of(plain_data(tmp_path / "data"))
    for path in tmp_path.glob("cache/eln-study/scan-*.json"):
        content = path.read_bytes().replace(right.val[0].content.encode(), b"0" * 16)
        path.write_bytes(content)
    assert any(b"0" * 16 in path.read_bytes() for path in tmp_path.rglob("scan-*"))
    assert catalog_of(tmp_path / "data").val == right.val


def test_a_phase_that_diverged_lacks_no_model(tmp_path):
    store, key = PhaseStore(InMemory()), Key("a", 1)
    PhaseWriter(store, key, Folder(tmp_path).lock("a")).finish(PhaseResult([], error="diverged"))
    with pytest.raises(checksums.DamagedError):
        store.require(key, "student")
    assert store.result(key).error == "diverged"  # or a worker would train it for ever


def test_the_empty_folder_that_a_full_disk_leaves_is_no_damage(sound):
    lab, copy, _, _ = sound
    restore(lab, copy)
    for path in lab.workspace.runs.glob("records/study/trials/*/*"):
        path.unlink()
    assert [trial.status for trial in load_study("study", workspace=lab.folder).trials] == [
        "planned"
    ]
