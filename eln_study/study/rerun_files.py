"""A plan as a study file that runs anywhere: the command line is in it, and no absolute path."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from eln_study.config.network_settings import HUB
from eln_study.config.overrides import Overrides, flatten, is_option, resolve
from eln_study.config.study_file import Range, StudyFile
from eln_study.config.value_types import is_reference
from eln_study.config.yaml_file import Node, to_yaml
from eln_study.plugins.dependencies import named_by
from eln_study.report.redact import (
    HIDDEN,
    Redactor,
    inner_name,
    is_absolute,
    is_location,
    is_secret,
    looks_private,
)
from eln_study.study.plan import Plan
from eln_study.study.trial import Trial
from eln_study.workspace.record_folder import INPUTS, STUDY_FILE, YOURS, Rerun, RerunFiles

Convert = Callable[[str, Node], Node]


def rerun_files(plan: Plan) -> RerunFiles:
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
    own = StudyInputs(plan.probes, [*shared.items(), *varied])
    rename = _renamer(study, own)
    recipe_file = f"recipe/{study.recipe.name}.yaml"
    entries = {
        "name": study.name,
        "description": own.redactor.text(study.description),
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
    return RerunFiles(files=files, rerun=rerun)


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


def _renamer(study: StudyFile, own: StudyInputs) -> Callable[[str], str]:
    """An arm is named after its entry of `arms` and its values of `space`, which may be paths."""
    parts = own.redactor.distinct(study.arms) | {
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
        values = {value for trial in auto if (value := trial.read["semi"].get(key))} - {"auto"}
        found += [f"{key}={values.pop()}"] if len(values) == 1 else []
    return found


MOST_BYTES = 2**20
"""Of the files that one setting names."""
_SMALL_INPUTS = ("_list", ".class_names", ".colors")
_OURS = {
    *("tables", "figures", "revisions", "plans", "logs", "other-scores", STUDY_FILE, "README.md"),
    *("report.html", "results.csv", "results.json", "counts.npz", "pictures.npz", "revisions.txt"),
}


class StudyInputs:
    def __init__(self, trials: Sequence[Trial], settings: Sequence[tuple[str, Node]]) -> None:
        trials = list({trial.arm.name: trial for trial in trials}.values())
        self.redactor = Redactor((key, _value(key, node)) for key, node in settings)
        self.files: dict[str, bytes] = {}
        self.assignments: list[str] = []
        """For `--set`: where the co-author has to fill something in."""
        self.links: dict[str, None] = {}
        self.notes: dict[str, None] = {}
        self._named: set[str] = set()
        self._pinned = {
            getattr(trial.arm.settings, name).weights: weights.source
            for trial in trials
            for name, weights in trial.weights.items()
            if weights.source.startswith(HUB)
        }
        for key, node in settings:
            if is_option(key):
                self._named.update(named_by(node.plain(), [node.folder, Path.cwd()]))
        for trial in trials:
            self._add_classes(trial)

    def shared(self, key: str, node: Node) -> Node:
        """A setting for all arms, as the folder's study file gives it."""
        lacking: dict[str, None] = {}
        new = self._convert(key, node, lacking)
        if lacking and is_location(key):
            self.assignments.append(f"{key}={YOURS}{new.text.removeprefix(INPUTS)}")
        else:
            self.links |= lacking
        return new

    def varied(self, key: str, node: Node) -> Node:
        return self._convert(key, node, self.links)

    def _convert(self, key: str, node: Node, lacking: dict[str, None]) -> Node:
        if is_option(key):
            new = self._option(key, key, node, lacking)
            if new.plain() != node.plain():
                self._note(
                    f"{key} held an absolute path or a secret, and is now "
                    f"{json.dumps(new.plain(), ensure_ascii=False)} in {STUDY_FILE}. The phases "
                    "that read it get other keys unless it has its first value."
                )
            return new
        path = _value(key, node)
        if not is_location(key) or path is None:
            return node
        if not os.path.isabs(path):
            # `imagenet` names other weights for each backbone, so it stays.
            return _text(node, self._pinned.get(path, path)) if path.startswith(HUB) else node
        return _text(node, self._input(path, lacking, copy=key.endswith(_SMALL_INPUTS)))

    def _option(self, key: str, name: str, node: Node, lacking: dict[str, None]) -> Node:
        value = node.value
        if isinstance(value, dict):
            own = {
                self.redactor.text(k): self._option(key, inner_name(name, k), n, lacking)
                for k, n in value.items()
            }
            return replace(node, value=own)
        if isinstance(value, list):
            return replace(node, value=[self._option(key, name, one, lacking) for one in value])
        if is_secret(name, value):
            return _text(node, HIDDEN)
        if not isinstance(value, str):
            return node
        if is_absolute(value):
            return _text(node, self._input(value, lacking, copy=True))
        for folder in (node.folder, Path.cwd()):
            if found := named_by(value, [folder]):
                if not self._copy({os.path.relpath(path, folder): path for path in found}):
                    self._note(f"The folder lacks {value}, which {key} names.")
                break
        return _text(node, self.redactor.text(value))

    def _input(self, path: str, lacking: dict[str, None], *, copy: bool) -> str:
        """What lies inside the data's folder comes with the data."""
        name, rest = self.redactor.split(path)
        place = f"{INPUTS}/{name}{rest}"
        found = named_by(path, [Path(path)]) if copy and not rest else []
        copies = {os.path.normpath(f"{place}/{os.path.relpath(one, path)}"): one for one in found}
        if not (copies and self._copy(copies)):
            lacking[name] = None
        return place

    def _copy(self, paths: dict[str, str]) -> bool:
        """All or none: only small files that are not hidden, and do not look private."""
        try:
            if sum(map(os.path.getsize, paths.values())) > MOST_BYTES:
                return False
            files = {place: Path(path).read_bytes() for place, path in paths.items()}
        except OSError:
            return False
        for place, content in files.items():
            hidden = any(part.startswith(".") for part in PurePath(place).parts)
            text = content.replace(b"\0", b"").decode(errors="replace")  # UTF-16 too
            if hidden or looks_private(text) or not self._is_free(place, content):
                return False
        self.files |= files
        return True

    def _is_free(self, place: str, content: bytes) -> bool:
        return PurePath(place).parts[0] not in _OURS and self.files.get(place, content) == content

    def _add_classes(self, trial: Trial) -> None:
        for plugin in trial.plugins.by_setting.values():
            if plugin.live:
                self._note(
                    f"The folder lacks the class {plugin.live.name}, which a script or notebook "
                    "defined. Move it into a module to share it."
                )
            for _, place, source in plugin.modules.values():
                if self._is_free(place, source):
                    self.files[place] = source
                else:
                    self._note(f"The folder lacks the module {place}, whose name is taken here.")
            for path in sorted(plugin.files.keys() - self._named):
                self._note(
                    f"The folder lacks {PurePath(path).name}, which a class opens by itself."
                )

    def _note(self, text: str) -> None:
        self.notes[text] = None


def _value(key: str, node: Node) -> Any:
    return resolve({key: node}).flat()[key] if is_location(key) else node.plain()


def _text(node: Node, text: str) -> Node:
    return replace(node, value=text, text=text)
