"""The settings that a phase reads, from the marks that they are declared with."""

from __future__ import annotations

import functools
from typing import Any

from eln_study.config.fields import TERMS, marks_of
from eln_study.config.methods import Traits
from eln_study.config.phases import PHASES, Phase, has_reached
from eln_study.config.readers import Read, Use
from eln_study.config.references import is_reference
from eln_study.config.settings import Settings
from eln_study.plugins.inputs import Pinned
from eln_study.plugins.plugin import Plugins
from eln_study.study import legacy
from eln_study.study.keys.weights import Weights, pin_weights

WEIGHTS = ("model.weights", "eln.weights")
_DATA_SIZE = ("data.size", "data.resize", "data.crop")


def phase_inputs(
    settings: Settings, settled: dict[str, str], traits: Traits, plugins: Plugins, pinned: Pinned
) -> tuple[dict[Phase, dict[str, Any]], dict[str, Weights]]:
    """What each phase reads, with hashes for code and weights; and those weights, by network.

    `settled` holds what each precision comes to. Those count even where they are `auto`.
    """
    read = {phase: settings_read(settings, phase, traits) | settled for phase in PHASES}
    weights = {
        name: pin_weights(getattr(settings, name), f"{name}.weights", pinned)
        for name in ("model", "eln")
        if read["semi"].get(f"{name}.weights")
    }
    contents = legacy.corrected_values(settings)
    contents |= {f"{name}.weights": one.identity for name, one in weights.items()}
    for key, plugin in plugins.by_setting.items():
        contents[key] = [read["semi"].get(key), plugin.version]
    hashed = {phase: {k: contents.get(k, v) for k, v in read[phase].items()} for phase in PHASES}
    return hashed, weights


def settings_read(settings: Settings, phase: Phase, traits: Traits) -> dict[str, Any]:
    """The settings that can change a phase's weights, apart from its length.

    A user's method may read anything, so all of them count in the phases that it runs.
    """
    flat = legacy.without_new_defaults(settings) | {"eln.alphas": list(settings.eln.active_alphas)}
    flat.pop("eln.alpha_scale")  # it is in the alphas
    own = is_reference(settings.method) and not settings.supervised
    if own and has_reached(phase, traits.method.first_phase):
        return {key: value for key, value in flat.items() if _can_count(key, settings)}
    return {
        key: value
        for key, value in flat.items()
        if _can_count(key, settings)
        and not key.startswith("steps.")
        and _is_read(key, settings, phase, traits)
    }


def stated_settings(settings: Settings) -> dict[str, Any]:
    """The settings that tell one trial's record from another's: all but paths and hardware."""
    return {
        key: value
        for key, value in legacy.without_new_defaults(settings).items()
        if key == "data.labeled"
        or not (key in ("device", *WEIGHTS) or key.startswith("runtime.") or chooses_data(key))
    }


def chooses_data(key: str) -> bool:
    """Does it only choose images and what they decode to? A key holds what was chosen."""
    return key.startswith("data.") and key not in _DATA_SIZE


def first_reader(key: str, kind: type[Settings] = Settings) -> Phase | None:
    """The earliest phase that a setting can change, whatever the other settings are."""
    if key.startswith("steps."):
        return next(phase for phase in PHASES if key == f"steps.{phase}")
    firsts = [mark.since for mark in _marks(key, kind)]
    if None in firsts:
        return None
    return max(filter(None, firsts), key=PHASES.index, default="pretrain")


def _can_count(key: str, settings: Settings) -> bool:
    if key.startswith(f"{TERMS}.") and key.split(".")[2] not in settings.loss.active_terms:
        return False
    return not chooses_data(key) and first_reader(key, type(settings)) is not None


def _is_read(key: str, settings: Settings, phase: Phase, traits: Traits) -> bool:
    if not (marks := _marks(key, type(settings))):
        return True
    use = Use.of(key, settings, phase, traits)
    return all(mark.since and has_reached(phase, mark.since) and mark.when(use) for mark in marks)


@functools.cache
def _marks(key: str, kind: type[Settings]) -> list[Read]:
    return [mark for mark in marks_of(key, kind) if isinstance(mark, Read)]
