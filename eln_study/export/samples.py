"""What a study's stored students predict for images that a user chose, at their own size."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from eln_study.config.settings import Settings
from eln_study.config.value_types import nested
from eln_study.data.catalog import Catalog, Sample
from eln_study.data.ingest.open_data import open_data
from eln_study.data.loading.source import Item, Source
from eln_study.errors import InputError, listed, suggest
from eln_study.export.student import Student
from eln_study.report.results import Results
from eln_study.workspace.store import PhaseStore


class ChosenImages:
    def __init__(self, results: Results, store: PhaseStore, ids: Sequence[str]) -> None:
        self._results, self._store, self._ids = results, store, ids
        self._by_data: dict[str, list[Item]] = {}

    def pictures(self, arm: str) -> dict[str, Any]:
        """In the form of `Results.pictures`, and likewise of the arm's first finished trial."""
        trial = next((t for t in self._results.by_arm[arm] if t.status == "finished"), None)
        if trial is None:
            return {}
        items = self._items(arm)
        pictures: dict[str, Any] = {}
        predict = Student.of(self._results, trial, self._store).predictor()
        for n, (image, mask, _) in enumerate(items):
            parts = {"image": image, "truth": mask, "prediction": predict(image)}
            pictures |= {f"val/{n:04}/{part}": pixels for part, pixels in parts.items()}
        return pictures

    def _items(self, arm: str) -> list[Item]:
        recorded = self._results.data(arm)
        if recorded.fingerprint not in self._by_data:
            settings = Settings.model_validate(nested(self._results.plan.settings_of(arm)))
            catalog = open_data(settings)
            if list(catalog.class_names) != recorded.class_names:
                raise InputError(f"the classes of {catalog.name} have changed since '{arm}' ran.")
            source = Source(catalog, settings.data.changed(size=None, resize=None))
            samples = [_find(catalog, name) for name in self._ids]
            self._by_data[recorded.fingerprint] = list(map(source.decode, samples))
        return self._by_data[recorded.fingerprint]


def _find(catalog: Catalog, name: str) -> Sample:
    """By its id, or by the end of its file's path, with or without the suffix."""
    for split in (catalog.val, catalog.test):
        found = [sample for sample in split if sample.id == name]
        found = found or [sample for sample in split if _ends_with(sample.image, name)]
        if found[1:]:
            raise InputError(
                f"--image {name} could be any of these.{listed([s.id for s in found])}"
            )
        if found:
            return found[0]
    ids = [sample.id for sample in (*catalog.val, *catalog.test)]
    hint = suggest(name, ids) or listed(ids)
    raise InputError(f"--image: no validation or test image is called '{name}'.{hint}")


def _ends_with(file: str, name: str) -> bool:
    ending = "/" + PurePath(name).as_posix().lstrip("/")
    return file.endswith(ending) or file.rpartition(".")[0].endswith(ending)
