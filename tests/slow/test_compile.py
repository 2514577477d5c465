import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from support import train, trainer_of

from eln_study.config.settings import PHASES
from eln_study.training import compile as compiling
from eln_study.training.optimizer import Optimizer

pytestmark = pytest.mark.slow
BRIEF = {"steps": {"pretrain": 1, "eln": 1, "semi": 2}, "eln.alpha_scale": 1e-3, "loss.dice": 1}
BRIEF |= {"optim.lr": 1e-8}
STEP = Optimizer.step
SCRIPT = """
import copy, json
import torchvision  # as a ResNet does; it sets torch's own place for the cache
from support import same_weights, train, trainer_of
changes = {"steps.pretrain": 3, "log.every": 1, "optim.lr": 1e-4}
plain = train(trainer_of(changes), "pretrain")
whole, resumed = (trainer_of(changes | {"runtime.compile": True}) for _ in range(2))
whole.begin("pretrain")
whole.train_step()
resumed.load_state_dict(*copy.deepcopy(whole.state_dict()))
for trainer in (whole, resumed, whole, resumed):
    trainer.train_step()
losses = [[row["loss/sup"] for row in one.rows] for one in (plain, whole)]
print(json.dumps([losses, same_weights(whole.networks, resumed.networks), whole.notices]))
"""


def pretrain(cache, **variables):
    env = {k: v for k, v in os.environ.items() if k != "TORCHINDUCTOR_CACHE_DIR"}
    env |= {"XDG_CACHE_HOME": str(cache), **variables}
    command = [sys.executable, "-c", SCRIPT]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1], env=env))


def test_a_compiled_step_has_the_same_losses_resumes_exactly_and_survives_a_cut_build(tmp_path):
    (plain, compiled), resumes, notices = pretrain(tmp_path)
    assert compiled == pytest.approx(plain, rel=2e-3) and resumes and not notices
    assert list((tmp_path / "eln-study" / "compiled").rglob("*.so"))
    (mark,) = tmp_path.rglob("*.complete")
    time.sleep(0.05)
    for library in sorted(mark.with_suffix("").rglob("*.so"), key=os.path.getmtime)[-2:]:
        library.write_bytes(library.read_bytes()[:2000])  # as a killed linker leaves it
    (plain, compiled), _, notices = pretrain(tmp_path)
    assert compiled == pytest.approx(plain, rel=2e-3) and not notices


def test_without_a_compiler_training_goes_on_and_says_so(tmp_path):
    (plain, compiled), _, (notice,) = pretrain(tmp_path, CXX=str(tmp_path / "none"))
    assert compiled == plain and "without runtime.compile" in notice


def gradients_of(changes, monkeypatch):
    """Of each network at each step. The rate is so low that rounding cannot part two runs."""
    found = []

    def note(optimizer, rate):
        if own := [p.grad.flatten() for p in optimizer._by_name.values() if p.grad is not None]:
            found.append(torch.cat(own))
        STEP(optimizer, rate)

    monkeypatch.setattr(Optimizer, "step", note)
    assert train(trainer_of(BRIEF | changes), *PHASES).notices == []
    return found


def test_every_part_traces_whole_and_other_values_compile_nothing_again(monkeypatch):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    real = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, options, **k: real(f, backend=backend, **k))
    fresh = functools.cache(compiling._compiled_call.__wrapped__)
    monkeypatch.setattr(compiling, "_compiled_call", fresh)
    counts = []
    for change in ({}, {"tau": 0.1, "beta": 0.5, "eln.alpha_scale": 1e-4, "seed": 1}):
        traced = gradients_of(change | {"runtime.compile": True}, monkeypatch)
        pairs = zip(traced, gradients_of(change, monkeypatch), strict=True)
        # Rounding can flip a ReLU, which now and then moves a gradient far.
        errors = sorted(float((ours - plain).norm() / plain.norm()) for ours, plain in pairs)
        assert errors[len(errors) // 2] < 1e-3 and errors[-1] < 0.2, errors
        counts.append(len(graphs))
    assert counts[0] == counts[1] >= 4
