"""The time left, from made-up reports of a worker."""

from dataclasses import replace

import pytest
from driving import Lab

from eln_study.cli.progress import Progress
from eln_study.cli.terminal import Terminal
from eln_study.study.tune.worker_output import Update
from eln_study.training.trainer import Trainer

SUPERVISED = ("filter=supervised", "steps={pretrain: 10, eln: 0, semi: 20}")


def started(folder, *given, replicates=1):
    lab, progress = Lab(folder), Progress(Terminal())
    scheduler = lab.scheduler(lab.plan(f"replicates: {replicates}\narms: {{a: {{}}}}", *given))
    scheduler.observer = progress
    with progress.watching(scheduler):
        return scheduler, scheduler.next_trial()


def left(scheduler):
    return scheduler.observer.throughput.seconds_left(scheduler)


@pytest.mark.parametrize(("compiled", "step"), [(True, 2), (False, 51)])
def test_a_step_that_compiles_does_not_set_the_pace(tmp_path, compiled, step):
    scheduler, trial = started(tmp_path, *SUPERVISED, f"runtime.compile={compiled}")
    scheduler.update(trial, Update("training", "pretrain", 1, trained=1, seconds=100))
    assert scheduler.observer.throughput.known != compiled
    scheduler.update(trial, Update("training", "pretrain", 2, trained=1, seconds=2))
    assert scheduler.studies[0].seconds_trained == 102
    assert left(scheduler) == pytest.approx((8 + 20 + 1) * step)  # two images are one batch


def test_each_trials_scoring_counts_and_does_not_slow_the_pace_of_steps(tmp_path):
    scheduler, trial = started(tmp_path, *SUPERVISED, replicates=3)
    scheduler.update(trial, Update("training", "pretrain", 10, trained=10, seconds=10))
    scheduler.update(trial, Update("training", "semi", 20, trained=20, seconds=20))
    scheduler.update(trial, Update("training", "semi", 20, seconds=25, scored=0.25))
    for share in (0.5, 0.75):
        scheduler.update(trial, Update("training", "semi", 20, seconds=25, scored=share))
        assert left(scheduler) == pytest.approx(100 * (1 - share) + 2 * (30 + 100))


def test_the_last_evaluation_does_not_count_as_the_first_images_scored(tmp_path):
    scheduler, trial = started(tmp_path, *SUPERVISED, replicates=3)
    scheduler.update(trial, Update("training", "semi", 20, trained=30, seconds=30))
    before = left(scheduler)
    scheduler.update(trial, Update("training", "semi", 20, seconds=60, scored=0.01))
    assert left(scheduler) == pytest.approx(before, rel=0.01)


@pytest.mark.parametrize(("encoded", "promised"), [(None, True), (0.25, False)])
def test_no_time_is_promised_while_images_are_encoded(tmp_path, capsys, encoded, promised):
    scheduler, trial = started(tmp_path, *SUPERVISED)
    scheduler.update(trial, Update("training", "pretrain", 0, trained=5, seconds=5))
    scheduler.update(trial, Update("waiting", "pretrain", 5, encoded=encoded))
    line = capsys.readouterr().err
    assert "0 of 1 trials done" in line and (" left" in line) == promised


def test_a_worker_that_encodes_is_not_said_to_be_starting(tmp_path, capsys):
    scheduler, trial = started(tmp_path, *SUPERVISED)
    scheduler.update(trial, Update("waiting", "pretrain", 0, encoded=0.25))
    assert capsys.readouterr().err == "0 of 1 trials done: a / r0 encodes images 25%\n"


@pytest.mark.parametrize("chosen", ["supervised", "threshold"])
def test_the_images_to_score_are_those_that_a_trainer_scores(tmp_path, monkeypatch, chosen):
    trial = started(tmp_path, f"filter={chosen}")[1]
    catalog = trial.catalog
    catalog = replace(catalog, test=catalog.val[:1], extra=(replace(catalog.val[0], mask=None),))
    subset = replace(trial.subset, unlabeled=(*trial.subset.unlabeled, len(catalog.train)))
    trial = replace(trial, catalog=catalog, subset=subset)
    trainer, loaded = Trainer(trial.arm.settings, catalog, subset), []
    trainer.begin("semi")
    load = trainer.source.load
    monkeypatch.setattr(
        trainer.source, "load", lambda sample: loaded.append(sample) or load(sample)
    )
    trainer.scores()
    assert trial.images_scored == len(loaded) == {"supervised": 3, "threshold": 11}[chosen]
