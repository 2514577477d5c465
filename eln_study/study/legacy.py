"""All that keeps the work of earlier releases usable: their keys, ids and records.

The first release stored phases under coarser keys. Nothing is moved. Once such a phase has been
recognised, an empty file in the store, `links/LINEAGE.FORMER.VALIDATION.SCORING`, says where the
lineage is and what it was scored on.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from eln_study.config.network_settings import TIMM
from eln_study.config.recipe import RECIPE_FOLDER
from eln_study.config.seeds import digest
from eln_study.config.settings import Evaluation
from eln_study.config.yaml_file import Node
from eln_study.study.hardware import on_gpu_model
from eln_study.study.keys import Determinants, corrected_values
from eln_study.workspace.records import PlanRecord
from eln_study.workspace.storage import Folder
from eln_study.workspace.store import Key, PhaseStore

FIRST_SEARCH_KEYS = {"sampler", "trials", "pruner"}
_RETUNED_RECIPES = ("demo", "small")
_RESET = "released.reset_student_every"
_SMALL_BATCH_PIXELS = 2**19
_CPU = re.compile(r"\S+ (DEFAULT|NO AVX|AVX\w*|VSX|Z VECTOR|SVE\w*)")


def unless_first_choice(choices: list[Any], first: list[Any]) -> list[Any]:
    """The first release had only one choice of metric or rule, and so did not hash it."""
    return [] if choices == first else choices


def corrections(trial: Determinants) -> list[str]:
    """Why a trial may have other keys than a release gave it, although no setting has changed."""
    settings, read, causes = trial.settings, trial.read["semi"], []
    if _RESET in read.keys() & corrected_values(settings):
        causes.append("the student's reset, which now comes before a step and not after it")
    for key, network in (("model.weights", settings.model), ("eln.weights", settings.eln)):
        if key in read and network.weights == "imagenet" and network.backbone.startswith(TIMM):
            causes.append(f"{key}, which now counts by its content")
        elif key == "eln.weights" and key in read and ":" in settings.filter:
            causes.append(f"{key}, which now counts for your filter")
    return causes


def has_wrong_gradients(trial: Determinants, made_with: dict[str, str]) -> bool:
    """Version 0.1.0 took a shortcut on CPUs that failed for small maps of timm's transformers."""
    settings = trial.settings
    pixels = min(settings.batch.labeled, settings.batch.unlabeled) * math.prod(settings.data.crop)
    return (
        any(str(trial.read["semi"].get(f"{n}.backbone")).startswith(TIMM) for n in ("model", "eln"))
        and pixels <= _SMALL_BATCH_PIXELS
        and trial.precision == "float32"
        and "0.1.0" in made_with.get("version.eln_study", "").split(" + ")
        and any(map(_CPU.fullmatch, made_with.get("hardware", "").split(" + ")))
    )


def recipe_hint(changed: Iterable[Node]) -> str:
    """For settings that differ from a stored study's, if a retuned recipe is the reason."""
    retuned = tuple(str(RECIPE_FOLDER / f"{name}.yaml") for name in _RETUNED_RECIPES)
    if any(node.place.startswith(retuned) for node in changed):
        return " The recipes demo_v1 and small_v1 hold the first values of demo and small."
    return ""


def implied_measures(earlier: Sequence[PlanRecord]) -> list[list[Any]]:
    """What a search's curves were measured with, where the first release did not note that."""
    return [["miou", "", record.settings["log.evaluate_every"]] for record in earlier[-1:]]


def trial_id(
    name: str, scope: str, trial: Determinants, stated: dict[str, Any], adoption: Adoption | None
) -> str:
    """Names a trial's MLflow run. It hashes what the first release did, and what that missed."""
    settings, missed = trial.settings, []
    if settings.precision == "auto":
        then = adoption.meaning_of_auto(trial) if adoption else "float32"
        if trial.precision != then:
            missed.append(trial.precision)
    if any(sample.volume for sample in trial.catalog.val):
        missed += [trial.images.val, trial.images.test]
    keys = _first_keys(trial, settings.precision, _logging(settings.flat()))
    return digest(name, scope, keys, stated, *missed)


def _first_keys(trial: Determinants, precision: str, log: dict[str, int]) -> list[tuple[str, int]]:
    """Over the whole data set, the logging intervals and the precision as it was written."""
    start = [trial.code, trial.catalog.fingerprint, trial.replicate, trial.subset.labeled]
    unlabeled = None if trial.settings.supervised else trial.subset.unlabeled
    return trial.chain(start, unlabeled, {"precision": precision} | log)


def _logging(flat: dict[str, Any]) -> dict[str, int]:
    return {key: flat[key] for key in ("log.every", "log.evaluate_every")}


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
    """Finds the phases that the first release stored."""

    def __init__(self, store: PhaseStore, earlier: Sequence[PlanRecord]) -> None:
        self.store = store
        names = (path.removeprefix("links/").split(".") for path in store.storage.sizes("links"))
        self._links = {name[1]: Link(*name) for name in sorted(names) if len(name) == 4}
        self._by_lineage = {link.lineage: link for link in self._links.values()}
        storage = store.storage  # a bucket cannot tell this short of listing all that it holds
        self._empty = isinstance(storage, Folder) and not (storage.root / "phases").is_dir()
        self._unsaved: list[Link] = []
        self._logs = [_logging(record.settings) for record in earlier]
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
        first = _first_keys(trial, "auto", _logging(trial.settings.flat()))[0]
        return self._precision(first[0]) or "float32"

    def save(self) -> None:
        while self._unsaved:
            self.store.storage.write(f"links/{'.'.join(self._unsaved[-1])}", b"")
            self._unsaved.pop()

    def _spellings(self, trial: Determinants) -> Iterator[tuple[str, list[tuple[str, int]]]]:
        """The keys that it may have had. Its own settings go first."""
        logs = {str(log): log for log in (_logging(trial.settings.flat()), *self._logs)}
        for precision in dict.fromkeys((trial.settings.precision, trial.precision, "auto")):
            for log in logs.values():
                yield precision, _first_keys(trial, precision, log)

    def _adopt(self, trial: Determinants, key: Key, former: str) -> Link | None:
        if not self._stored(former):
            return None
        link = Link(key.lineage, former, trial.validation(Evaluation()), key.scoring or "-")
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
