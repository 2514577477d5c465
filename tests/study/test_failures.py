"""What a failure means, and what is kept of it. tests/slow/test_hardware.py has real workers."""

import pytest
import torch
from driving import Lab

from eln_study.errors import InputError
from eln_study.study.tune.worker_output import Update, bounded, describe, drain


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (RuntimeError("CUDA error: an illegal memory access was encountered"), "the GPU failed"),
        (RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"), "the GPU failed"),
        (RuntimeError("CUDA error: out of memory"), "GPU ran out of memory"),
        (torch.OutOfMemoryError("CUDA out of memory. Tried to"), "GPU ran out of memory"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling"), "runtime.recompute"),
        (RuntimeError("CUDA error: CUDA-capable device(s) is/are busy or unavailable"), "gpus=1"),
        (RuntimeError("DataLoader worker (pid 7) is killed by signal: Bus error."), "/dev/shm"),
        (RuntimeError("DataLoader worker (pid(s) 7) exited unexpectedly"), "/dev/shm"),
        (MemoryError(), "out of memory"),
    ],
)
def test_faults_of_the_machine_are_retried(error, words):
    wrapped = ValueError("my filter failed")
    wrapped.__cause__ = error
    for state, message in (describe(error), describe(wrapped)):
        assert state == "crashed" and words in message


def test_the_check_before_training_names_the_users_line(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torch\nfrom eln_study import Filter\nclass Mine(Filter):\n def select(self, p):\n"
        "  return torch.nn.Conv2d(99, 1, 1)(p.logits)\n"
    )
    with pytest.raises(InputError, match=r"99 channels.*mine\.py:5: return torch\.nn\.Conv2d"):
        Lab(tmp_path).plan("set: {filter: 'mine:Mine'}")


def test_long_output_keeps_its_start_and_its_end(tmp_path):
    text = "first " + "é" * 10**6 + " last"
    (path := tmp_path / "output").write_text(text, encoding="utf-8")
    for kept in (bounded(text), bounded(bounded(text) + " last"), drain(path)):
        assert kept.startswith("first") and kept.endswith("last") and len(kept) < 65_000
    assert drain(path) == ""


def attempts(lab, text, error):
    """Run a study whose trials raise `error(trial)`, or else are scored. Lists those that ran."""
    scheduler, ran = lab.scheduler(lab.plan(text)), []
    while trial := scheduler.next_trial():
        ran.append(trial.name)
        message = error(trial)
        for update in (
            [Update("failed", "semi", 0, error=message)] if message else lab.updates(trial)
        ):
            scheduler.update(trial, update)
    return ran


@pytest.mark.parametrize(
    ("text", "tried"),
    [
        ("replicates: 2\nspace: {tau: [0.1, 0.2, 0.3, 0.4]}", 3),
        ("replicates: 4\nspace: {eln.aux_decoders: [0, 1, 2]}", 3 + 2),
        ("search: {trials: 30}\nspace: {tau: {min: 0.1, max: 1}}", 5),
    ],
)
def test_a_study_stops_when_every_trial_fails_alike(tmp_path, text, tried):
    lab = Lab(tmp_path)
    first = attempts(lab, text, lambda _: "broken")
    assert len(first) == tried and "Stopped early" in lab.said
    assert set(attempts(lab, text, lambda _: "broken")) - set(first)


def test_neither_one_bad_arm_nor_different_errors_stop_a_study(tmp_path):
    lab = Lab(tmp_path, score=lambda _: 1.0)
    text = "replicates: 5\narms: {plain: {}, big: {eln.aux_decoders: 3}}"
    ran = attempts(lab, text, lambda trial: "broken" * (trial.arm.name == "big"))
    assert len(ran) == 10 and ran[2].startswith("big") and "Stopped" not in lab.said
    assert len(attempts(Lab(tmp_path / "other"), text, lambda trial: trial.name)) == 10


def test_an_error_that_is_its_own_cause_is_described():
    error = ValueError("my filter failed")
    error.__cause__ = error
    assert describe(error) == ("failed", "ValueError: my filter failed")
