"""Phase keys: work is named by what determines it, and by nothing else."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eln_study.config.seeds import digest
from eln_study.config.settings import PHASES, Phase, Settings
from eln_study.data.catalog import Catalog, Subset
from eln_study.plugins.inputs import Pinned
from eln_study.plugins.own_filter import OwnFilter
from eln_study.study.keys.reads import scoring_settings, settings_read
from eln_study.workspace.store import Key


@dataclass(frozen=True)
class Images:
    """Hashes of what a replicate's images decode to, by the part that they play."""

    labeled: str
    unlabeled: str
    hidden: str
    """The masks of the unlabelled images."""
    val: str
    test: str

    @classmethod
    def of(cls, catalog: Catalog, subset: Subset) -> Images:
        pool = catalog.train + catalog.extra
        labeled, unlabeled = (
            [pool[p] for p in part] for part in (subset.labeled, subset.unlabeled)
        )
        return cls(
            digest(catalog.classes, [(s.content, s.mask_content) for s in labeled]),
            digest([s.content for s in unlabeled]),
            digest([s.mask_content for s in unlabeled]),
            digest([(s.content, s.mask_content, s.volume) for s in catalog.val]),
            digest([(s.content, s.mask_content, s.volume) for s in catalog.test]),
        )


@dataclass(frozen=True, eq=False)
class Determinants:
    """All that a trial's weights and scores depend on, hardware and libraries aside."""

    code: str
    settings: Settings
    precision: str
    """What `settings.precision` comes to."""
    replicate: int
    data: str
    """Names the catalog within its plan."""
    catalog: Catalog
    subset: Subset
    images: Images
    own: OwnFilter | None
    pinned: Pinned

    @cached_property
    def read(self) -> dict[Phase, dict[str, Any]]:
        return {
            phase: settings_read(self.settings, phase, self.own, self.pinned.hash)
            | {"precision": self.precision}
            for phase in PHASES
        }

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        settings, images = self.settings, self.images
        unlabeled = [] if settings.supervised else [images.unlabeled, images.hidden]
        trained_on = unlabeled if settings.filter == "oracle" else unlabeled[:1]
        validation = self.validation(scoring_settings(settings))
        scoring = digest(images.test, unlabeled)[:12]
        *stage_1, semi = self._chain([self.code, images.labeled, self.replicate], trained_on, {})
        return (*(Key(*k, validation) for k in stage_1), Key(*semi, validation, scoring))

    def validation(self, how: dict[str, Any]) -> str:
        """Names the validation set, scored with these settings."""
        return digest(self.images.val, how)[:12]

    @cached_property
    def scheduled(self) -> bool:
        return depends_on_length(self.settings.flat()) or bool(self.own and self.own.scheduled)

    def whole_keys(self, precision: str, log: dict[str, int]) -> list[tuple[str, int]]:
        """Keys over the whole data set, the logging intervals and the precision as it was written.

        They tell trials' records apart. The first release also stored its phases under them.
        """
        start = [self.code, self.catalog.fingerprint, self.replicate, self.subset.labeled]
        unlabeled = None if self.settings.supervised else self.subset.unlabeled
        return self._chain(start, unlabeled, {"precision": precision} | log)

    def _chain(self, previous: Any, unlabeled: Any, more: dict[str, Any]) -> list[tuple[str, int]]:
        keys = []
        for phase in PHASES:
            steps = self.settings.steps.of(phase)
            parts = [previous, phase, self.read[phase] | more]
            if phase == "semi":
                parts += [unlabeled, steps if self.scheduled else None]
            keys.append(previous := (digest(*parts), steps))
        return keys


def depends_on_length(flat: dict[str, Any]) -> bool:
    """Do the first steps of `semi` depend on how many there will be?"""
    return bool(flat["optim.schedule"] != "constant" or flat["filter"] == "entropy")


def logging_of(flat: dict[str, Any]) -> dict[str, int]:
    return {key: flat[key] for key in ("log.every", "log.evaluate_every")}
