"""An upgrade keeps stored phases exactly as long as the mathematics stays."""

import json

import method
import pytest
import torch

from eln_study.config.settings import Settings
from eln_study.methods import losses
from eln_study.study.keys.code import Code
from eln_study.training import optimizer

RECORD = json.loads(method.RECORD.read_text())
same_generators = pytest.mark.skipif(
    RECORD["draws"] != method.draws(), reason="this build of torch draws other random numbers"
)


def test_the_training_code_is_sealed():
    assert Code.read().version == RECORD["method"], "run `make seal`"


@same_generators
@pytest.mark.parametrize("arm", method.ARMS)
def test_the_mathematics_is_that_of_the_methods_version(arm):
    assert not method.differences(method.measure(arm), RECORD["arms"][arm])


@same_generators
def test_rounding_is_no_change():
    rng = torch.Generator().manual_seed(0)

    @torch.no_grad()
    def disturb(trainer):
        for parameter in trainer.networks.student.parameters():
            parameter.mul_(1 + 1e-7 * torch.randn(parameter.shape, generator=rng))

    assert not method.differences(method.measure("eln", disturb), RECORD["arms"]["eln"])


@same_generators
@pytest.mark.parametrize("name", ["cross_entropy", "eln_loss", "pseudo_loss", "contra_loss"])
def test_a_loss_that_is_off_by_two_percent_is_a_change(monkeypatch, name):
    plain = getattr(losses, name)
    monkeypatch.setattr(losses, name, lambda *given: 1.02 * plain(*given))
    assert method.differences(method.measure("eln"), RECORD["arms"]["eln"])


@same_generators
def test_another_schedule_is_a_change(monkeypatch):
    monkeypatch.setattr(optimizer, "_POLY_POWER", 1)
    assert method.differences(method.measure("threshold"), RECORD["arms"]["threshold"])


def test_no_default_has_changed():
    """Keys leave a newer setting out at its default, so that has to keep its meaning."""
    assert RECORD["defaults"].items() <= Settings().flat().items()
