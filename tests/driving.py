"""Runs studies in this process, on the real dispatcher, store and workers, but without Ray."""

import random

from support import write_study

from eln_study.api import make_plan
from eln_study.study.dry_run import preview
from eln_study.study.runner import make_dispatcher, search_of
from eln_study.study.running.job import Update
from eln_study.study.where import Where
from eln_study.workspace.store import PhaseWriter, Result
from eln_study.workspace.workspace import Workspace

TINY = """
extends: smoke
data: {generated: {train: 8, val: 2}, crop: 16}
model: {channels: 8}
steps: {pretrain: 3, eln: 2, semi: 3}
batch: {labeled: 2}
log: {every: 1, evaluate_every: 2}
"""


class Lab:
    """A workspace. With `score`, results are written into the store in place of training."""

    def __init__(self, folder, score=None):
        folder.mkdir(exist_ok=True)
        self.folder, self.where, self.score = folder, Where(Workspace(folder)), score
        self.store = self.where.store()

    def plan(self, text, *given):
        recipe = write_study(self.folder, TINY, "tiny")
        return make_plan(write_study(self.folder, text), recipe, given, None, where=self.where)

    def price(self, text, *given):
        self.notices = []
        return preview(self.plan(text, *given), self.where, self.notices.append)

    def dispatcher(self, plan, notify=print, **options):
        return make_dispatcher(plan, self.where.workspace, self.store, notify, **options)

    def run(self, text, *given, parallel=1, seed=0, turns=None):
        """Trials take turns in a seeded random order. After `turns`, the run is interrupted."""
        self.notices, plan, rng = [], self.plan(text, *given), random.Random(seed)
        dispatcher = self.dispatcher(plan, self.notices.append)
        self.search, running = search_of(dispatcher), {}
        while turns is None or (turns := turns - 1) >= 0:
            while len(running) < parallel and (taken := dispatcher.take()):
                running[taken[0]] = self._updates(*taken)
            if not running:
                break
            state = rng.choice(list(running))
            if not dispatcher.update(state, next(running[state])):
                running.pop(state).close()
        for updates in running.values():
            updates.close()
        plan.site.adoption.save()
        self.where.workspace.save_plan(plan.record())
        self.states = dispatcher.in_order()
        return dispatcher.steps_trained

    @property
    def said(self):
        return " ".join(self.notices)

    def _updates(self, state, job):
        if not self.score:
            from eln_study.study.tune.worker import Worker

            yield from Worker(job, state.trial.catalog, self.store).run()
            return
        yield Update("training", "pretrain", 0)
        for key in job.keys:
            if not self.store.trained(key):
                result = Result([])
                if key is job.keys[-1]:
                    score = self.score(state.trial)
                    result = (
                        Result([], error="diverged")
                        if score is None
                        else Result([], {"miou": score, "dice": -score})
                    )
                PhaseWriter(self.store, key, self.store.lock(key)).finish(result)
        yield Update("ended", "semi", 0, trained=1)
