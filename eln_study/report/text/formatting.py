"""Numbers, settings, names and verdicts as text, the same wherever they are shown."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

from eln_study.config.methods import METHODS, NETWORK_FILTERS, MethodTraits, Traits
from eln_study.config.overrides import TERMS, marks_of
from eln_study.config.read_by import Read, Use
from eln_study.config.settings import Settings
from eln_study.config.value_types import is_reference, nested
from eln_study.errors import InputError
from eln_study.report.results import Results
from eln_study.report.tables.table import MISSING, number
from eln_study.statistics import Comparison, Scores, summarize

_MOST_LISTED = 5
_GENERATED = "generated images"


def data_note(results: Results, arms: Sequence[str] | None = None) -> str:
    """Names the data of these arms, or of all."""
    plan, users = results.plan, defaultdict(list)
    for arm in arms or results.arms:
        data = results.data(arm)
        users[_GENERATED if data.generated else data.name].append(arm)
    arms = arms or results.compared
    covering = [arm for arm in arms if results.data(arm).drawn == "covering"]
    whose = f" for {named(covering)}" if len(covering) < len(arms) else ""
    recipe = f"(recipe {plan.recipe}{f', covering subsets{whose}' if covering else ''})"
    if len(users) > 1:
        each = "; ".join(f"{name} for {named(own)}" for name, own in users.items())
        return f"Data: {each} {recipe}."
    name = next(iter(users), _GENERATED if plan.data.generated else plan.data.name)
    if name == _GENERATED:
        return f"The data is generated, not real images {recipe}."
    return f"Data: {name} {recipe}."


def truth_note(results: Results) -> str:
    """Empty unless the arms are scored against different masks."""
    groups = results.by_truth(results.compared, results.plan.metric)
    if len(groups) < 2:
        return ""
    shown = listed([f"({named(group)})" for group in groups])
    return f"The ground truth differs, so scores compare only within each group: {shown}."


def left_out_notes(results: Results) -> list[str]:
    """A sentence for each reason why comparisons cannot be made."""
    pairs = defaultdict(list)
    for arm, baseline, _, one in results.comparisons.left_out:
        pairs[one.why_not].append(f"'{arm}' against '{baseline}'")
    return [f"No verdict on {listed(names)}: {reason}." for reason, names in pairs.items()]


def shared_note(results: Results) -> str:
    """Empty unless some arms have replicates that their means leave out."""
    found = results.comparisons
    trials = (trial for arm in results.compared for trial in results.by_arm[arm])
    if all(found.is_shared(trial.replicate) for trial in trials if trial.scores):
        return ""
    return f"Arms stop at different n, so means are over the {found.shared} replicates in common."


def spread(scores: Scores, spec: str = ".2f") -> str:
    mean, sd, _ = summarize(scores)
    return number(mean, spec).text + ("" if sd is None else f" ± {sd:{spec}}")


def interval_text(comparison: Comparison, spec: str = "+.2f") -> str:
    if comparison.interval is None:
        return MISSING
    low, high = comparison.interval
    return f"[{number(low, spec)}, {number(high, spec)}]"


def gap_with_interval(comparison: Comparison, spec: str = "+.2f") -> str:
    """A gap is never quoted alone."""
    interval = interval_text(comparison, spec) if comparison.interval else "(no interval)"
    return f"{number(comparison.difference, spec)} {interval}"


def difference_text(one: Comparison, spec: str = "+.2f") -> str:
    """All that a cell or a sentence needs: the gap, its interval, its own n and its verdict."""
    if one.difference is None or one.identical:
        return verdict_text(one)
    text = f"{gap_with_interval(one, spec)}, n={one.pairs}, {verdict_text(one, spec)}"
    return f"{text} (with images {with_images_text(one, spec)})" if one.depends_on_images else text


def with_images_text(comparison: Comparison, spec: str = "+.2f") -> str:
    """The interval with images, and its verdict where that would be another."""
    text = interval_text(replace(comparison, interval=comparison.interval_with_images), spec)
    return f"{text} {comparison.verdict_with_images}" if comparison.depends_on_images else text


def bound_text(comparison: Comparison, spec: str = "+.2f") -> str:
    """What an unresolved comparison has ruled out all the same, if anything."""
    bounds = {"gains": comparison.gains_at_most, "loses": comparison.loses_at_most}
    for verb, bound in bounds.items():
        if bound is not None:
            return f"{verb} at most {bound:{spec.lstrip('+')}}"
    return ""


def verdict_text(comparison: Comparison, spec: str = "+.2f") -> str:
    if comparison.why_not:
        return "not compared"
    if comparison.withheld:
        who, runs = "baseline " * (not comparison.diverged[0]), max(comparison.diverged, key=bool)
        return f"unresolved ({who}diverged in {counted(runs, 'run')})"
    if comparison.identical:
        return "no effect at all"
    if comparison.verdict != "unresolved":
        return comparison.verdict
    if not comparison.pairs:
        return "no finished pair"
    if comparison.interval is None:
        few = "one pair" if comparison.pairs == 1 else "too few pairs"
        return f"unresolved ({few}, no interval)"
    if bound := bound_text(comparison, spec):
        return f"unresolved, {bound}"
    if comparison.needed:
        return f"unresolved (n about {comparison.needed})"
    return "unresolved" if comparison.margin else "unresolved (set a margin)"


def value_text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(value_text, value)) or MISSING
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def listed(parts: Sequence[str]) -> str:
    """As "a, b and c". Of a long list, the first few."""
    if (more := len(parts) - _MOST_LISTED) > 1:
        parts = [*parts[:_MOST_LISTED], f"{more} more"]
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def named(names: Sequence[str]) -> str:
    return listed([f"'{name}'" for name in names])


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


def unmatched_name(results: Results, arm: str) -> str:
    """An arm's name without the values of `space` that each arm shares with its baseline."""
    own = parts(results, arm)
    pairs = [(one.name, one.versus) for one in results.plan.arms if one.versus]
    points = [(parts(results, a).point, parts(results, b).point) for a, b in pairs]
    shown = [
        f"{key}={value}"
        for key, value in own.point.items()
        if any(key in a and key in b and a[key] != b[key] for a, b in points)
    ]
    return ", ".join(filter(None, [own.group, *shown])) or arm


def title(key: str) -> str:
    return _TITLES.get(key, key)


def text_of(key: str, value: Any) -> str:
    """A share of the labels reads as papers write it, such as 1/20."""
    if key == RATIO and is_number(value) and value <= 1:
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
