"""Opens every file once and keeps what the checks need, cached until the file changes."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eln_study.config.seeds import digest
from eln_study.data import decode
from eln_study.data.catalog import Sample

OnScan = Callable[[int, int], None]
"""Called with the number of files read, and the number to read."""

_MOST_VALUES = 1024
_STRAY_VALUES = 8


@dataclass
class Facts:
    error: str = ""
    content: str = ""
    shape: list[int] = field(default_factory=list)
    values: list[int] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    colors: list[int] = field(default_factory=list)
    """The palette's colour for each of `values`."""
    bilevel: bool = False
    noisy: bool = False
    brightest: int = 0


def scan(samples: Sequence[Sample], by_color: bool, on_scan: OnScan | None) -> dict[str, Facts]:
    """The facts of every image and mask, by path."""
    jobs = {sample.image: "image" for sample in samples}
    jobs |= {s.mask: "colors" if by_color else "ids" for s in samples if s.mask}
    cache = _cache_file(list(jobs))
    try:
        stored = json.loads(cache.read_text())
    except (OSError, ValueError):
        stored = {}
    stamps = {path: _stamp(path, kind) for path, kind in jobs.items()}
    facts = {path: Facts(**stored[stamp]) for path, stamp in stamps.items() if stamp in stored}
    missing = [path for path in jobs if path not in facts]
    pool = ThreadPoolExecutor(min(16, os.cpu_count() or 1))
    try:
        found = pool.map(lambda path: _examine(path, jobs[path]), missing)
        for done, (path, fact) in enumerate(zip(missing, found, strict=True), start=1):
            facts[path] = fact
            if on_scan:
                on_scan(done, len(missing))
    finally:
        pool.shutdown(cancel_futures=True)
        if missing:
            _save(cache, {stamps[p]: asdict(fact) for p, fact in facts.items() if not fact.error})
    return facts


def _cache_file(paths: list[str]) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    readers = [Path(file).read_text(encoding="utf-8") for file in (decode.__file__, __file__)]
    return Path(home, "eln-study", f"scan-{digest(os.path.commonpath(paths), readers)}.json")


def _save(cache: Path, entries: dict[str, Any]) -> None:
    with contextlib.suppress(OSError):  # without a cache, the next scan is only slower
        cache.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=cache.parent, delete=False) as file:
            json.dump(entries, file)
        os.replace(file.name, cache)


def _stamp(path: str, kind: str) -> str:
    try:
        status = os.stat(path)
    except OSError:
        return path
    # ctime catches a file replaced by one of the same size and modification time.
    return digest(path, kind, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _examine(path: str, kind: str) -> Facts:
    try:
        if kind == "image":
            image = decode.read_image(path)
            return Facts(
                content=_hash(image), shape=list(image.shape[:2]), brightest=int(image.max())
            )
        mask = decode.read_raw_mask(path, kind == "colors")
    except decode.DecodeError as error:
        return Facts(error=str(error))
    if mask.values.dtype == np.uint8:
        counts = np.bincount(mask.values.ravel())
        values, counts = np.flatnonzero(counts), counts[counts > 0]
    else:
        values, counts = np.unique(mask.values, return_counts=True)
    return Facts(
        content=_hash(mask.values.astype(np.uint8 if values[-1] < 256 else np.int32)),
        shape=list(mask.values.shape),
        values=values[:_MOST_VALUES].tolist(),
        counts=counts[:_MOST_VALUES].tolist(),
        colors=[mask.palette[value] for value in values] if mask.palette else [],
        bilevel=mask.bilevel,
        noisy=len(values) > _STRAY_VALUES and _noisy(mask.values, len(values)),
    )


def _hash(array: NDArray[Any]) -> str:
    return digest(array.shape, hashlib.sha256(np.ascontiguousarray(array).data).hexdigest())


def _noisy(mask: NDArray[Any], distinct: int) -> bool:
    """Do most values fill no 2x2 block anywhere? Real classes do; JPEG noise and blur do not."""
    corner = mask[:-1, :-1]
    solid = (corner == mask[1:, :-1]) & (corner == mask[:-1, 1:]) & (corner == mask[1:, 1:])
    stray = distinct - len(np.unique(corner[solid]))
    return stray >= _STRAY_VALUES and stray > distinct / 2
