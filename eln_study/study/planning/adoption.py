"""Finds the phases that the first release stored, under the coarser keys that it gave them.

Nothing is moved. Once such a phase has been recognised, an empty file in the store,
`links/LINEAGE.FORMER.VALIDATION.SCORING`, says where the lineage lies and what it was scored on.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from eln_study.study.hardware.precision import on_gpu_model
from eln_study.study.keys.phases import Determinants, logging_of
from eln_study.workspace.records import PlanRecord
from eln_study.workspace.storage import Folder
from eln_study.workspace.store import Key, PhaseStore

_CPU = re.compile(r"\S+ (DEFAULT|NO AVX|AVX\w*|VSX|Z VECTOR|SVE\w*)")


class Link(NamedTuple):
    lineage: str
    former: str
    validation: str
    scoring: str

    def locate(self, key: Key, rescore: bool) -> Key:
        """The first release left a result's `validation` and `scoring` empty."""
        return Key(
            self.former,
            key.steps,
            "" if key.validation == self.validation else key.validation,
            "" if key.scoring == self.scoring and not rescore else key.scoring,
        )


class Adoption:
    def __init__(self, store: PhaseStore, earlier: Sequence[PlanRecord]) -> None:
        self.store = store
        names = (path.removeprefix("links/").split(".") for path in store.storage.sizes("links"))
        self._links = {name[1]: Link(*name) for name in sorted(names) if len(name) == 4}
        self._by_lineage = {link.lineage: link for link in self._links.values()}
        storage = store.storage  # a bucket cannot tell this short of listing all that it holds
        self._empty = isinstance(storage, Folder) and not (storage.root / "phases").is_dir()
        self._unsaved: list[Link] = []
        self._logs = [logging_of(record.settings) for record in earlier]
        self._stored = functools.cache(lambda name: store.storage.sizes(f"phases/{name}"))
        self._precision = functools.cache(self._trained_in)

    def locate(self, trial: Determinants, metric: str) -> tuple[Key, ...]:
        """Where the trial's phases are stored, or will be."""
        if self._empty and not self._links:
            return trial.keys
        rescore = metric.endswith("dice")  # which the first release did not compute
        found: dict[str, Link] = {}
        for precision, former in self._spellings(trial):
            for key, (lineage, _) in zip(trial.keys, former, strict=True):
                trained_in = precision == "auto" and self._precision(lineage)
                if trained_in and trained_in != trial.precision:
                    break
                link = self._links.get(lineage) or self._adopt(trial, key, lineage)
                if link is None or link.lineage != key.lineage:
                    break
                found.setdefault(key.lineage, link)
        links = (found.get(key.lineage) or self._by_lineage.get(key.lineage) for key in trial.keys)
        return tuple(
            link.locate(key, rescore) if link else key
            for key, link in zip(trial.keys, links, strict=True)
        )

    def meaning_of_auto(self, trial: Determinants) -> str:
        """The precision that the first release's record of this trial stands for."""
        if self._empty:
            return "float32"
        first = trial.whole_keys("auto", logging_of(trial.settings.flat()))[0]
        return self._precision(first[0]) or "float32"

    def save(self) -> None:
        while self._unsaved:
            self.store.storage.write(f"links/{'.'.join(self._unsaved[-1])}", b"")
            self._unsaved.pop()

    def _spellings(self, trial: Determinants) -> Iterator[tuple[str, list[tuple[str, int]]]]:
        """The keys that it may have had. Its own settings go first."""
        logs = {str(log): log for log in (logging_of(trial.settings.flat()), *self._logs)}
        for precision in dict.fromkeys((trial.settings.precision, trial.precision, "auto")):
            for log in logs.values():
                yield precision, trial.whole_keys(precision, log)

    def _adopt(self, trial: Determinants, key: Key, former: str) -> Link | None:
        if not self._stored(former):
            return None
        link = Link(key.lineage, former, trial.validation({}), key.scoring or "-")
        self._links[link.former] = link
        self._by_lineage.setdefault(link.lineage, link)
        self._unsaved.append(link)
        return link

    def _trained_in(self, former: str) -> str | None:
        """What `precision: auto` came to where the lineage was trained, at whatever length."""
        lengths = sorted({int(path.split("/")[2]) for path in self._stored(former)})
        results = (self.store.trained(Key(former, steps)) for steps in lengths)
        if (result := next(filter(None, results), None)) is None:
            return None
        hardware = result.made_with["hardware"]
        guess = "float32" if _CPU.fullmatch(hardware) else on_gpu_model(hardware)
        return result.made_with.get("precision", guess)
