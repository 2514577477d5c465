"""The marks with which a setting declares the phases that read it.

A setting without a mark counts toward the key of every phase. So a forgotten mark costs some
sharing, and never passes one result off as another. With several marks, or with one on its
section too, all of them must hold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from eln_study.config.methods import NETWORK_FILTERS, Traits
from eln_study.config.phases import Phase
from eln_study.config.value_types import is_reference


@dataclass(frozen=True)
class Use:
    """One phase of one training, as seen from one setting."""

    settings: Any
    section: Any
    """The part of `settings` that holds the setting."""
    phase: Phase
    traits: Traits

    @classmethod
    def of(cls, key: str, settings: Any, phase: Phase, traits: Traits) -> Use:
        section = getattr(settings, key.partition(".")[0], settings) if "." in key else settings
        # An option at the top level, as in `filter_options.margin`, has no section.
        return cls(settings, settings if isinstance(section, dict) else section, phase, traits)

    @property
    def self_trains(self) -> bool:
        return self.phase == "semi" and not self.settings.supervised

    @property
    def filters(self) -> bool:
        return self.self_trains and self.traits.method.has_filter


@dataclass(frozen=True)
class Read:
    since: Phase | None
    """The first phase that can read the setting. `None`: it changes no weight."""
    when: Callable[[Use], object] = lambda _: True


def only_with(name: str, *values: str) -> Read:
    """Read while another setting of the same section has one of `values`, or else is not zero."""
    if values:
        return Read("pretrain", lambda use: getattr(use.section, name) in values)
    return Read("pretrain", lambda use: getattr(use.section, name))


def only_with_own(name: str) -> Read:
    """Read while another setting of the same section names a user's class."""
    return Read("pretrain", lambda use: is_reference(getattr(use.section, name)))


def by_filters(*names: str) -> Read:
    return Read("semi", lambda use: use.filters and use.settings.filter in names)


def by_heads(*names: str) -> Read:
    """ELN's network has no `head` setting: it is always DeepLabv3+."""
    return Read("pretrain", lambda use: getattr(use.section, "head", "deeplab") in names)


def _builds_network(use: Use) -> bool:
    return use.section is use.settings.model or use.settings.filter in NETWORK_FILTERS


def _loads_weights(use: Use) -> bool:
    return _builds_network(use) or bool(use.traits.loads_eln_weights and use.section.weights)


def _perturbs(use: Use) -> bool:
    return bool(use.traits.method.views or use.settings.augment.perturb_labeled)


NEVER = Read(None)
STAGE_2 = Read("semi")
SELF_TRAINING = Read("semi", lambda use: use.self_trains)
SWITCHES_SELF_TRAINING = Read("eln", lambda use: use.self_trains)
"""At zero it can make a training supervised, which then trains no filter in `eln`."""
BY_METHOD = Read("eln", lambda use: use.self_trains or use.traits.method.first_phase == "eln")
BY_ELN_METHOD = Read("pretrain", lambda use: use.settings.method == "eln")
BY_CONTRA = Read("semi", lambda use: use.self_trains and use.settings.contrasts)
BY_TEACHER_OR_FILTER = Read(
    "semi",
    lambda use: use.traits.method.has_teacher or by_filters("freematch", "softmatch").when(use),
)
BY_PSEUDO = Read("semi", lambda use: use.self_trains and use.settings.loss.pseudo)
BY_PERTURBATION = Read("semi", _perturbs)
BY_FILTER = Read("eln", lambda use: use.filters or use.traits.trains_filter)
BY_FILTER_TRAINING = Read("eln", lambda use: use.traits.trains_filter)
BY_NETWORK = Read("pretrain", _builds_network)
"""A user's filter builds its network from its own options, not from `eln.*`."""
BY_WEIGHTS = Read("pretrain", _loads_weights)
BY_ELN_NETWORK = Read("eln", lambda use: use.traits.trains_filter and _builds_network(use))
