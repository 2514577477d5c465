"""The phase store: finished phases and checkpoints, under the key of what determines them.

    phases/LINEAGE/STEPS/result.json               curves and scores; written last
                         result-VIEW.json          the same weights, scored on other images
                         state.safetensors         all that the next or a longer phase needs
                         student.safetensors       `semi` only: the model
                         teacher.safetensors       `semi` only: teacher and filter, for rescoring
                         pictures.safetensors      `semi` only: sample predictions
                         counts.safetensors        `semi` only: each scored image's pixel counts
                         checkpoint-N.safetensors  while unfinished: the newest two
                         FILE.damaged              that file failed its checksum, and is made again

Under a lock that can be lost, a file is called `NAME.OWNER.safetensors`, and the result lists its
own. So a late write of a former owner replaces nothing. Nothing in the store is pickled.
"""

from __future__ import annotations

import json
import re
import statistics
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eln_study import checksums
from eln_study.checksums import DamagedError
from eln_study.scores import Row
from eln_study.workspace.records import Arrays
from eln_study.workspace.storage import PARTIAL, Lock, Storage, open_storage
from eln_study.workspace.workspace import Workspace

KEPT_CHECKPOINTS = 2
SCORING_FILES = ("counts", "pictures")
_MODEL_FILES = ("student", "teacher", "encoder")
_DAMAGED = ".damaged"
_RESUMABLE = re.compile(r"/(\d+)/((?:state|checkpoint-(\d+))(?:\.\w+)?)\.safetensors$")


class Key(NamedTuple):
    lineage: str
    """What determines the weights. Phases that differ only in length share it."""
    steps: int
    validation: str = ""
    """What else determines the scores in its curves."""
    scoring: str | None = None
    """What else determines its final scores. Only `semi` has any."""

    def __str__(self) -> str:
        return f"{self.lineage}/{self.steps}"

    @property
    def phase(self) -> Key:
        """The training alone, however it is scored."""
        return Key(self.lineage, self.steps)

    @property
    def view(self) -> str:
        return f"{self.validation}_{self.scoring}"

    @classmethod
    def parse(cls, text: str) -> Key:
        lineage, _, steps = text.partition("/")
        return cls(lineage, int(steps))


@dataclass
class PhaseResult:
    rows: list[Row]
    scores: dict[str, float] = field(default_factory=dict)
    error: str = ""
    """Why the phase diverged. That is stored too, because it would only happen again."""
    made_with: dict[str, str] = field(default_factory=dict)
    """Hardware and library versions, which are recorded but are no part of the key."""
    validation: str = ""
    scoring: str | None = ""
    """With `validation`, those of the key that it was scored for."""
    files: dict[str, str] = field(default_factory=dict)
    """The names of its files. Earlier releases left out the plain ones."""
    cost: dict[str, float] = field(default_factory=dict)
    """The `seconds` of all its steps; `step_flops` and `memory` of one."""

    @property
    def reusable(self) -> bool:
        """Version 0.1.0 computed some gradients wrongly. Its models can still be exported."""
        return not self.made_with.get("version.eln_study", "").startswith("0.1.")


def curves_for(key: Key, rows: list[Row], validation: str, scoring: str | None = None) -> list[Row]:
    """The rows, without what was measured on another validation set or other hidden masks."""
    stale = ["val/"] if validation != key.validation else []
    if scoring not in (None, key.scoring):
        stale.append("pseudo/")
    return [{k: v for k, v in row.items() if not k.startswith(tuple(stale))} for row in rows]


def joined(*made_with: Mapping[str, str]) -> dict[str, str]:
    """What several stretches of training were made with, as `A + B` where they differ."""
    found: dict[str, dict[str, None]] = {}
    for one in made_with:
        for name, value in one.items():
            found.setdefault(name, {}).update(dict.fromkeys(value.split(" + ")))
    return {name: " + ".join(values) for name, values in found.items()}


