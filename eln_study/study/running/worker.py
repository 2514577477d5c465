"""Takes one trial through its phases, training only what the store lacks."""

from __future__ import annotations

import errno
import platform
import time
import traceback
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

from eln_study.config.settings import PHASES, Phase
from eln_study.data.catalog import Catalog
from eln_study.data.decode import DecodeError
from eln_study.errors import InputError
from eln_study.study.running.job import Job, Update
from eln_study.study.running.versions import library_versions
from eln_study.training.trainer import DivergedError, Row, Trainer
from eln_study.workspace.store import Arrays, DamagedError, Key, PhaseStore, Result

_REPORT_SECONDS = 1.5
_WAIT_SECONDS = 0.25
OUT_OF_MEMORY = (
    "out of memory. Lower batch.labeled, batch.unlabeled or --parallel, or set "
    "runtime.recompute or eln.slices"
)


class Worker:
    """Iterate over `run()` to train. Closing the iterator early saves a checkpoint."""

    def __init__(
        self, job: Job, catalog: Catalog, store: PhaseStore, loader_workers: int = 0
    ) -> None:
        self.job, self.catalog, self.store, self.loader_workers = (
            job,
            catalog,
            store,
            loader_workers,
        )
        self._trainer: Trainer | None = None
        self._at: Key | None = None  # the phase that the trainer is in
        self._update = Update("training", "pretrain", 0)
        self._sent = 0.0  # the step of the last row sent

    def run(self) -> Generator[Update, None, None]:
        try:
            if self.job.own:
                self.job.own.install()
            for phase, key in zip(PHASES, self.job.keys, strict=True):
                while (result := self.store.result(key)) is None:
                    yield from self._attempt(phase)
                self._queue(result.rows)
                if result.error:
                    break
            last = self._flush("ended")
        except (
            Exception
        ) as error:  # one trial's fault, or a user's filter's, must not end the study
            last = self._flush(*_describe(error))
        self._trainer = None
        yield last

    def _attempt(self, phase: Phase, *, for_state: bool = False) -> Iterator[Update]:
        """Wait for the phase, or train it: to its end, or to the next pause."""
        key = self._key(phase)
        lock = self.store.lock(key)
        while not lock.try_acquire():
            self._update.phase, self._update.step = phase, 0
            time.sleep(_WAIT_SECONDS)
            yield self._flush("waiting")
        try:
            if for_state or self.store.result(key) is None:
                yield from self._train(phase, key)
        finally:
            lock.release()
        if self.job.pausing:
            yield self._flush("training")

    def _train(self, phase: Phase, key: Key) -> Iterator[Update]:
        if self._at != key and not self._resume(key):
            yield from self._start(phase)
        trainer, settings = self._trainer, self.job.settings
        assert trainer is not None
        self._at = key
        pausing = self.job.pausing and phase == "semi"
        if not trainer.done and self._queue(trainer.rows) and pausing:
            return  # the pruner has yet to see the curve that was resumed
        try:
            due = time.monotonic()
            while not trainer.done:
                with self._timed():
                    trainer.train_step()
                self._update.trained += 1
                self._update.phase, self._update.step = phase, trainer.step
                if not trainer.done:  # the last row is yet to get its score
                    self._queue(trainer.rows[-1:])
                pause = pausing and trainer.step % settings.log.evaluate_every == 0
                if not trainer.done and (
                    pause or trainer.step % settings.runtime.checkpoint_every == 0
                ):
                    self.store.save_checkpoint(key, trainer.step, *self._state())
                    if pause:
                        return
                if time.monotonic() >= due:
                    yield self._flush("training")
                    due = time.monotonic() + _REPORT_SECONDS
            self._finish(trainer, key)
        except DivergedError as error:
            self.store.finish(
                key, Result(trainer.rows, error=str(error), made_with=_hardware(trainer))
            )
        except GeneratorExit:
            with suppress(OSError):
                self.store.save_checkpoint(key, trainer.step, *self._state())
            raise

    def _start(self, phase: Phase) -> Iterator[Update]:
        if phase == "pretrain":
            self._trainer = self._new_trainer()
        else:
            before = PHASES[PHASES.index(phase) - 1]
            key = self._key(before)
            if self._at != key and not self._load(key, "state"):
                yield from self._attempt(before, for_state=True)  # it was cleaned away, or corrupt
        assert self._trainer is not None
        self._trainer.begin(phase)

    def _resume(self, key: Key) -> bool:
        return any(self._load(source, name) for _, source, name in self.store.resume_points(key))

    def _load(self, key: Key, name: str) -> bool:
        try:
            stored = self.store.load(key, name)
        except DamagedError as error:
            self._update.notices.append(f"{error}; falling back to the checkpoint before it.")
            self.store.discard(key, name)
            return False
        if stored is not None:
            self._trainer = None  # frees its memory before the next is built
            self._trainer = self._new_trainer()
            tensors = {name: torch.from_numpy(array) for name, array in stored[0].items()}
            self._trainer.load_state_dict(tensors, stored[1])
        return stored is not None

    def _finish(self, trainer: Trainer, key: Key) -> None:
        state, progress = self._state()
        self.store.save(key, "state", state, progress)
        if self.store.result(key) is not None:
            return
        with self._timed():
            result = Result(trainer.closing_rows(), made_with=_hardware(trainer))
        if trainer.phase == "semi":
            with self._timed():
                result.scores, pictures = trainer.scores(), trainer.pictures()
            student = {k.partition("/")[2]: v for k, v in state.items() if k.startswith("student/")}
            self.store.save(key, "student", student)
            self.store.save(key, "pictures", pictures)
        self.store.finish(key, result)

    def _key(self, phase: Phase) -> Key:
        return self.job.keys[PHASES.index(phase)]

    def _new_trainer(self) -> Trainer:
        job = self.job
        return Trainer(
            job.settings,
            self.catalog,
            job.subset,
            job.replicate,
            loader_workers=self.loader_workers,
        )

    def _state(self) -> tuple[Arrays, dict[str, Any]]:
        assert self._trainer is not None
        tensors, progress = self._trainer.state_dict()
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
        return update

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._update.seconds += time.perf_counter() - start


def _describe(error: Exception) -> tuple[str, str]:
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(
        error
    ):
        return "starved", OUT_OF_MEMORY
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "starved", "the disk is full. Free some space (eln-study clean), then run again"
    if isinstance(error, DecodeError):
        return "starved", f"a data file has changed, or this worker cannot see it: {error}"
    if isinstance(error, InputError):
        return "starved", str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    message = f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"
    return ("crashed" if isinstance(error, OSError) else "failed"), message


def _hardware(trainer: Trainer) -> dict[str, str]:
    device = trainer.networks.device
    cpu = f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}"
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else cpu
    versions = {f"version.{k}": v for k, v in library_versions().items()}
    return {"hardware": name, "threads": str(torch.get_num_threads()), **versions}
