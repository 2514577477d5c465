"""Sizing trials, and reading what a machine allows. tests/slow/test_hardware.py has real nodes."""

import os
import subprocess

import pytest
import torch
from driving import Lab
from support import plan_of, settings_of

from eln_study.errors import InputError
from eln_study.study import cost as estimate
from eln_study.study import hardware
from eln_study.study.hardware import Node, made_with, usable_cpus
from eln_study.study.resources import gpu_bytes, share_of
from eln_study.training.gpus import Card, try_card

A100, T4 = Card("A100", 40 * 10**9, True), Card("T4", 4 * 10**9)
V100 = Card("V100", problem="no kernels")


@pytest.mark.parametrize(
    ("changes", "nodes", "expected"),
    [
        ({}, [Node(6)], (1, 0, 6)),
        ({"runtime.cpus": 0.5}, [Node(2)], (0.5, 0, 4)),
        ({"runtime.cpus": 2}, [Node(3), Node(3)], (2, 0, 2)),
        ({}, [Node(64, 2)], (8, 1, 2)),
        ({}, [Node(16), Node(4, 1), Node(4, 1)], (4, 1, 2)),
        ({}, [Node(32, 1), Node(4, 2)], (2, 1, 3)),
        ({"runtime.gpus": 0.25}, [Node(8, 1)], (2, 0.25, 4)),
        ({"runtime.gpus": 0.6}, [Node(8, 2)], (2, 0.6, 2)),
        ({"device": "cpu"}, [Node(4, 1)], (1, 0, 4)),
        ({"runtime.gpus": 0}, [Node(4, 1)], (1, 0, 4)),
        ({}, [Node(4, 1, (V100,))], (1, 0, 4)),
    ],
)
def test_a_trial_fits_on_one_node(changes, nodes, expected):
    share = share_of(settings_of(changes), nodes)
    assert (share.cpus, share.gpus, share.fit(nodes)) == expected


@pytest.mark.parametrize(
    ("changes", "nodes", "message"),
    [
        ({"device": "cuda"}, [Node(4)], "there is none"),
        ({"device": "cuda"}, [Node(4, 1, (V100,))], "V100 .* no kernels. Or set device=cpu"),
        ({}, [Node(4, 2, (A100, V100))], "V100 .* CUDA_VISIBLE_DEVICES"),
        ({"device": "cuda", "runtime.gpus": 0}, [Node(4, 1)], "runtime.gpus is 0"),
        ({"runtime.cpus": 5}, [Node(4)], "only 4"),
    ],
)
def test_what_cannot_run_is_refused(changes, nodes, message):
    with pytest.raises(InputError, match=message):
        share_of(settings_of(changes), nodes)


@pytest.mark.parametrize(
    ("given", "node", "at_once", "fit"),
    [
        ((), Node(16, 1, (A100,)), 99, 8),
        ((), Node(3, 1, (A100,)), 99, 3),
        ((), Node(16, 1, (T4,)), 99, 2),
        ((), Node(16, 2, (A100, A100)), 2, 2),
        ((), Node(16, 1), 99, 1),
        (("runtime.gpus=1",), Node(16, 1, (A100,)), 99, 1),
        (("model.backbone=resnet50",), Node(16, 1, (A100,)), 99, 1),
        (("data.crop=1024", "batch.labeled=8"), Node(16, 1, (A100,)), 99, 1),
    ],
)
def test_small_trials_share_a_gpu(tmp_path, given, node, at_once, fit):
    trial = plan_of(tmp_path, "replicates: 1", *given).trials[0]
    share = share_of(trial.arm.settings, [node], gpu_bytes=gpu_bytes(trial), at_once=at_once)
    assert share.on_gpu and share.fit([node]) == fit


def test_a_dry_run_prices_the_trials_that_share_a_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr(estimate, "this_machine", lambda **_: Node(4, 1, (A100,)))
    monkeypatch.setattr(estimate, "_probe", lambda *_: estimate.Cost(1, 1, 0, 0, 0, 0))
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    tree = Lab(tmp_path).price("replicates: 3").sure
    for parallel, at_once in ((None, 3), (2, 2)):
        assert estimate.estimate([tree], settings_of(), parallel)[0].parallel == at_once


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [
        ([Node(8)], "float32"),
        ([Node(8), Node(8, 2, model="A100"), Node(8, 1, (A100,))], "bfloat16"),
        ([Node(8, 1, model="A100"), Node(8, 1, model="V100")], "float32"),
        ([Node(8, 1, (T4,))], "float32"),
        ([Node(8, 1, (A100._replace(problem="old driver"),), "A100")], "float32"),
    ],
)
def test_auto_precision_on_a_cluster(nodes, expected):
    assert hardware.on_cluster(settings_of(), nodes) == expected


@pytest.mark.parametrize(
    ("cuda", "said", "mend"),
    [
        ("13.0", "The NVIDIA driver on your system is too old (found 12020)", "Update the NVIDIA"),
        ("13.0", "CUDA error: no kernel image is available for execution", "older than 13.0"),
        (None, "Torch not compiled with CUDA enabled", "Install a torch built for CUDA"),
        ("13.0", "CUDA error: out of memory", ""),
    ],
)
def test_a_gpu_that_runs_no_kernel_comes_with_its_mend(monkeypatch, cuda, said, mend):
    def fail(*_, **__):
        raise RuntimeError(said)

    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 0))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "V100")
    monkeypatch.setattr(torch, "ones", fail)
    card = try_card()
    assert card.name == "V100" and mend in card.problem and bool(card.problem) == bool(mend)


def test_compiling_counts_as_other_hardware():
    plain, compiled = (
        made_with(torch.device("cpu"), settings_of(), compiled=on) for on in (False, True)
    )
    assert compiled["hardware"] == plain["hardware"] + " with runtime.compile"


def test_a_try_that_ends_python_is_a_problem():
    (card,) = hardware.read_cards(subprocess.CompletedProcess([], -11, "", ""))
    assert "exit status -11" in card.problem


V1 = "33 32 0:30 {root} {mount} rw shared:9 - cgroup cgroup rw,cpu,cpuacct"
V2 = "42 32 0:39 {root} {mount} rw - cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("group", "mount", "root", "limits", "expected"),
    [
        ("0::/job/step", V2, "/", {"job/step/cpu.max": "max 100", "job/cpu.max": "350 100"}, 3),
        ("0::/", V2, "/", {"cpu.max": "50 100"}, 1),
        ("0::/job", V2, "/", {"job/cpu.max": "max 100", "other/cpu.max": "100 100"}, 64),
        ("1:cpu,cpuacct:/a", V1, "/", {"a/cpu.cfs_quota_us": "40", "a/cpu.cfs_period_us": "10"}, 4),
        ("1:cpu,cpuacct:/a", V1, "/a", {"cpu.cfs_quota_us": "20", "cpu.cfs_period_us": "10"}, 2),
        ("1:cpu,cpuacct:/", V1, "/", {"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "10"}, 64),
    ],
)
def test_cgroups_and_slurm_limit_the_cores(
    tmp_path, monkeypatch, group, mount, root, limits, expected
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    (tmp_path / "cgroup").write_text(f"3:cpuset:/elsewhere\n{group}\n")
    (tmp_path / "mountinfo").write_text(mount.format(root=root, mount=tmp_path / "fs") + "\n")
    for name, text in limits.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(text + "\n")
    assert usable_cpus(tmp_path) == expected
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert usable_cpus(tmp_path) == min(2, expected)