class PhaseStore:
    def __init__(self, storage: Storage) -> None:
        self.storage = storage

    def lock(self, key: Key) -> Lock:
        return self.storage.lock(f"{key.lineage}-{key.steps}")

    def trained(self, key: Key) -> PhaseResult | None:
        """The result that the phase ended with, whatever it was scored on."""
        first = self._read(key, "result")
        whole = first and first.reusable and (first.error or self.has(key, first, _MODEL_FILES))
        return first if whole else None

    def result(self, key: Key) -> PhaseResult | None:
        """The phase's result, if it was trained and also scored as the key says."""
        first = self.trained(key)
        if first is None:
            return None
        if first.error or key.scoring is None:
            return replace(first, rows=curves_for(key, first.rows, first.validation))
        scored = self._scored_again(key) or first
        fits = (scored.validation, scored.scoring) == key[2:]
        return scored if fits and self.has(key, scored, SCORING_FILES) else None

    def trial_result(self, keys: Sequence[Key]) -> PhaseResult | None:
        """A trial's phases as one. `None` while one has to be trained or scored."""
        phases = []
        for key in keys:
            result = self.result(key)
            if result is None:
                return None
            phases.append(result)
            if result.error:  # a trial ends at a phase that diverged
                break
        last, rows = phases[-1], [row for phase in phases for row in phase.rows]
        scores = last.scores | _means(rows) | _cost(phases, keys) if last.scores else {}
        return PhaseResult(rows, scores, last.error, joined(*(one.made_with for one in phases)))

    def scorings(self, key: Key) -> list[PhaseResult]:
        """The phase's results on each set of images that it was scored on."""
        paths = self.storage.sizes(f"phases/{key}")
        names = (re.search(r"/(result[^/]*)\.json$", path) for path in paths)
        return [result for name in names if name and (result := self._read(key, name[1]))]

    def load(self, key: Key, name: str) -> tuple[Arrays, Any] | None:
        path = self._path(key, name)
        if (content := self.storage.read(path)) is None:
            return None
        try:
            return _unpack(content)
        except (KeyError, ValueError):
            raise self._damaged(key, name) from None

    def require(self, key: Key, name: str) -> tuple[Arrays, Any]:
        """A file that the finished phase must have."""
        if (stored := self.load(key, name)) is None:
            raise self._damaged(key, name)
        return stored

    def discard(self, key: Key, name: str) -> None:
        self.storage.delete(self._path(key, name))

    def files(self) -> dict[str, dict[str, int]]:
        """Sizes, by phase and file name."""
        phases: dict[str, dict[str, int]] = defaultdict(dict)
        for path, size in self.storage.sizes("phases").items():
            key, _, name = path.removeprefix("phases/").rpartition("/")
            phases[key][name] = size
        return dict(phases)

    def reopen(self, key: Key) -> None:
        """Remove its results, which leaves an unfinished phase. The first result goes last."""
        for path in sorted(self.storage.sizes(f"phases/{key}")):
            if path.startswith(f"phases/{key}/result"):
                self.storage.delete(path)

    def remove(self, key: Key) -> None:
        self.reopen(key)  # in case of an interruption
        self.storage.remove_folder(f"phases/{key}")

    def resume_points(self, key: Key) -> list[tuple[int, Key, str]]:
        """Step, phase and file of each state that the phase could resume from, the latest first.

        The states of a shorter or longer phase of the same lineage count, up to this one's length.
        """
        points = []
        for path in self.storage.sizes(f"phases/{key.lineage}"):
            if (match := _RESUMABLE.search(path)) and int(match[3] or match[1]) <= key.steps:
                source, name = Key(key.lineage, int(match[1])), match[2]
                ended = None if match[3] else self._read(source, "result")
                if ended is None or (ended.reusable and ended.files.get("state", "state") == name):
                    points.append((int(match[3] or match[1]), source, name))
        return sorted(points, key=lambda p: (p[0], p[2].startswith("state")), reverse=True)

    def missing(self, keys: Sequence[Key], *, resuming: bool = False) -> dict[Key, int]:
        """The phases of one trial that a worker would train, with the step that each starts from.

        A finished phase is among them if the next one has to start, and its state was cleaned away.
        `resuming` says that this goes for the last of `keys` too.
        """
        results = []
        for key in keys:
            results.append(result := self.trained(key))
            if result and result.error:
                return {}
        found, state_needed = {}, resuming
        for key, result in reversed(list(zip(keys, results, strict=True))):
            if result is None or state_needed:
                points = self.resume_points(key)
                if result is None or not points or points[0][0] < key.steps:
                    found[key.phase] = points[0][0] if points else 0
                state_needed = not points
        return found

    def has(self, key: Key, result: PhaseResult, names: Sequence[str]) -> bool:
        """Whether none of these files is gone, or has been found damaged."""
        there = {path.rpartition("/")[2] for path in self.storage.sizes(f"phases/{key}")}
        for name in names:
            file = f"{result.files.get(name, name)}.safetensors"
            if file + _DAMAGED in there or (name in result.files and file not in there):
                return False
        return True

    def _damaged(self, key: Key, name: str) -> DamagedError:
        """Marks the file for the next run, which does not read all that it reuses."""
        path = self._path(key, name)
        if name in (*_MODEL_FILES, *SCORING_FILES) and self._read(key, "result"):
            with suppress(OSError):  # a read-only store
                self.storage.write(path + _DAMAGED, b"")
        return DamagedError(f"{self.storage}/{path}")

    def _path(self, key: Key, name: str) -> str:
        result = self._scored_again(key) or self._read(key, "result")
        return f"phases/{key}/{result.files.get(name, name) if result else name}.safetensors"

    def _scored_again(self, key: Key) -> PhaseResult | None:
        again = None if key.scoring is None else self._read(key, f"result-{key.view}")
        return again if again and again.reusable else None

    def _read(self, key: Key, name: str) -> PhaseResult | None:
        """A damaged one counts as absent, so the phase is finished again from its state."""
        content = self.storage.read(f"phases/{key}/{name}.json") or b""
        try:
            return PhaseResult(**json.loads(checksums.unpack_json(content, optional=True)))
        except (ValueError, TypeError):
            return None


