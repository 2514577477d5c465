"""Takes one trial through its phases, training only what the store lacks."""

import itertools
import os
import time
import traceback
from collections.abc import Collection, Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from eln_study.checksums import DamagedError
from eln_study.config.settings import PHASES, Phase
from eln_study.counts import SPLITS, background_array, prefixes, recounted
from eln_study.errors import InputError
from eln_study.methods import method_class
from eln_study.plugins.snapshot import FileGuard
from eln_study.scores import Row
from eln_study.study.hardware import made_with
from eln_study.study.keys import views_of_same_counts
from eln_study.study.trial import Trial
from eln_study.study.tune.feature_cache import FeatureCache, store_encoder
from eln_study.study.tune.worker_output import Update, describe
from eln_study.training.loop import DivergedError, Loop
from eln_study.workspace.records import Arrays
from eln_study.workspace.storage import LockLostError
from eln_study.workspace.store import (
    SCORING_FILES,
    Key,
    PhaseResult,
    PhaseStore,
    PhaseWriter,
    curves_for,
    joined,
)

_REPORT_SECONDS = 1.5
_WAIT_SECONDS = 0.25


class Worker:
    """Iterate over `run()` to train. Closing the iterator early saves a checkpoint."""

    def __init__(
        self,
        trial: Trial,
        store: PhaseStore,
        device: str = "cpu",
        loader_workers: int = 0,
        code: str | None = None,
    ) -> None:
        """`code` is the version of the training code that this process has imported."""
        self.trial, self.store = trial, store
        self.settings = trial.pinned_settings.changed(device=device)
        self.loader_workers, self.code = loader_workers, code or trial.code
        self._files = FileGuard(trial.files)
        self._features: FeatureCache | None = None
        self._loop: Loop | None = None
        self._at: Key | None = None  # the phase that the loop is in
        self._made_with: dict[str, str] = {}  # of that phase so far
        self._cost: dict[str, float] = {}  # likewise
        self._update = Update("training", "pretrain", 0)
        self._due = 0.0  # when the next update is
        self._sent = 0.0  # the step of the last row sent

    def run(self) -> Generator[Update, None, None]:
        try:
            self._prepare()
            yield from self._prepare_frozen()
            for phase, key in zip(PHASES, self.trial.keys, strict=True):
                while (result := self.store.result(key)) is None:
                    yield from self._attempt(phase)
                if self._queue(result.rows) and phase in self.trial.pauses_in:
                    yield self._flush("training")
                if result.error:
                    break
            last = self._flush("ended")
        except Exception as error:  # one trial's fault must not end the study
            last = self._flush(*describe(error, self.trial.plugins.hashes))
            last.log = traceback.format_exc()
        finally:
            self._drop()
        yield last

    def _prepare(self) -> None:
        if self.code != self.trial.code:
            raise InputError("the training code has changed since the study started. Run it again")
        self._files.check()
        if plugins := self.trial.plugins:
            plugins.install()
            with suppress(OSError):  # a cluster's nodes need not have it
                os.chdir(plugins.folder)

    def _prepare_frozen(self) -> Iterator[Update]:
        if (keys := self.trial.frozen) is None:
            return
        settings = self.settings
        waiting = store_encoder(self.store, keys.encoder, settings.model, self._files.check)
        if keys.views:
            self._features = FeatureCache(
                self.store.storage, keys.views, self.trial.catalog, settings
            )
            waiting = itertools.chain(waiting, self._features.build(self._files.check))
        for share in waiting:
            if time.monotonic() >= self._due:
                self._update.encoded = share
                yield self._flush("waiting")

    def _attempt(self, phase: Phase, *, for_state: bool = False) -> Iterator[Update]:
        """Wait for the phase, or work on it: to its end, or to the next pause."""
        key = self._key(phase)
        lock = self.store.lock(key)
        while not lock.try_acquire():
            self._update.phase, self._update.step = phase, 0
            time.sleep(_WAIT_SECONDS)
            yield self._flush("waiting")
        try:
            writer = PhaseWriter(self.store, key, lock)
            if for_state:
                if not self._load(key, "state"):
                    yield from self._train(phase, writer)
            elif writer.first is None:
                yield from self._train(phase, writer)
            elif self.store.result(key) is None:
                yield from self._rescore(writer, writer.first)
        except LockLostError:
            self._drop()
            self._update.notices.append(f"another worker has taken {phase} over from this one.")
        finally:
            lock.release()
        if self._pauses(phase):
            yield self._flush("training")

    def _train(self, phase: Phase, writer: PhaseWriter) -> Iterator[Update]:
        key = writer.key
        if not self._is_at(key) and not self._resume(key):
            yield from self._start(phase)
        loop = self._loop
        assert loop is not None
        self._at = key
        if not loop.done and self._queue(loop.rows) and self._pauses(phase):
            return  # the pruner has yet to see the curve that was resumed
        try:
            yield from self._steps(loop, writer)
            if loop.done:
                yield from self._finish(loop, writer)
        except DivergedError as error:
            self._files.check()
            if writer.first:
                raise
            writer.finish(PhaseResult(loop.rows, error=str(error), made_with=self._made_with))

    def _pauses(self, phase: Phase) -> Collection[int]:
        """The steps at which it is scored, and then reports with no lock held."""
        if phase in self.trial.pauses_in:
            every = self.settings.log.evaluate_every
            return range(every, self.settings.steps.of(phase) + every + 1, every)
        return self.trial.rungs if phase == "semi" else ()

    def _steps(self, loop: Loop, writer: PhaseWriter) -> Iterator[Update]:
        """To the phase's end, or to its next pause."""
        settings, self._due, compiled = self.settings, 0.0, None
        try:
            if settings.runtime.compile and loop.step == 0:  # its first step can take minutes
                self._update.phase, self._update.step = loop.phase, 0
                yield self._flush("training")
            while not loop.done:
                pause = loop.step + 1 in self._pauses(loop.phase)
                self._step(loop, validate=pause)
                if compiled != loop.networks.compiler.active:  # known only once a step has run
                    compiled = loop.networks.compiler.active
                    conditions = made_with(loop.networks.device, settings, compiled=compiled)
                    self._made_with = joined(self._made_with, conditions)
                self._update.trained += 1
                self._update.phase, self._update.step = loop.phase, loop.step
                if not loop.done:  # the last row is yet to get its score
                    self._queue(loop.rows[-1:])
                    if pause or loop.step % settings.runtime.checkpoint_every == 0:
                        writer.save_checkpoint(loop.step, *self._state())
                    if pause:
                        return
                if time.monotonic() >= self._due:
                    yield self._flush("training")
        except GeneratorExit:
            with suppress(OSError, LockLostError, InputError):
                writer.save_checkpoint(loop.step, *self._state())
            raise

    def _step(self, loop: Loop, *, validate: bool) -> None:
        before = self._update.seconds
        with self._timed():
            loop.train_step(validate=validate)
        self._cost["seconds"] += self._update.seconds - before
        if loop.counted:
            self._cost |= {"step_flops": loop.counted.flops, "memory": loop.counted.memory}

    def _start(self, phase: Phase) -> Iterator[Update]:
        if phase == "pretrain":
            self._new_loop()
        else:
            before = PHASES[PHASES.index(phase) - 1]
            key = self._key(before)
            while not (self._is_at(key, key.steps) or self._load(key, "state")):
                yield from self._attempt(before, for_state=True)  # it was cleaned away, or corrupt
        assert self._loop is not None
        self._loop.begin(phase)
        self._made_with, self._cost = {}, {"seconds": 0, "step_flops": 0, "memory": 0}

    def _is_at(self, key: Key, step: int | None = None) -> bool:
        """By default, at the latest stored step: in a pause, another worker may have gone on."""
        if self._at != key or self._loop is None:
            return False
        if step is None:
            step = max((point[0] for point in self.store.resume_points(key)), default=0)
        return self._loop.step >= step

    def _resume(self, key: Key) -> bool:
        points = self.store.resume_points(key)
        return any(self._load(key, name, source) for _, source, name in points)

    def _read(self, key: Key, name: str) -> tuple[Arrays, Any] | None:
        try:
            return self.store.load(key, name)
        except DamagedError as error:
            self._update.notices.append(f"{error.problem} What was stored before it is used.")
            self.store.discard(key, name)
            return None

    def _load(self, key: Key, name: str, source: Key | None = None) -> bool:
        """Put the loop into the phase `key`, from one of its files or from one of `source`."""
        if (stored := self._read(source or key, name)) is None:
            return False
        arrays, progress = stored
        if not progress.get("cost"):  # it was begun by 0.1.0, whose phases are not reused
            self.store.discard(source or key, name)
            return False
        scored_on = progress["validation"], progress["scoring"]
        progress["rows"] = curves_for(key, progress["rows"], *scored_on)
        self._new_loop().load_state_dict(_tensors(arrays), progress)
        self._at, self._made_with, self._cost = key, progress["made_with"], progress["cost"]
        return True

    def _finish(self, loop: Loop, writer: PhaseWriter) -> Iterator[Update]:
        state, progress = self._state()
        writer.save("state", state, progress)
        if writer.first:  # only its state was wanted
            writer.tidy(keep=0)
            return
        with self._timed():
            result = PhaseResult(loop.closing_rows(), made_with=self._made_with, cost=self._cost)
        if loop.phase == "semi":
            student = {k.partition("/")[2]: v for k, v in state.items() if k.startswith("student/")}
            needs = {
                "code": self.trial.plugins.sources("model.backbone", "model.head"),
                "encoder": self.trial.frozen and str(self.trial.frozen.encoder),
            }
            writer.save("student", student, needs)
            if not self.settings.supervised:
                kept = tuple(f"{name}/" for name in loop.networks.scored - {"student"})
                writer.save("teacher", {k: v for k, v in state.items() if k.startswith(kept)})
            result.scores = yield from self._score(loop, writer)
        writer.finish(result)

    def _rescore(self, writer: PhaseWriter, first: PhaseResult) -> Iterator[Update]:
        """Score a finished `semi` on other images."""
        key = writer.key
        if self._recount(writer, first):
            return
        try:
            student = self.store.require(key, "student")[0]
            arrays = {} if self.settings.supervised else self.store.require(key, "teacher")[0]
        except DamagedError as error:
            self._update.notices.append(f"{error.problem} It is made again.")
            self.store.reopen(key)
            return
        arrays |= {f"student/{name}": array for name, array in student.items()}
        loop = self._new_loop()
        progress = {"phase": "semi", "step": key.steps, "rows": []}
        loop.load_state_dict(_tensors(arrays), progress, for_scoring=True)
        rows = curves_for(key, first.rows, first.validation, first.scoring)
        self._update.phase, self._update.step = "semi", key.steps
        scores = yield from self._score(loop, writer)
        writer.finish(replace(first, rows=rows, scores=scores))

    def _recount(self, writer: PhaseWriter, first: PhaseResult) -> bool:
        """Where only the classes of the means differ, the counts serve. They need no teacher."""
        absent = self.trial.catalog.absent
        same = (first.validation, first.scoring) in views_of_same_counts(self.trial)
        uncounted = absent["val"] and any(name.startswith("method/") for name in first.scores)
        whole = self.store.has(writer.key, first, SCORING_FILES)
        stored = self._read(writer.key, "counts") if same and whole and not uncounted else None
        if stored is None:
            return False
        counts = stored[0] | background_array(self.trial.background)
        for prefix in prefixes(counts):
            classes = counts[f"{prefix}counts"][:, 1]
            counts.setdefault(f"{prefix}held", ~np.isin(classes, absent[SPLITS[prefix]]))
        writer.save("counts", counts)
        rows = curves_for(writer.key, first.rows, first.validation)
        writer.finish(replace(first, rows=rows, scores=recounted(first.scores, counts)))
        return True

    def _score(self, loop: Loop, writer: PhaseWriter) -> Generator[Update, None, dict[str, float]]:
        scoring = loop.scoring(untouched=True)
        try:
            while True:
                with self._timed():
                    self._update.scored = next(scoring)
                if time.monotonic() >= self._due:
                    yield self._flush("training")
        except StopIteration as end:
            scores: dict[str, float] = end.value
        with self._timed():
            pictures = loop.pictures()
        self._files.check()
        writer.save("pictures", pictures)
        writer.save("counts", loop.counts)
        return scores

    def _key(self, phase: Phase) -> Key:
        return self.trial.keys[PHASES.index(phase)]

    def _new_loop(self) -> Loop:
        self._drop()  # frees its memory before the next is built
        trial, loaders = self.trial, self.loader_workers
        self._loop = Loop(
            method_class(self.settings),
            self.settings,
            self.trial.catalog,
            trial.subset,
            trial.replicate,
            loaders,
            self._features,
        )
        return self._loop

    def _drop(self) -> None:
        loop, self._loop, self._at = self._loop, None, None
        if loop:
            self._update.notices += loop.notices
            loop.close()

    def _state(self) -> tuple[Arrays, dict[str, Any]]:
        assert self._loop is not None and self._at is not None
        self._files.check()
        tensors, progress = self._loop.state_dict()
        progress |= {"validation": self._at.validation, "scoring": self._at.scoring}
        progress |= {"made_with": self._made_with, "cost": self._cost}
        return {name: tensor.numpy() for name, tensor in tensors.items()}, progress

    def _queue(self, rows: list[Row]) -> bool:
        new = [row for row in rows if row["step"] > self._sent]
        if new:
            self._update.rows += new
            self._sent = new[-1]["step"]
        return bool(new)

    def _flush(self, state: Any, error: str = "") -> Update:
        update, self._update = self._update, Update(state, self._update.phase, self._update.step)
        update.state, update.error = state, error
        self._due = time.monotonic() + _REPORT_SECONDS
        if self._loop:
            update.notices += self._loop.notices
            self._loop.notices.clear()
        return update

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self._update.seconds += time.perf_counter() - start


def _tensors(arrays: Arrays) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(array) for name, array in arrays.items()}
