"""Runs studies in this process, on the real scheduler, store and workers, but without Ray."""

import random

from support import write_study

from eln_study.study.dry_run import preview
from eln_study.study.options import RunOptions
from eln_study.study.plan import make_plans
from eln_study.study.scheduler import Observer, Scheduler
from eln_study.study.study_run import StudyRun
from eln_study.study.tune.worker_output import Update
from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.store import PhaseResult, PhaseWriter, open_store
from eln_study.workspace.workspace import Workspace

TINY = """
extends: smoke
data: {generated: {train: 8, val: 2}, crop: 16}
model: {channels: 8}
steps: {pretrain: 3, eln: 2, semi: 3}
batch: {labeled: 2}
log: {every: 1, evaluate_every: 2}
"""


class Lab(Observer):
    """A workspace. With `score`, results are written into the store in place of training."""

    def __init__(self, folder, score=None):
        super().__init__()
        folder.mkdir(exist_ok=True)
        self.folder, self.workspace, self.score = folder, Workspace(folder), score
        self.store, self.records = open_store(self.workspace), RecordFolder(self.workspace)
        self.notices = []

    def notice(self, study, text):
        self.notices.append(text)

    def options(self, **given):
        options = RunOptions(workspace=self.workspace, **given)
        vars(options)["store"] = self.store
        return options

    def plan(self, text, *given, **options):
        recipe = write_study(self.folder, TINY, "tiny")
        options = self.options(recipe=recipe, set=given, **options)
        return make_plans([write_study(self.folder, text)], options)[0]

    def price(self, text, *given):
        self.notices = []
        return preview(StudyRun(self.plan(text, *given), self.options(dry_run=True), self.notice))

    def scheduler(self, *plans, **options):
        """`self.study` is that of the first plan."""
        self.notices = []
        with self.workspace.setting_up():
            pass
        studies = [StudyRun(plan, self.options(), self.notice) for plan in plans]
        self.study = studies[0]
        return Scheduler(studies, self, **options)

    def run(self, text, *given, parallel=1, seed=0, turns=None):
        """Trials take turns in a seeded random order. After `turns`, the run is interrupted."""
        self.last_plan, rng = self.plan(text, *given), random.Random(seed)
        scheduler, running = self.scheduler(self.last_plan), {}
        while turns is None or (turns := turns - 1) >= 0:
            while len(running) < parallel and (trial := scheduler.next_trial()):
                running[trial] = self.updates(trial)
            if not running:
                break
            trial = rng.choice(list(running))
            if not scheduler.update(trial, next(running[trial])):
                running.pop(trial).close()
        for updates in running.values():
            updates.close()
        scheduler.interrupt()
        return self.study.steps_trained

    @property
    def search(self):
        return self.study.search

    @property
    def results(self):
        """Of the last run's trials, by arm and replicate."""
        return self.study.plan.record().trials

    @property
    def trials(self):
        by_result = {id(trial.result): trial for trial in self.study.plan.trials}
        return [by_result[id(result)] for result in self.results]

    @property
    def said(self):
        return " ".join(self.notices)

    def updates(self, trial):
        if not self.score:
            from eln_study.study.tune.worker import Worker

            yield from Worker(trial, self.store).run()
            return
        yield Update("training", "pretrain", 0)
        for key in trial.keys:
            if not self.store.trained(key):
                result = PhaseResult([])
                if key is trial.keys[-1]:
                    score = self.score(trial)
                    result = (
                        PhaseResult([], error="diverged")
                        if score is None
                        else PhaseResult([], {"miou": score, "dice": -score})
                    )
                PhaseWriter(self.store, key, self.store.lock(key)).finish(result)
        yield Update("ended", "semi", 0, trained=1)


def steady(result):
    """Its scores, without the time that it took."""
    return {name: value for name, value in result.scores.items() if name != "cost/seconds"}
