"""The phase store: finished phases and checkpoints, under the key of what determines them.

    phases/LINEAGE/STEPS/result.json               curves and scores; written last
                         state.safetensors         all that the next or a longer phase needs
                         student.safetensors       `semi` only: the model
                         pictures.safetensors      `semi` only: sample predictions
                         checkpoint-N.safetensors  while unfinished: the newest two

Nothing in it is pickled.
"""

from __future__ import annotations

import json
import re
import zlib
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from safetensors import SafetensorError

from eln_study.workspace.storage import PARTIAL, Lock, Storage

Arrays = dict[str, NDArray[Any]]
KEPT_CHECKPOINTS = 2


class Key(NamedTuple):
    lineage: str
    """What determines the phase. Phases that differ only in length share it."""
    steps: int

    def __str__(self) -> str:
        return f"{self.lineage}/{self.steps}"

    @classmethod
    def parse(cls, text: str) -> Key:
        lineage, _, steps = text.partition("/")
        return cls(lineage, int(steps))


@dataclass
class Result:
    rows: list[dict[str, float]]
    scores: dict[str, float] = field(default_factory=dict)
    error: str = ""
    """Why the phase diverged. That is stored too, because it would only happen again."""
    made_with: dict[str, str] = field(default_factory=dict)
    """Hardware and library versions, which are recorded but are no part of the key."""


class DamagedError(Exception):
    """A stored file does not match its checksum."""


class PhaseStore:
    def __init__(self, storage: Storage) -> None:
        self.storage = storage

    def lock(self, key: Key) -> Lock:
        return self.storage.lock(f"{key.lineage}-{key.steps}")

    def result(self, key: Key) -> Result | None:
        content = self.storage.read(f"phases/{key}/result.json")
        try:
            return Result(**json.loads(content)) if content else None
        except (ValueError, TypeError):
            return None

    def finish(self, key: Key, result: Result) -> None:
        self.storage.write(f"phases/{key}/result.json", json.dumps(asdict(result)).encode())
        self._drop_checkpoints(key, keep=0)

    def save(self, key: Key, name: str, arrays: Arrays, values: Any = None) -> None:
        """Store arrays and JSON values in one file, with a checksum."""
        arrays = {k: np.require(v, requirements="C") for k, v in arrays.items()}
        arrays["json"] = np.frombuffer(json.dumps(values).encode(), np.uint8)
        content = safetensors.numpy.save(arrays | {"crc32": np.array([_checksum(arrays)])})
        self.storage.write(f"phases/{key}/{name}.safetensors", content)

    def load(self, key: Key, name: str) -> tuple[Arrays, Any] | None:
        path = f"phases/{key}/{name}.safetensors"
        if (content := self.storage.read(path)) is None:
            return None
        try:
            arrays = safetensors.numpy.load(content)
            if arrays.pop("crc32")[0] == _checksum(arrays):
                return arrays, json.loads(arrays.pop("json").tobytes())
        except (SafetensorError, KeyError, ValueError):
            pass
        raise DamagedError(f"{self.storage}/{path} is corrupt")

    def discard(self, key: Key, name: str) -> None:
        self.storage.delete(f"phases/{key}/{name}.safetensors")

    def save_checkpoint(self, key: Key, step: int, arrays: Arrays, values: Any) -> None:
        self.save(key, f"checkpoint-{step}", arrays, values)
        self._drop_checkpoints(key, keep=KEPT_CHECKPOINTS)

    def resume_points(self, key: Key) -> list[tuple[int, Key, str]]:
        """Step, key and name of each state that the phase could go on from, the latest first.

        The states of a shorter or longer phase of the same lineage count, up to this one's length.
        """
        points = []
        for path in self.storage.sizes(f"phases/{key.lineage}"):
            if match := re.search(r"/(\d+)/(state|checkpoint-(\d+))\.safetensors$", path):
                points.append(
                    (int(match[3] or match[1]), Key(key.lineage, int(match[1])), match[2])
                )
        return sorted((point for point in points if point[0] <= key.steps), reverse=True)

    def _drop_checkpoints(self, key: Key, keep: int) -> None:
        steps = []
        for path in self.storage.sizes(f"phases/{key}"):
            if path.endswith(PARTIAL):  # left by a writer that was killed; the lock is ours now
                self.storage.delete(path)
            elif match := re.search(r"/checkpoint-(\d+)\.safetensors$", path):
                steps.append(int(match[1]))
        for step in sorted(steps, reverse=True)[keep:]:
            self.discard(key, f"checkpoint-{step}")


def _checksum(arrays: Arrays) -> int:
    value = 0
    for name, array in sorted(arrays.items()):
        value = zlib.crc32(f"{name}{array.shape}{array.dtype}".encode(), value)
        value = zlib.crc32(array.reshape(-1).data, value)
    return value
