"""One arm on one replicate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from eln_study.config.arms import Arm
from eln_study.config.seeds import digest
from eln_study.config.settings import Phase
from eln_study.data.catalog import Catalog, Subset
from eln_study.plugins.own_filter import OwnFilter
from eln_study.study.keys.phases import Determinants, logging_of
from eln_study.study.keys.reads import WEIGHTS, is_file, learns, stated_settings
from eln_study.workspace.records import Role
from eln_study.workspace.store import Key


@dataclass(frozen=True, eq=False)
class Trial:
    arm: Arm
    role: Role
    basis: Determinants
    keys: tuple[Key, ...]
    """Its phases in the store."""
    scope: str = ""
    """Tells apart the points of two searches that happen to agree."""
    marks: tuple[str, ...] = ()
    """Whatever else tells its record from one that the first release would have made."""

    @property
    def name(self) -> str:
        return f"{self.arm.name} / r{self.replicate}"

    @property
    def replicate(self) -> int:
        return self.basis.replicate

    @property
    def catalog(self) -> Catalog:
        return self.basis.catalog

    @property
    def subset(self) -> Subset:
        return self.basis.subset

    @property
    def own(self) -> OwnFilter | None:
        return self.basis.own

    @cached_property
    def id(self) -> str:
        """Names its MLflow run. It is the same in every release."""
        settings = self.arm.settings
        keys = self.basis.whole_keys(settings.precision, logging_of(settings.flat()))
        return digest(self.name, self.scope, keys, stated_settings(settings), *self.marks)

    @property
    def files(self) -> dict[str, str]:
        """The hash of each file that its workers read, the data aside."""
        flat, read = self.arm.settings.flat(), self.basis.read["semi"]
        weights = {flat[key]: read[key] for key in WEIGHTS if key in read and is_file(flat[key])}
        return weights | (self.own.files if self.own else {})

    @property
    def hashes(self) -> dict[str, str]:
        """Those of `files`, and those of its own filter's modules."""
        return self.files | (self.own.hashes if self.own else {})

    @cached_property
    def images_scored(self) -> int:
        """After its last step: by the student, and then by the teacher and the filter."""
        catalog = self.catalog
        images = len(catalog.val) + len(catalog.test)
        if self.arm.settings.supervised:
            return images
        hidden = sum(position < len(catalog.train) for position in self.subset.unlabeled)
        return images + len(catalog.val) + hidden

    def step_cost(self, phase: Phase) -> float:
        """Roughly, in pretraining steps. It orders the trials and scales the time left."""
        settings, cost = self.arm.settings, 1.0
        if phase != "pretrain" and learns(settings, self.own):
            cost += 0.8 + 0.7 * settings.eln.aux_decoders
        if phase == "semi" and not settings.supervised:
            cost += 0.6 + 1.3 * (1 + settings.released.clean_view)
        return cost
