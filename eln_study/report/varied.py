"""The settings that a study varies: what they are called, and which arms they matter to."""

from __future__ import annotations

import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

from eln_study.config.methods import METHODS, NETWORK_FILTERS, MethodTraits, Traits
from eln_study.config.overrides import TERMS, marks_of
from eln_study.config.read_by import Read, Use
from eln_study.config.settings import Settings
from eln_study.config.value_types import is_reference, nested
from eln_study.errors import InputError
from eln_study.report.results import Results
from eln_study.report.wording import value_text

RATIO = "data.labeled"
_TITLES = {"eln.aux_decoders": "K", RATIO: "labels"}
_NO_BEARING = ("data.", "cache.", "runtime.")
"""Whether another setting is read does not depend on these."""


class Parts(NamedTuple):
    """An arm's name, taken apart."""

    group: str
    """Its entry under `arms`. Empty in a study that has only `space`."""
    point: dict[str, str]
    """Its values of `space` as typed, where that lists several."""


def parts(results: Results, arm: str) -> Parts:
    record = results.arms[arm]
    if record.group or record.point:
        shown = {k: v for k, v in record.point.items() if f"{k}={v}" in arm}
        return Parts(record.group or ("" if shown else arm), shown)
    if not record.params:
        return Parts(arm, {})
    # A results.csv has only the name.
    keys = "|".join(map(re.escape, record.params))
    group, *rest = re.split(rf"(?:^|, )({keys})=", arm)
    return Parts(group, dict(zip(rest[::2], rest[1::2], strict=True)))


def title(key: str) -> str:
    return _TITLES.get(key, key)


def text_of(key: str, value: Any) -> str:
    """A share of the labels reads as papers write it, such as 1/20."""
    if key == RATIO and is_number(value):
        share = Fraction(value).limit_denominator(10_000)
        return str(share) if share.numerator == 1 else f"{100 * value:.4g}%"
    # In full where it was typed, so that two arms never read alike; a search's values are rounded.
    typed = isinstance(value, float) and float(f"{value:.8g}") == value
    return f"{value:.8g}" if typed else value_text(value)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def varied_keys(results: Results, arms: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(key for arm in arms for key in results.arms[arm].params))


def users_of(results: Results, key: str) -> list[str]:
    """The arms whose training reads this setting. `supervised` has a `tau`, but never uses it."""
    return [arm for arm in results.compared if _reads(results, arm, key)] or results.compared


def _reads(results: Results, arm: str, key: str) -> bool:
    flat = results.plan.settings_of(arm)
    flat = {k: v for k, v in flat.items() if v is not None and not k.startswith(_NO_BEARING)}
    try:
        settings = Settings.model_validate(nested(flat))
    except (InputError, ValueError):  # an earlier release's settings, or only a few of them
        return True
    if key.startswith(f"{TERMS}."):
        return not settings.supervised
    if not settings.supervised and any(map(is_reference, (settings.method, settings.filter))):
        return True
    method = MethodTraits() if settings.supervised else METHODS[settings.method]
    learns = settings.filter in NETWORK_FILTERS
    use = Use.of(key, settings, "semi", Traits(method, learns, learns))
    return all(mark.when(use) for mark in marks_of(key) if isinstance(mark, Read))
