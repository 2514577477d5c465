"""Sharing, resuming and growing, on the real store and trainer but without Ray."""

import errno
import itertools
import threading

import numpy as np
import pytest
from support import plan_of, trainer_of

from eln_study.study.tune import worker
from eln_study.workspace.storage import Folder
from eln_study.workspace.store import PhaseStore


@pytest.fixture(autouse=True)
def report_every_step(monkeypatch):
    monkeypatch.setattr(worker, "_REPORT_SECONDS", 0)


class Bench:
    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.folder, self.store = folder, PhaseStore(Folder(folder / "store"))

    def trial(self, *given):
        return plan_of(self.folder, "set: {log.every: 3}", *given, replicates=1).trials[0]

    def updates(self, *given):
        t = self.trial(*given)
        return worker.Worker(t, self.store).run()

    def run(self, *given):
        updates = list(self.updates(*given))
        assert updates[-1].state == "ended", updates[-1].error
        self.notices = [notice for update in updates for notice in update.notices]
        return sum(update.trained for update in updates)

    def stop_after(self, steps, *given):
        updates = self.updates(*given)
        next(total for total in itertools.accumulate(u.trained for u in updates) if total == steps)
        updates.close()

    def outcome(self, *given):
        keys = self.trial(*given).keys
        state = self.store.load(keys[-1], "state")[0]
        results = [self.store.result(key) for key in keys]
        for result, key in zip(results, keys, strict=True):
            assert bool(result.cost.pop("seconds")) == bool(key.steps)
        return results, {k: v.tobytes() for k, v in state.items()}


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path / "bench")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    bench = Bench(tmp_path_factory.mktemp("alone"))
    assert bench.run() == 36
    return bench.outcome()


def test_the_store_gives_what_the_plain_trainer_gives(alone):
    assert alone[0][-1].scores == trainer_of().fit()


def test_a_trial_from_shared_phases_equals_one_run_alone(bench, alone):
    assert [bench.run("eln.aux_decoders=0"), bench.run("tau=1"), bench.run(), bench.run()] == [
        36,
        12,
        8,
        0,
    ]
    assert bench.outcome() == alone


@pytest.mark.parametrize("steps", [1, 14, 24, 26, 29, 35, 36])
def test_resuming_is_bit_identical(bench, alone, steps):
    bench.stop_after(steps)
    assert bench.run() == 36 - steps
    assert bench.outcome() == alone
    assert not list(bench.folder.rglob("checkpoint-*"))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:1000], lambda b: b[:-9000] + bytes([b[-9000] ^ 1]) + b[-8999:]],
    ids=["cut", "one bit"],
)
def test_a_corrupt_checkpoint_falls_back_and_says_so(bench, alone, damage):
    bench.stop_after(14)
    assert sorted(path.stem for path in bench.folder.rglob("checkpoint-*")) == [
        "checkpoint-12",
        "checkpoint-14",
    ]
    (path,) = bench.folder.rglob("checkpoint-14*")
    path.write_bytes(damage(path.read_bytes()))
    assert bench.run() == 24 and f"{path} is damaged" in bench.notices[0]
    assert bench.outcome() == alone


def test_missing_states_of_finished_phases_are_trained_again(bench, alone):
    bench.run("tau=1")
    for path in bench.folder.rglob("state.safetensors"):
        path.unlink()
    assert bench.run() == 36 and bench.outcome() == alone


@pytest.mark.parametrize(("schedule", "steps"), [("constant", 3), ("poly", 8)])
def test_a_longer_semi_phase_trains_only_what_is_new(bench, tmp_path, schedule, steps):
    schedule, fresh = f"optim.schedule={schedule}", Bench(tmp_path / "fresh")
    bench.run(schedule, "steps.semi=5")
    fresh.run(schedule)
    assert bench.run(schedule) == steps and bench.outcome(schedule) == fresh.outcome(schedule)


def test_a_waiting_trial_takes_over_a_shared_phase(bench, alone):
    first, second = bench.updates("tau=1"), bench.updates()
    assert [next(first).state, next(second).state] == ["training", "waiting"]
    first.close()
    assert sum(update.trained for update in second) == 35 and bench.outcome() == alone


def test_empty_phases(bench):
    given = ("steps.eln=0", "steps.semi=0")
    assert bench.run(*given) == 24
    results = bench.outcome(*given)[0]
    assert results[2].scores["miou"] == results[0].rows[-1]["val/miou"]


def test_a_diverged_trial_is_not_tried_again(bench):
    assert bench.run("optim.lr=1e15") > 0 and bench.run("optim.lr=1e15") == 0
    assert "diverged" in bench.store.result(bench.trial("optim.lr=1e15").keys[0]).error


def test_a_full_disk_loses_nothing_finished(bench, alone, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    bench.stop_after(29)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        last = list(bench.updates())[-1]
    assert last.state == "blocked" and "disk is full" in last.error
    assert not list(bench.folder.rglob("*.partial"))
    assert bench.run() == 7 and bench.outcome() == alone


def test_running_out_of_memory_names_the_mend(bench, monkeypatch):
    monkeypatch.setattr(worker.Loop, "train_step", lambda *_, **__: np.empty(2**60, np.uint8))
    assert "runtime.recompute" in list(bench.updates())[-1].error


def test_the_rows_sent_live_are_the_rows_stored(bench):
    given = ("steps.pretrain=9", "steps.semi=6")  # logged at their last step, but not evaluated
    sent = [row for update in bench.updates(*given) for row in update.rows]
    assert sent == [row for result in bench.outcome(*given)[0] for row in result.rows]


def test_scoring_reports_its_progress_and_can_be_interrupted(bench, tmp_path):
    many, alone = "data.generated.train=80", Bench(tmp_path / "alone")  # several batches to score
    alone.run(many)
    updates = bench.updates(many)
    assert 0 < next(u.scored for u in updates if u.scored is not None) < 1
    updates.close()
    again = list(bench.updates(many))
    shares = [u.scored for u in again if u.scored is not None]
    assert shares == sorted(shares) and shares[-1] == 1
    assert not sum(u.trained for u in again) and bench.outcome(many) == alone.outcome(many)


def test_a_trainers_notices_are_sent_once_and_its_loaders_end(bench):
    trial = bench.trial()
    one = worker.Worker(trial, bench.store, loader_workers=1)
    updates = one.run()
    next(updates)
    trainer = one._loop
    trainer.notices.append("no compiler")
    assert [next(updates).notices, next(updates).notices] == [["no compiler"], []]
    assert any(thread.name.startswith("loader") for thread in threading.enumerate())
    updates.close()
    assert not any(thread.name.startswith("loader") for thread in threading.enumerate())
