"""A plan as a study file that runs anywhere: the command line is in it, and no absolute path."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from eln_study.config.document import Node
from eln_study.config.overrides import Overrides, flatten
from eln_study.config.references import is_reference
from eln_study.config.study_file import Range, StudyFile
from eln_study.config.writing import to_yaml
from eln_study.study.planning.belongings import Belongings
from eln_study.study.planning.plan import Plan
from eln_study.workspace.masking import is_location
from eln_study.workspace.sources import STUDY_FILE, Rerun, Sources

Convert = Callable[[str, Node], Node]


def sources_of(plan: Plan) -> Sources:
    study = plan.study
    # Paths and modules are looked for beside the file that names them, so these go under `set`.
    recipe = {
        key: node
        for key, node in plan.base.items()
        if node is study.recipe.overrides.get(key)
        and not is_location(key)
        and not is_reference(node.value)
        and "options." not in key
    }
    shared = {key: node for key, node in plan.base.items() if key not in recipe}
    varied: list[tuple[str, Node]] = []

    def noted(key: str, node: Node) -> Node:
        varied.append((key, node))
        return node

    _variation(study, noted, str)
    own = Belongings(plan.probes, [*shared.items(), *varied])
    rename = _renamer(study, own)
    recipe_file = f"recipe/{study.recipe.name}.yaml"
    entries = {
        "name": study.name,
        "description": own.mask.text(study.description),
        "recipe": recipe_file,
        "set": {key: own.shared(key, node) for key, node in shared.items()},
        **_rule(study),
        **_variation(study, own.varied, rename),
    }
    entries = {key: value for key, value in entries.items() if value not in (None, "", {}, [])}
    files = own.files | {
        STUDY_FILE: to_yaml(entries, "The study as it ran. README.md has the command."),
        recipe_file: to_yaml(recipe, "With all that it extends, less what the study file sets."),
    }
    arguments = [
        word for text in (*own.assignments, *_precisions(plan)) for word in ("--set", text)
    ]
    arguments += [f"--arm={rename(node.label())}" for node in study.only]
    rerun = Rerun(arguments=arguments, links=list(own.links), notes=list(own.notes))
    return Sources(files=files, rerun=rerun)


def _rule(study: StudyFile) -> dict[str, Any]:
    fewest, most = study.replicates, study.most_replicates
    return {
        "replicates": {"min": fewest, "max": most} if most else fewest,
        "metric": study.metric,
        "margin": study.margin,
        "correction": study.correction,
        "time_limit": study.time_limit,
    }


def _variation(study: StudyFile, convert: Convert, rename: Callable[[str], str]) -> dict[str, Any]:
    """The keys that say what varies, with every value converted and every arm's name renamed."""

    def settings(node: Node) -> Overrides:
        return {key: convert(key, one) for key, one in flatten(node, "").items()}

    def space(given: dict[str, list[Node] | Range]) -> dict[str, Any]:
        return {
            key: _range(one) if isinstance(one, Range) else [convert(key, node) for node in one]
            for key, one in given.items()
        }

    arms: dict[str, dict[str, Any]] = {}
    for name, node in study.arms.items():
        own = {"space": space(study.own_spaces[name])} if name in study.own_spaces else {}
        arms[rename(name)] = {**settings(node), **own}
    entries: dict[str, Any] = {"arms": arms, "space": space(study.space)}
    if baseline := study.baseline:
        by_values = isinstance(baseline.value, dict)
        entries["baseline"] = settings(baseline) if by_values else rename(baseline.label())
    entries["also_compare"] = [[rename(n.label()) for n in pair] for pair in study.also_compare]
    if study.search:
        entries["search"] = study.search.model_dump(exclude_none=True, exclude={"time_limit"})
        entries["search"] |= {"first": list(map(settings, study.first))} if study.first else {}
    return entries


def _range(spec: Range) -> dict[str, Any]:
    step = {"step": spec.step} if spec.step else {}
    return {"min": spec.low, "max": spec.high, "log": spec.log, **step}


def _renamer(study: StudyFile, own: Belongings) -> Callable[[str], str]:
    """An arm is named after its entry of `arms` and its values of `space`, which may be paths."""
    parts = own.mask.distinct(study.arms) | {
        f"{key}={node.label()}": f"{key}={own.varied(key, node).label()}"
        for key, nodes in study.space.items()
        if isinstance(nodes, list)
        for node in nodes
    }
    choices = "|".join(map(re.escape, sorted(parts, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"(?:^|(?<=, ))(?:{choices})(?=, |$)")
    return lambda name: pattern.sub(lambda match: parts[match[0]], name)


def _precisions(plan: Plan) -> list[str]:
    """What `auto` came to. It is part of the keys, and depends on the machine."""
    found = []
    for key in ("precision", "cache.precision"):
        unset = {trial.arm.name: trial for trial in plan.probes if key not in trial.arm.params}
        auto = (trial for trial in unset.values() if trial.arm.settings.flat()[key] == "auto")
        values = {value for trial in auto if (value := trial.basis.read["semi"].get(key))} - {
            "auto"
        }
        found += [f"{key}={values.pop()}"] if len(values) == 1 else []
    return found
