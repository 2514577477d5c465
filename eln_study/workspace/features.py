"""The feature cache in the store: for each view, shards of records that are mapped into memory.

    phases/VIEW/0/NAME.features.npy    one record an image, with named arrays
                  NAME.features.json   the hashes of those images, and its checksum; written last

A view is kept like a phase, so `status`, `clean`, `delete` and claims all know it. Records are
named by their image's content, so a data set that grows needs only its new images encoded.
"""

import functools
import io
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from eln_study.checksums import pack_json, unpack_json
from eln_study.config.seeds import digest
from eln_study.paths import cache_folder
from eln_study.workspace.records import Arrays
from eln_study.workspace.storage import Folder, Storage, write_atomically
from eln_study.workspace.store import Key

SHARD = ".features."


class _Listing(BaseModel, extra="forbid"):
    images: list[str]
    bytes: int
    crc32: int | None = None
    """Version 0.2.0 kept none."""


class StoredView:
    def __init__(self, storage: Storage, key: Key) -> None:
        self._storage, self._folder = storage, f"phases/{key}"
        self._places: dict[str, tuple[str, int]] = {}
        self._shards: dict[str, _Listing] = {}
        self._mapped: dict[str, NDArray[Any]] = {}

    def __contains__(self, image: str) -> bool:
        return image in self._places

    def refresh(self, *, verify: bool = True) -> None:
        """Learn of the shards that have been written since. A damaged one counts as absent."""
        files = self._storage.sizes(self._folder)
        for shard in sorted(files.keys() - self._shards.keys()):
            if not shard.endswith(f"{SHARD}npy"):
                continue
            with suppress(ValueError, FileNotFoundError):
                content = self._storage.read(shard.removesuffix("npy") + "json") or b""
                listed = _Listing.model_validate_json(unpack_json(content, optional=True))
                if listed.bytes == files[shard] and (not verify or self._intact(shard, listed)):
                    self._shards[shard] = listed
                    self._places |= {name: (shard, n) for n, name in enumerate(listed.images)}

    def write(self, records: Mapping[str, Arrays]) -> None:
        arrays: Sequence[Arrays] = list(records.values())
        fields = [(name, array.dtype, array.shape) for name, array in arrays[0].items()]
        np.save(content := io.BytesIO(), np.array([tuple(one.values()) for one in arrays], fields))
        path = f"{self._folder}/{digest(list(records))}{SHARD}"
        self._storage.write(f"{path}npy", content.getvalue())
        listed = _Listing(
            images=list(records), bytes=content.tell(), crc32=zlib.crc32(content.getvalue())
        )
        self._storage.write(f"{path}json", pack_json(listed.model_dump_json().encode()))

    def read(self, image: str) -> Arrays:
        """Views of the mapped file. Writing to one would change only this process's copy."""
        shard, row = self._places[image]
        if shard not in self._mapped:
            self._mapped[shard] = np.asarray(np.load(self._on_disk(shard), mmap_mode="c"))
        records = self._mapped[shard]
        names = records.dtype.names or ()
        return {name: np.require(records[name][row], requirements="A") for name in names}

    def _intact(self, shard: str, listed: _Listing) -> bool:
        """A bucket's shard is copied to this machine, unless a sound copy is there."""
        path = self._on_disk(shard)

        def sound() -> bool:
            return path.exists() and listed.crc32 in (None, _crc32(path, path.stat().st_ctime_ns))

        remote = not isinstance(self._storage, Folder)
        if remote and not sound() and (content := self._storage.read(shard)):
            write_atomically(path, content)
        return sound()

    def _on_disk(self, shard: str) -> Path:
        if isinstance(self._storage, Folder):
            return self._storage.root / shard
        return cache_folder() / "features" / digest(str(self._storage), shard)


@functools.cache
def _crc32(path: Path, _changed: int) -> int:
    """A worker reads a file for this once, however many trials it runs."""
    return zlib.crc32(path.read_bytes())
