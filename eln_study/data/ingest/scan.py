"""Opens every file once and keeps what the checks need, cached until the file changes."""

import contextlib
import functools
import json
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from typing import Any, NamedTuple

from eln_study.checksums import pack_json, unpack_json
from eln_study.config.seeds import digest
from eln_study.data import decode
from eln_study.data.catalog import Coding, Decoding, Sample
from eln_study.data.decode.summary import Summary, of_images, of_masks
from eln_study.data.ingest.files import Split
from eln_study.paths import cache_folder

OnScan = Callable[[int, int], None]
"""Called with the number of files read, and the number to read."""

_MOST_THREADS = 16
_BYTES_IN_FLIGHT = 256 * 2**20


class ScannedFile(NamedTuple):
    """A sample with a summary of each slice. An unreadable file has one, with the error."""

    sample: Sample
    images: list[Summary]
    masks: list[Summary]


class Slice(NamedTuple):
    """A sample of one slice, with the facts of its files."""

    sample: Sample
    image: Summary
    mask: Summary | None


Splits = dict[Split, list[Slice]]


class _ScanJob(NamedTuple):
    path: str
    shapes: str = ""
    drawn_on: str = ""


def scan(
    samples: Sequence[Sample], decoding: Decoding, coding: Coding, on_scan: OnScan | None
) -> list[ScannedFile]:
    images = _Cache([_ScanJob(sample.image) for sample in samples], repr(decoding))
    masks = _Cache([_mask_job(sample) for sample in samples if sample.mask], repr(coding))
    done, total = 0, len(images.missing) + len(masks.missing)

    def examine(cache: _Cache, job: _ScanJob) -> list[Summary]:
        try:
            if cache is images:
                return of_images(decode.open_image(job.path, decoding))
            size = images.facts[_ScanJob(job.drawn_on)][0].shape if job.shapes else ()
            return of_masks(decode.open_mask(job.path, coding, job.shapes, size or (1, 1)))
        except decode.DecodeError as error:
            return [Summary(error=str(error))]

    for cache in (images, masks):  # images first: shapes are drawn at their size
        pool = ThreadPoolExecutor(cache.threads())
        try:
            found = pool.map(functools.partial(examine, cache), cache.missing)
            for job, facts in zip(cache.missing, found, strict=True):
                cache.facts[job], done = facts, done + 1
                if on_scan:
                    on_scan(done, total)
        finally:
            pool.shutdown(cancel_futures=True)
            cache.save()
    return [
        ScannedFile(s, images.facts[_ScanJob(s.image)], masks.facts[_mask_job(s)] if s.mask else [])
        for s in samples
    ]


def _mask_job(sample: Sample) -> _ScanJob:
    return _ScanJob(sample.mask or "", sample.shapes, sample.image if sample.shapes else "")


class _Cache:
    """The facts of some files under one way of decoding them."""

    def __init__(self, jobs: Sequence[_ScanJob], options: str) -> None:
        folder = os.path.commonpath([os.path.abspath(job.path) for job in jobs] or [""])
        name = digest(folder, options, decode.CODE, _versions())
        self.file = cache_folder() / f"scan-{name}.json"
        self.stamps = {job: _stamp(job) for job in jobs}
        try:
            stored = json.loads(unpack_json(self.file.read_bytes()))
            self.facts = {
                job: [Summary(**fields) for fields in stored[stamp]]
                for job, (stamp, _) in self.stamps.items()
                if stamp in stored
            }
        except (OSError, ValueError, TypeError):
            self.facts = {}
        self.missing = [job for job in self.stamps if job not in self.facts]

    def threads(self) -> int:
        """Fewer for large files, each of which unpacks to several times its size."""
        largest = max((self.stamps[job][1] for job in self.missing), default=0)
        return max(1, min(_MOST_THREADS, os.cpu_count() or 1, _BYTES_IN_FLIGHT // (largest + 1)))

    def save(self) -> None:
        if not self.missing:
            return
        entries: dict[str, Any] = {
            self.stamps[job][0]: [vars(one) for one in facts]
            for job, facts in self.facts.items()
            if not facts[0].error
        }
        with contextlib.suppress(OSError):  # without a cache, the next scan is only slower
            self.file.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self.file.parent, delete=False) as file:
                file.write(pack_json(json.dumps(entries).encode()))
            os.replace(file.name, self.file)


def _stamp(job: _ScanJob) -> tuple[str, int]:
    """A name for the job's present input, and the size of its file."""
    try:
        status = os.stat(job.drawn_on or job.path)
    except OSError:
        return job.path, 0
    # ctime catches a file replaced by one of the same size and modification time.
    return digest(job, status.st_size, status.st_mtime_ns, status.st_ctime_ns), status.st_size


@functools.cache
def _versions() -> list[str]:
    versions = []
    for library in decode.LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{library} {metadata.version(library)}")
    return versions
