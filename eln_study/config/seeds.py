"""Named streams of randomness, which keep arms paired."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any


def digest(*parts: Any) -> str:
    """A stable 128-bit name for JSON values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Streams:
    """The randomness of one replicate.

    A draw depends on its name and step alone, never on earlier draws. So an arm that draws more
    does not shift another stream, and the step number is all that a resumed run needs.
    """

    seed: int
    replicate: int

    def __call__(self, *name: str | int) -> int:
        return int(digest(self.seed, self.replicate, *name)[:15], 16)
