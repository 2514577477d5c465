"""From a study file to its arms, each with checked settings and the arm it is compared with."""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any

from eln_study.config.overrides import Overrides, flatten, is_option, layer, resolve
from eln_study.config.seeds import digest
from eln_study.config.settings import Settings
from eln_study.config.study_file import MAX_TRIALS, Range, StudyFile
from eln_study.config.yaml_file import Node, from_python
from eln_study.errors import InputError, listed, suggest

_WHOLE_STUDY = ("device", "runtime.cpus", "runtime.gpus")


@dataclass(frozen=True)
class Arm:
    name: str
    settings: Settings
    overrides: Overrides
    """Every layer, so that a later error can name the line."""
    params: dict[str, Any]
    """The values of what the study varies."""
    group: str = ""
    """Its entry under `arms`, if there is one."""
    point: dict[str, str] = field(default_factory=dict)
    """Its values of `space`, as typed."""
    versus: str | None = None


def make_arm(name: str, base: Overrides, own: Overrides) -> Arm:
    for key in own.keys() & _WHOLE_STUDY:
        raise own[key].error(f"{key} is the same for a whole study. Put it under 'set'.")
    overrides = layer(base, own)
    settings = resolve(overrides)
    flat = settings.flat()
    return Arm(name, settings, overrides, {key: flat[key] for key in own})


def expand(study: StudyFile, base: Overrides) -> list[Arm]:
    """Cross `arms` with `space`. An arm that sets a key itself is not crossed with that key."""
    axes = {}
    for key, values in study.space.items():
        if not isinstance(values, Range):
            axes[key] = values
        elif values.step:
            axes[key] = [from_python(value, values.step.place) for value in values.stepped()]
        else:
            raise values.low.error(
                f"{key} is a range, which needs 'search'. Or give it a step, or list its values."
            )
    named = {name: flatten(node, f"the arm '{name}'") for name, node in study.arms.items()}
    groups = named or {"": {}}
    crossed = {
        name: {k: v for k, v in axes.items() if k not in own} for name, own in groups.items()
    }
    check_size(study, sum(math.prod(map(len, one.values())) for one in crossed.values()))
    arms: list[Arm] = []
    seen: dict[str, Arm] = {}
    for group, own in groups.items():
        for combination in itertools.product(*crossed[group].values()):
            point = dict(zip(crossed[group], combination, strict=True))
            shown = [f"{k}={n.label()}" for k, n in point.items() if len(axes[k]) > 1]
            name = ", ".join(filter(None, [group, *shown])) or "default"
            arm = make_arm(name, base, layer(point, own))
            arm = replace(arm, group=group, point={key: n.label() for key, n in point.items()})
            for mark in (digest(arm.settings.flat()), name):
                if (twin := seen.setdefault(mark, arm)) is not arm:
                    same_group = twin.group == group
                    what = "settings" if mark != name or same_group else "name"
                    raise (combination[-1] if same_group else study.arms[group]).error(
                        f"the arms '{twin.name}' and '{name}' come to the same "
                        f"{what}. Change or remove one."
                    )
            arms.append(arm)
    return _paired(arms, study.baseline, base)


def check_size(study: StudyFile, arms: int, points: int = 0) -> None:
    """Refuse a study whose compared arms and search points come to too many trials."""
    trials = arms * (study.most_replicates or study.replicates)
    if study.search:
        trials += points * study.search.replicates
    if trials > MAX_TRIALS:
        fix = "Lower trials or" if study.search else "Use 'search', or list fewer values or"
        raise InputError(
            f"{study.place}: {trials:,} trials are above the limit of {MAX_TRIALS:,}. {fix} "
            "replicates."
        )


