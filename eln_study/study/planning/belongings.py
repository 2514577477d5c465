"""The files that a study reads: which go into its folder, and which a co-author has to bring."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from eln_study.config.backbones import HUB
from eln_study.config.document import Node
from eln_study.config.fields import is_option
from eln_study.config.overrides import resolve
from eln_study.plugins.own_files import named_by
from eln_study.study.planning.trial import Trial
from eln_study.workspace.masking import (
    HIDDEN,
    Mask,
    is_absolute,
    is_location,
    is_secret,
    looks_private,
)
from eln_study.workspace.sources import INPUTS, STUDY_FILE, YOURS

MOST_BYTES = 2**20
"""Of the files that one setting names."""
_SMALL_INPUTS = ("_list", ".class_names", ".colors")
_OURS = {
    *("tables", "figures", "revisions", "plans", "logs", "other-scores", STUDY_FILE, "README.md"),
    *("report.html", "results.csv", "results.json", "counts.npz", "pictures.npz", "revisions.txt"),
}


class Belongings:
    def __init__(self, trials: Sequence[Trial], settings: Sequence[tuple[str, Node]]) -> None:
        trials = list({trial.arm.name: trial for trial in trials}.values())
        self.mask = Mask((key, _value(key, node)) for key, node in settings)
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
            own = {self.mask.text(k): self._option(key, k, n, lacking) for k, n in value.items()}
            return replace(node, value=own)
        if isinstance(value, list):
            return replace(node, value=[self._option(key, name, one, lacking) for one in value])
        if not isinstance(value, str):
            return node
        if is_secret(name, value):
            return _text(node, HIDDEN)
        if is_absolute(value):
            return _text(node, self._input(value, lacking, copy=True))
        for folder in (node.folder, Path.cwd()):
            if found := named_by(value, [folder]):
                if not self._copy({os.path.relpath(path, folder): path for path in found}):
                    self._note(f"The folder lacks {value}, which {key} names.")
                break
        return _text(node, self.mask.text(value))

    def _input(self, path: str, lacking: dict[str, None], *, copy: bool) -> str:
        """What lies inside the data's folder comes with the data."""
        name, rest = self.mask.split(path)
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
                if not self._is_free(place, source):
                    self._note(f"The folder lacks a module {place}, whose name is taken here.")
                    continue
                self.files[place] = source
                if looks_private(source.decode(errors="replace")):
                    self._note(
                        f"{place} is copied as it is, and seems to hold an absolute path or a "
                        "secret. Read it before you pass the folder on."
                    )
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
