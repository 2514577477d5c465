"""One arm on one replicate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from eln_study.config.arms import Arm
from eln_study.config.methods import Traits
from eln_study.config.settings import Phase, Settings
from eln_study.data.catalog import Catalog, Subset
from eln_study.plugins.plugin import Plugins
from eln_study.study import legacy
from eln_study.study.keys import Determinants, FrozenKeys, Weights, frozen_keys, stated_settings
from eln_study.workspace.records import Role
from eln_study.workspace.store import Key


@dataclass(frozen=True, eq=False)
class Trial:
    arm: Arm
    role: Role
    basis: Determinants
    keys: tuple[Key, ...]
    """Its phases in the store."""
    plugins: Plugins
    weights: dict[str, Weights]
    """The pretrained weights that it loads, by network: `model` or `eln`."""
    scope: str = ""
    """Tells apart the points of two searches that happen to agree."""
    adoption: legacy.Adoption | None = None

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
    def traits(self) -> Traits:
        return self.basis.traits

    @cached_property
    def id(self) -> str:
        """Names its MLflow run. It is the same in every release."""
        stated = stated_settings(self.arm.settings)
        return legacy.trial_id(self.name, self.scope, self.basis, stated, self.adoption)

    @property
    def pinned_settings(self) -> Settings:
        """For its workers: with the precision and the weights that the plan has settled."""
        settings = self.arm.settings
        sections = {
            name: getattr(settings, name).model_copy(update={"weights": weights.source})
            for name, weights in self.weights.items()
        }
        if encoding := self.basis.read["semi"].get("cache.precision"):
            sections["cache"] = settings.cache.model_copy(update={"precision": encoding})
        return settings.model_copy(update=sections | {"precision": self.basis.precision})

    @cached_property
    def frozen(self) -> FrozenKeys | None:
        return frozen_keys(self.basis)

    @property
    def files(self) -> dict[str, str]:
        """The hash of each file that its workers read, the data aside."""
        weights = {one.source: one.identity for one in self.weights.values() if one.is_file}
        return weights | self.plugins.files

    @property
    def hashes(self) -> dict[str, str]:
        """Those of `files`, of weights from the hub, and of the user's modules."""
        weights = {w.source: w.identity for w in self.weights.values() if w.source != w.identity}
        return weights | self.plugins.files | self.plugins.hashes

    @cached_property
    def images_scored(self) -> int:
        """After its last step: by the student, and by any teacher and filter."""
        catalog, method = self.catalog, self.traits.method
        images = len(catalog.val) * (2 if method.has_teacher else 1) + len(catalog.test)
        if method.has_filter:
            images += sum(position < len(catalog.train) for position in self.subset.unlabeled)
        return images

    def step_cost(self, phase: Phase) -> float:
        """Roughly, in pretraining steps. It orders the trials and scales the time left."""
        settings, cost = self.arm.settings, 1.0
        if phase != "pretrain" and self.traits.trains_filter:
            cost += 0.8 + 0.7 * settings.eln.aux_decoders
        if phase == "semi" and not settings.supervised:
            cost += 0.6 + 1.3 * (max(1, self.traits.method.views) + settings.released.clean_view)
        return cost
