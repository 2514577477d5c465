"""Each method on CUDA against the CPU. With `ELN_TEST_DEVICE=cpu`, these tests test themselves."""

import copy
import os

import pytest
import torch
import torch.nn.functional as F
from support import train, trainer_of

from eln_study.config.methods import METHODS
from eln_study.config.settings import PHASES
from eln_study.data.loading.batches import normalize, to_unit
from eln_study.export.model import Predictor, model_bytes
from eln_study.training.gpus import try_card
from eln_study.training.prediction import whole_logits

DEVICE = os.environ.get("ELN_TEST_DEVICE", "cuda")
pytestmark = pytest.mark.gpu
# SGD's step is its gradient, whereas AdamW turns the rounding of a tiny one into a whole step.
BRIEF = {
    "steps": {"pretrain": 8, "eln": 2, "semi": 3},
    "optim": {"name": "sgd", "schedule": "constant"},
    "precision": "float32",
    "threshold": 0,
    "eln.alphas": [0.01, 0.01],
    "log": {"every": 1, "evaluate_every": 100},
}
CACHED = {
    "model": {"frozen": True, "head": "light"},
    "data": {"resize": 32, "crop": 32},
    "cache": {"enabled": True, "stride": 2, "precision": "float32"},
}
ARMS = {name: {"method": name} for name in METHODS} | {
    "supervised": {"filter": "supervised"},
    "dpt": {"method": "unimatch_v2", "model": {"backbone": "timm/test_vit", "head": "dpt"}},
    "cached": CACHED | {"filter": "threshold"},
}


@pytest.fixture(autouse=True, scope="module")
def usable_gpu():
    if DEVICE == "cuda" and (problem := try_card().problem):
        pytest.skip(f"there is no usable GPU: {problem}")


@pytest.fixture
def like_the_cpu(monkeypatch):
    """Training without TF32, and with the CPU's random numbers: CUDA's generator has others."""

    def drawn_on_the_cpu(draw):
        return lambda *given, device=None, **named: draw(*given, **named).to(device)

    def dropping(draw):
        return lambda x, p=0.5, training=True, inplace=False: (
            x * draw(torch.ones(x.shape), p, training).to(x)
        )

    for name in ("rand", "randperm"):
        monkeypatch.setattr(torch, name, drawn_on_the_cpu(getattr(torch, name)))
    for name in ("dropout", "dropout2d"):
        monkeypatch.setattr(F, name, dropping(getattr(F, name)))
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        yield


def on(device, arm, **changes):
    trainer = trainer_of(BRIEF | ARMS[arm] | changes | {"device": device})
    assert next(trainer.networks.student.parameters()).device.type == device
    return trainer


def assert_same_step(first, second):
    """`second` resumes from `first`, and then both take one step."""
    before, progress = copy.deepcopy(first.state_dict())
    second.load_state_dict(copy.deepcopy(before), progress)
    for trainer in (first, second):
        trainer.train_step()
    losses = {name: v for name, v in first.rows[-1].items() if name.startswith("loss/")}
    assert "loss/sup" in losses
    assert {name: second.rows[-1][name] for name in losses} == pytest.approx(losses, 0.02, 1e-4)
    after = first.networks.state_dict(), second.networks.state_dict()
    for name, network in first.networks.modules.items():
        keys = [f"{name}/{key}" for key, _ in network.named_parameters()]
        if keys:
            one, other = (torch.cat([(s[k] - before[k]).flatten() for k in keys]) for s in after)
            assert (one - other).norm() <= 0.1 * one.norm(), name  # rounding can flip a ReLU


@pytest.mark.parametrize("arm", ARMS)
def test_a_step_of_each_phase_is_that_of_the_cpu(like_the_cpu, arm):
    cpu, gpu = on("cpu", arm), on(DEVICE, arm)
    for phase in PHASES:
        cpu.begin(phase)
        assert_same_step(cpu, gpu)
        while not cpu.done:
            cpu.train_step()


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize("arm", ARMS)
def test_it_resumes_with_its_optimiser_and_its_random_streams(arm, precision):
    changes = {"precision": precision, "optim": {"name": "adamw"}}
    whole = train(on(DEVICE, arm, **changes), "pretrain", "eln")
    whole.begin("semi")
    whole.train_step()
    assert_same_step(whole, on(DEVICE, arm, **changes))


@pytest.mark.parametrize("arm", ARMS)
def test_it_is_scored_and_exported_in_true_float32(tmp_path, arm):
    gpu, cpu = train(on(DEVICE, arm), *PHASES), on("cpu", arm)
    cpu.load_state_dict(*gpu.state_dict())
    assert gpu.scores()["miou"] == pytest.approx(cpu.scores()["miou"], abs=0.3)

    student = gpu.networks.student
    weights = student.state_dict()
    if gpu.settings.model.frozen:
        weights |= student.encoder.encoder.state_dict(prefix="encoder.")
    arrays = {key: value.cpu().contiguous().numpy() for key, value in weights.items()}
    (tmp_path / "student.safetensors").write_bytes(
        model_bytes(arrays, gpu.settings.flat(), list("abcde"))
    )
    image = gpu.source.to_show(gpu.source.catalog.val[0]).image
    here, there = Predictor(tmp_path), Predictor(tmp_path, DEVICE)
    assert (here(image) == there(image)).mean() > 0.995
    expected, found = (
        whole_logits(one.network, normalize(to_unit(image[None])).to(one.device), one.evaluation)
        for one in (here, there)
    )
    assert (found.cpu() - expected).norm() < 5e-5 * expected.norm()  # TF32 rounds at 5e-4