def arms_to_tune(study: StudyFile, base: Overrides) -> list[Arm]:
    """The arms of a search, before any tuning. Two may differ in their spaces alone."""
    assert study.search is not None
    if not study.arms:
        check_size(study, 2, study.search.trials)
        return [make_arm("defaults", base, {})]
    check_size(study, len(study.arms), len(study.arms) * study.search.trials)
    arms = [
        replace(make_arm(name, base, flatten(node, f"the arm '{name}'")), group=name)
        for name, node in study.arms.items()
    ]
    return _paired(arms, study.baseline, base)


def selected(study: StudyFile, arms: list[Arm]) -> list[Arm]:
    """Those that `--arm` names, and their baselines."""
    wanted = [arm for node in study.only for arm in _named(node, arms)] or arms
    names = {name for arm in wanted for name in (arm.name, arm.versus)}
    return [arm for arm in arms if arm.name in names]


def _paired(arms: list[Arm], baseline: Node | None, base: Overrides) -> list[Arm]:
    """Where several arms are the baseline, each other arm meets the one with its own values."""
    chosen = _baselines(arms, baseline, base)
    flats = {arm.name: arm.settings.flat() for arm in arms}
    keys = [
        key
        for key in dict.fromkeys(key for arm in chosen for key in arm.params)
        if len({digest(flats[arm.name].get(key)) for arm in chosen}) > 1
    ]
    values = {name: digest([flat.get(key) for key in keys]) for name, flat in flats.items()}
    by_values = {values[arm.name]: arm.name for arm in chosen}
    paired = []
    for arm in arms:
        versus = by_values.get(values[arm.name])
        if versus is None and baseline is not None and isinstance(baseline.value, dict):
            raise baseline.error(
                f"several arms have these values, and none has the {', '.join(keys)} of "
                f"'{arm.name}'. Give more values, or an arm's name."
            )
        paired.append(replace(arm, versus=None if versus == arm.name else versus))
    return paired


def _baselines(arms: list[Arm], baseline: Node | None, base: Overrides) -> list[Arm]:
    if baseline is not None and isinstance(baseline.value, dict):
        wanted = make_arm("", base, flatten(baseline, "'baseline'")).params
        chosen = [arm for arm in arms if wanted.items() <= arm.settings.flat().items()]
        if not chosen:
            raise baseline.error("no arm has the values that 'baseline' gives.")
        # An option may tell 1 from 1.0.
        exact = [a for a in chosen if digest(a.params | wanted) == digest(a.params)]
        return exact if any(map(is_option, wanted)) and exact else chosen
    chosen = _named(baseline or from_python(arms[0].group or arms[0].name, ""), arms)
    if len(chosen) > 1:
        return chosen
    # Only arms with the same seed are paired, so each seed of a grid has its own baseline.
    group, point = chosen[0].group, chosen[0].point | {"seed": ""}
    return [arm for arm in arms if arm.group == group and arm.point | {"seed": ""} == point]


def further_pairs(study: StudyFile, arms: list[Arm]) -> list[tuple[str, str]]:
    """`also_compare` in arms' names. Entries that `space` crosses meet at the same point."""
    known = {frozenset((arm.name, arm.versus)) for arm in arms}
    pairs = []
    for first, second in study.also_compare:
        found = [
            (arm.name, other.name)
            for arm, other in itertools.product(_named(first, arms), _named(second, arms))
            if arm is not other
            and (
                (arm.name == first.label() and other.name == second.label())
                or all(other.point.get(key, value) == value for key, value in arm.point.items())
            )
        ]
        if not found:
            raise first.error("also_compare needs two different arms, at one point of 'space'.")
        for pair in found:
            if frozenset(pair) in known:
                raise first.error(f"'{pair[0]}' and '{pair[1]}' are compared already.")
            known.add(frozenset(pair))
        pairs += found
    return pairs


def _named(node: Node, arms: list[Arm]) -> list[Arm]:
    if chosen := [arm for arm in arms if node.label() in (arm.name, arm.group)]:
        return chosen
    names = [arm.name for arm in arms]
    hint = suggest(node.label(), names) or f" The arms are:{listed(names)}"
    raise node.error(f"'{node.label()}' is not an arm.{hint}")
