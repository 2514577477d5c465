"""The package's source, read once for a run: it names the run's phases, and the workers run it.

A release is sealed: `method.json` holds the hash of its training code, and the version of the
method that this code computes. Sealed code stands in keys as that version, so an upgrade that
leaves the mathematics alone keeps what is stored. Any other code stands as its own hash.
"""

from __future__ import annotations

import functools
import json
from dataclasses import dataclass
from pathlib import Path

from eln_study.config.seeds import digest
from eln_study.errors import InputError
from eln_study.paths import PACKAGE
from eln_study.plugins.snapshot import syntax_hash

SEAL = "study/method.json"
_TRAINING_CODE = (
    *("training/", "methods/", "models/", "data/loading/", "data/decode", "data/generated.py"),
    *("data/catalog.py", "config/seeds.py", "config/settings.py", "config/network_settings.py"),
    *("config/training_settings.py", "config/background.py", "study/tune/worker.py"),
    *("study/tune/feature_cache.py", "counts.py"),
)
"""The start of the path of every file that can change a weight or a score."""


@dataclass(frozen=True, repr=False)
class Code:
    files: dict[str, bytes]
    """By path within the package."""

    @classmethod
    def read(cls, package: Path = PACKAGE) -> Code:
        # An editor's lock and swap files are no modules, and may be gone by now.
        paths = [path for path in package.rglob("*.py") if path.stem.isidentifier()]
        paths.append(package / SEAL)
        return cls({path.relative_to(package).as_posix(): path.read_bytes() for path in paths})

    @functools.cached_property
    def hash(self) -> str:
        """Of the training code. Comments, docstrings and formatting play no part."""
        names = sorted(name for name in self.files if name.startswith(_TRAINING_CODE))
        return digest([(name, _hash(self.files[name], name)) for name in names])[:12]

    @functools.cached_property
    def version(self) -> str:
        seal = json.loads(self.files[SEAL])
        return str(seal["method"]) if seal["code"] == self.hash else self.hash

    def write(self, package: Path) -> None:
        for name, source in self.files.items():
            (package / name).parent.mkdir(parents=True, exist_ok=True)
            (package / name).write_bytes(source)


def _hash(source: bytes, name: str) -> str:
    try:
        return syntax_hash(source)
    except SyntaxError as error:
        raise InputError(f"{PACKAGE / name}:{error.lineno}: {error.msg}.") from None