def open_store(workspace: Workspace, location: str | Path | None = None) -> PhaseStore:
    return PhaseStore(open_storage(str(location or workspace.runs / "store")))


class PhaseWriter:
    """Writes one phase while holding its lock. A write raises if the lock has been lost."""

    def __init__(self, store: PhaseStore, key: Key, lock: Lock) -> None:
        self.store, self.storage, self.key, self.lock = store, store.storage, key, lock
        self.first = store.trained(key)
        self._files = dict(self.first.files) if self.first else {}
        if self.first is None:
            store.reopen(key)  # or the scores of lost weights would pass for those of the new

    def save(self, name: str, arrays: Arrays, values: Any = None) -> None:
        """Store one of the finished phase's files."""
        if self.first is None:
            self._files[name] = f"{name}.{self.lock.owner}" if self.lock.owner else name
        elif name in SCORING_FILES:
            self._files[name] = f"{name}.{self.key.view}"
        file = self._files.get(name, name)
        self._write(file, arrays, values)
        self.storage.delete(f"phases/{self.key}/{file}.safetensors{_DAMAGED}")

    def save_checkpoint(self, step: int, arrays: Arrays, values: Any) -> None:
        self._write(f"checkpoint-{step}", arrays, values)
        self.tidy(keep=KEPT_CHECKPOINTS)

    def finish(self, result: PhaseResult) -> None:
        """End the phase, or add another scoring of it."""
        key = self.key
        result = replace(result, validation=key.validation, scoring=key.scoring, files=self._files)
        name = f"result-{key.view}" if self.first else "result"
        content = checksums.pack_json(json.dumps(asdict(result)).encode())
        self.lock.check()
        self.storage.write(f"phases/{key}/{name}.json", content)
        self.tidy(keep=0)

    def tidy(self, keep: int) -> None:
        """Remove all but the newest checkpoints, and what a killed writer left half done."""
        steps = []
        for path in self.storage.sizes(f"phases/{self.key}"):
            if path.endswith(PARTIAL):
                self.storage.delete(path)
            elif match := re.search(r"/checkpoint-(\d+)\.safetensors$", path):
                steps.append(int(match[1]))
        for step in sorted(steps, reverse=True)[keep:]:
            self.store.discard(self.key, f"checkpoint-{step}")

    def _write(self, name: str, arrays: Arrays, values: Any) -> None:
        """Arrays and JSON values in one file."""
        arrays = {k: np.require(v, requirements="C") for k, v in arrays.items()}
        arrays["json"] = np.frombuffer(json.dumps(values).encode(), np.uint8)
        content = checksums.pack_arrays(arrays)
        self.lock.check()
        self.storage.write(f"phases/{self.key}/{name}.safetensors", content)


def _unpack(content: bytes) -> tuple[Arrays, Any]:
    arrays = checksums.unpack_arrays(content, optional=True)
    if not checksums.has_checksum(content):  # 0.2.0 kept one of the arrays, as an array
        stated, value = arrays.pop("crc32"), 0
        for name, array in sorted(arrays.items()):
            value = zlib.crc32(f"{name}{array.shape}{array.dtype}".encode(), value)
            value = zlib.crc32(array.reshape(-1).data, value)
        if stated[0] != value:
            raise ValueError("it does not match its checksum")
    return arrays, json.loads(arrays.pop("json").tobytes())


def _cost(phases: list[PhaseResult], keys: Sequence[Key]) -> dict[str, float]:
    """Of the whole trial, as if it shared no phase."""
    costs = [phase.cost for phase in phases]
    if not all(costs):
        return {}
    return {
        "cost/seconds": sum(cost["seconds"] for cost in costs),
        "cost/flops": sum(c["step_flops"] * key.steps for c, key in zip(costs, keys, strict=True)),
        "cost/memory": max(cost["memory"] for cost in costs),
    }


def _means(rows: list[Row]) -> dict[str, float]:
    """Gate rates, accuracies, the share kept and contra, over all the steps that have them."""
    values, weights = defaultdict(list), defaultdict(list)
    for before, row in zip([0.0, *(row["step"] for row in rows)], rows, strict=False):
        for name, value in row.items():
            sampled = name.startswith("pseudo/")  # on single batches, so it is only a curve
            if name.endswith(("gate", "accuracy", "kept", "loss/contra")) and not sampled:
                values[name.removeprefix("loss/")].append(value)
                weights[name.removeprefix("loss/")].append(row["step"] - before)
    return {f"mean/{name}": statistics.fmean(values[name], weights[name]) for name in values}
