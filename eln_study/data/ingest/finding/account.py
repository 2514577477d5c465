"""Every file under the data's folders is used, or named with the reason why not."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from eln_study.data.catalog import Sample, Taken, Unused
from eln_study.data.ingest.finding import foreign
from eln_study.data.ingest.finding.inventory import TITLES, Inventory, Reason
from eln_study.data.ingest.finding.split_by_name import shared_start
from eln_study.data.ingest.finding.tree import HDF5_TYPES, MASK_TYPES, File
from eln_study.data.ingest.finding.words import Split
from eln_study.errors import InputError

_ELSEWHERE = Reason("it lies outside the folders that are read")
_NOT_DATA = Reason("neither an image nor a mask", expected=True)
_MOST_NOTICES = 6
_MOST_OPENED = 50


class Account:
    def __init__(
        self, inventory: Inventory, splits: Mapping[Split, Sequence[Sample]], from_root: bool
    ) -> None:
        self.inventory, self.splits = inventory, splits
        bases = [os.path.abspath(tree.base) for tree in inventory.trees]
        self.base = bases[0] if from_root else os.path.commonpath(bases)
        used = {p for split in splits.values() for s in split for p in (s.image, s.mask) if p}
        used = {os.path.abspath(path) for path in (*used, *inventory.taken)}
        reasons: dict[str, Reason] = {}
        for tree in inventory.trees:
            reasons |= {p: Reason(why, expected=True) for p, why in tree.passed_over.items()}
            reasons |= {path: Reason(why, "folder") for path, why in tree.unreadable.items()}
            _check_readable(tree.unreadable, tree.base, used)
            rest = [file for file in tree.files if os.path.abspath(file.path) not in used]
            for position, file in enumerate(rest):
                own = inventory.left.get(file.path)
                reasons[file.path] = own or _reason(file, position < _MOST_OPENED)
        self.reasons = {self._short(path): reasons[path] for path in sorted(reasons)}

    def unused(self) -> tuple[Unused, ...]:
        return tuple(Unused(path, reason.why) for path, reason in self.reasons.items())

    def notices(self) -> list[str]:
        """One notice for each reason why files that look like data are not used."""
        paths: dict[Reason, list[str]] = {}
        for path, reason in self.reasons.items():
            if not reason.expected:
                paths.setdefault(reason, []).append(path)
        notices = [
            f"{len(own):,} {reason.noun}(s) are not used, such as {own[0]}: {reason.why}."
            for reason, own in sorted(paths.items(), key=lambda item: -len(item[1]))
        ]
        if len(notices) <= _MOST_NOTICES:
            return notices
        more = "Further files are not used. `eln-study check-data` lists them."
        return [*notices[:_MOST_NOTICES], more]

    def taken(self) -> tuple[Taken, ...]:
        rows = []
        for split in (split for split in TITLES if split in self.splits):
            samples = self.splits[split]
            for kind, paths in (
                ("images", {sample.image for sample in samples}),
                (
                    "masks",
                    {s.mask for s in samples if s.mask and (s.mask != s.image or not s.shapes)},
                ),
            ):
                if paths:
                    rows.append(Taken(f"{TITLES[split]} {kind}", self._pattern(paths), len(paths)))
        rows += [Taken(what, self._short(path), 1) for path, what in self.inventory.taken.items()]
        return tuple(rows)

    def _short(self, path: str) -> str:
        return os.path.abspath(path).removeprefix(self.base + os.sep)

    def _pattern(self, paths: Iterable[str]) -> str:
        """A glob that shows what the paths share."""
        parts = [self._short(path).split(os.sep) for path in paths]
        if len(set(map(len, parts))) > 1:
            return os.sep.join([*shared_start(map(tuple, parts)), "**"])
        return os.sep.join(map(_wildcard, zip(*parts, strict=True)))


def _wildcard(names: Sequence[str]) -> str:
    if len(set(names)) == 1:
        return names[0]
    ending = "".join(shared_start(tuple(name[::-1]) for name in names))[::-1]
    marks = [position for position, mark in enumerate(ending) if mark in "._-"]
    return "*" + (ending[marks[0] :] if marks else "")


def _reason(file: File, look_inside: bool) -> Reason:
    if why := foreign.true_name(file, look_inside):
        return Reason(why, expected=file.type not in foreign.IMAGE_TYPES)
    return _ELSEWHERE if file.type in (*MASK_TYPES, *HDF5_TYPES) else _NOT_DATA


def _check_readable(unreadable: Mapping[str, str], base: Path, used: set[str]) -> None:
    """Refuse an unreadable folder inside the data, since it may hold some of the data."""
    for folder, why in unreadable.items():
        top = os.path.abspath(base.joinpath(*Path(folder).relative_to(base).parts[:1]))
        if any(path.startswith(top + os.sep) for path in used):
            raise InputError(f"{folder} {why}.", "data.root")
