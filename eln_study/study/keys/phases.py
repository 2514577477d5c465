"""Phase keys: work is named by what determines it, and by nothing else."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eln_study.config.background import background_class
from eln_study.config.methods import Traits
from eln_study.config.seeds import digest
from eln_study.config.settings import PHASES, Evaluation, Phase, Settings
from eln_study.data.catalog import Catalog, Subset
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
    traits: Traits
    read: dict[Phase, dict[str, Any]]
    """The settings that each phase reads, with hashes for those that name code or weights."""

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        settings, images = self.settings, self.images
        unlabeled = [] if settings.supervised else [images.unlabeled, images.hidden]
        trained_on = unlabeled if settings.filter == "oracle" else unlabeled[:1]
        validation = self.validation(settings.evaluation)
        scoring = digest(images.test, unlabeled, *self._unusual_scoring())[:12]
        *stage_1, semi = self.chain([self.code, images.labeled, self.replicate], trained_on, {})
        return (*(Key(*k, validation) for k in stage_1), Key(*semi, validation, scoring))

    def validation(self, evaluation: Evaluation) -> str:
        """Names the validation set, as the curves score it with these settings."""
        usual = Evaluation().flat()
        changed = {
            f"evaluation.{key}": value
            for key, value in evaluation.flat().items()
            if value != usual[key] and key != "background"
        }
        return digest(self.images.val, changed)[:12]

    @cached_property
    def background(self) -> int | None:
        """The class that Dice leaves out."""
        return background_class(self.settings.evaluation.background, self.catalog.class_names)

    @cached_property
    def scheduled(self) -> bool:
        return self.traits.scheduled or depends_on_length(self.settings.flat())

    def chain(self, start: Any, unlabeled: Any, more: dict[str, Any]) -> list[tuple[str, int]]:
        """Each phase's lineage and length. It hashes the phase before it, or else `start`."""
        keys, previous = [], start
        for phase in PHASES:
            steps = self.settings.steps.of(phase)
            parts = [previous, phase, self.read[phase] | more]
            if phase == "semi":
                parts += [unlabeled, steps if self.scheduled else None]
            keys.append(previous := (digest(*parts), steps))
        return keys

    def _unusual_scoring(self) -> list[Any]:
        unusual: list[Any] = [] if self.background == 0 else [{"background": self.background}]
        return unusual if self.traits.filter_ranks else [*unusual, "no AUROC"]


def depends_on_length(flat: dict[str, Any]) -> bool:
    """Do the first steps of `semi` depend on how many there will be?"""
    return bool(flat["optim.schedule"] != "constant" or flat["filter"] == "entropy")
