"""The compile cache and the fallback. tests/slow/test_compile.py has real compilations."""

import os
import subprocess
import sys

import pytest
import torch
import torch._dynamo  # an optimiser imports it, which would fail once a test has hidden a part
from driving import Lab

from eln_study.training import compile as compiling
from eln_study.training.compile import CompileCache

SCRIPT = """
import os, torch
from eln_study.training.compile import this_process_cache
this_process_cache()
print(torch.backends.cpu.get_cpu_capability(), os.environ["TORCHINDUCTOR_CACHE_DIR"])
"""


@pytest.mark.slow
def test_another_instruction_set_gets_another_folder_in_the_users_own_place(tmp_path):
    def folder(**variables):
        env = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path)} | variables
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=env, text=True).split()

    (own_kind, own), (plain_kind, plain) = folder(), folder(ATEN_CPU_CAPABILITY="default")
    assert own.startswith(str(tmp_path)) and (own == plain) == (own_kind == plain_kind)


def test_the_kind_of_cpu_names_the_folder(monkeypatch):
    own = compiling._kind_of_cpu()
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "other")
    assert compiling._kind_of_cpu() != own


def test_only_what_is_newer_than_the_last_whole_step_is_removed(tmp_path):
    first = CompileCache(tmp_path)
    (whole := first.folder / "whole.so").touch()
    first.mark_complete()
    (cut := first.folder / "cut.so").touch()
    os.utime(cut, (later := whole.stat().st_mtime + 5, later))
    beside = CompileCache(tmp_path)
    assert beside.folder != first.folder and cut.exists()  # its build may be under way
    first._lock.release()
    assert CompileCache(tmp_path).folder == first.folder and whole.exists() and not cut.exists()


def test_a_trial_that_falls_back_is_not_recorded_as_compiled(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch._inductor.runtime.cache_dir_utils", None)
    monkeypatch.setattr(compiling, "this_process_cache", compiling.this_process_cache.__wrapped__)
    lab = Lab(tmp_path)
    assert lab.run("replicates: 1\nset: {runtime.compile: true}") == 8
    assert lab.results[0].status == "finished" and "without runtime.compile" in lab.said
    assert "compile" not in lab.results[0].made_with["hardware"]
