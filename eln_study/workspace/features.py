"""The feature cache in the store: for each view, shards of records that are mapped into memory.

    phases/VIEW/0/NAME.features.npy    one record an image, with named arrays
                  NAME.features.json   the hashes of those images; written last

A view is kept like a phase, so `status`, `clean`, `delete` and claims all know it. Records are
named by their image's content, so a data set that grows needs only its new images encoded.
"""

import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eln_study.config.seeds import digest
from eln_study.paths import cache_folder
from eln_study.workspace.records import Arrays
from eln_study.workspace.storage import Folder, Storage, write_atomically
from eln_study.workspace.store import DamagedError, Key

SHARD = ".features."


class StoredView:
    def __init__(self, storage: Storage, key: Key) -> None:
        self._storage, self._folder = storage, f"phases/{key}"
        self._places: dict[str, tuple[str, int]] = {}
        self._shards: dict[str, NDArray[Any] | None] = {}

    def __contains__(self, image: str) -> bool:
        return image in self._places

    def refresh(self) -> None:
        """Learn of the shards that have been written since."""
        files = self._storage.sizes(self._folder)
        for path in sorted(files):
            shard = path.removesuffix("json") + "npy"
            if path.endswith(f"{SHARD}json") and shard in files and shard not in self._shards:
                listed = json.loads(self._storage.read(path) or b"{}")
                if listed.get("bytes") == files[shard]:  # else it is cut short, and is made again
                    self._shards[shard] = None
                    self._places |= {name: (shard, n) for n, name in enumerate(listed["images"])}

    def write(self, records: Mapping[str, Arrays]) -> None:
        arrays: Sequence[Arrays] = list(records.values())
        fields = [(name, array.dtype, array.shape) for name, array in arrays[0].items()]
        np.save(content := io.BytesIO(), np.array([tuple(one.values()) for one in arrays], fields))
        path = f"{self._folder}/{digest(list(records))}{SHARD}"
        self._storage.write(f"{path}npy", content.getvalue())
        listed = {"images": list(records), "bytes": content.tell()}
        self._storage.write(f"{path}json", json.dumps(listed).encode())

    def read(self, image: str) -> Arrays:
        """Views of the mapped file. Writing to one would change only this process's copy."""
        shard, row = self._places[image]
        if (records := self._shards[shard]) is None:
            records = self._shards[shard] = np.asarray(np.load(self._on_disk(shard), mmap_mode="c"))
        names = records.dtype.names or ()
        return {name: np.require(records[name][row], requirements="A") for name in names}

    def _on_disk(self, shard: str) -> Path:
        """A bucket's shards are copied to this machine, once."""
        if isinstance(self._storage, Folder):
            return self._storage.root / shard
        path = cache_folder() / "features" / digest(str(self._storage), shard)
        if not path.exists():
            if (content := self._storage.read(shard)) is None:
                raise DamagedError(f"{self._storage}/{shard} is gone")
            write_atomically(path, content)
        return path
