import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import same_weights, train, trainer_of

from eln_study.config.settings import PHASES
from eln_study.training import compiling

pytestmark = pytest.mark.slow
BRIEF = {"steps": {"pretrain": 1, "eln": 1, "semi": 2}, "eln.alpha_scale": 1e-3, "loss.dice": 1}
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


def test_a_compiled_step_has_the_same_losses_resumes_exactly_and_is_kept(tmp_path):
    (plain, compiled), resumes, notices = pretrain(tmp_path)
    assert compiled == pytest.approx(plain, rel=2e-3) and resumes and not notices
    assert list((tmp_path / "eln-study" / "compiled").rglob("*.so"))


def test_the_users_own_place_for_the_cache_stands(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    compiling._keep_cache()
    assert os.environ["TORCHINDUCTOR_CACHE_DIR"] == str(tmp_path)


def test_without_a_compiler_training_goes_on_and_says_so(tmp_path):
    (plain, compiled), _, (notice,) = pretrain(tmp_path, CXX=str(tmp_path / "none"))
    assert compiled == plain and "without runtime.compile" in notice


def test_every_part_traces_whole_and_other_values_compile_nothing_again(monkeypatch):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    real = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, options, **k: real(f, backend=backend, **k))
    monkeypatch.setattr(compiling, "_compiled", functools.cache(compiling._compiled.__wrapped__))
    counts = []
    for change in ({}, {"tau": 0.1, "beta": 0.5, "eln.alpha_scale": 1e-4, "seed": 1}):
        traced = train(trainer_of(BRIEF | change | {"runtime.compile": True}), *PHASES)
        plain = train(trainer_of(BRIEF | change), *PHASES)
        assert traced.notices == []
        assert same_weights(traced.networks.filter, plain.networks.filter)
        counts.append(len(graphs))
    assert counts[0] == counts[1] >= 8
