"""A study's results as others may see them: without this machine's paths, and without secrets."""

import glob
import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from eln_study.config.overrides import is_option, marks_of
from eln_study.config.value_types import Location
from eln_study.errors import redact
from eln_study.report.results import Results
from eln_study.workspace.records import ArmRecord, PlanRecord


def redacted(results: Results) -> Results:
    """The workspace's own records keep the paths, and so do `--json` and the frames."""
    return results if results.read_from else replace(results, plan=redacted_plan(results.plan))


def all_settings(plan: PlanRecord) -> list[tuple[str, Any]]:
    return [*plan.settings.items(), *(pair for arm in plan.arms for pair in arm.settings.items())]


def redacted_plan(
    plan: PlanRecord, *, secrets: Iterable[str] = (), paths: bool = True
) -> PlanRecord:
    files = [path for arm in plan.arms for path in arm.files]
    redactor = Redactor(all_settings(plan), files, secrets=secrets, paths=paths)
    names = redactor.distinct(
        [*(a.group for a in plan.arms), *plan.spaces, *(a.name for a in plan.arms)]
    )
    points = redactor.distinct(value for arm in plan.arms for value in arm.point.values())

    def flat(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: redactor.setting(key, value) for key, value in values.items()}

    def arm_of(arm: ArmRecord) -> dict[str, Any]:
        return arm.model_dump() | {
            "name": names[arm.name],
            "group": names[arm.group],
            "versus": arm.versus and names[arm.versus],
            "point": {key: points[value] for key, value in arm.point.items()},
            "params": flat(arm.params),
            "settings": flat(arm.settings),
            "files": {redactor.text(path): content for path, content in arm.files.items()},
        }

    def space_of(space: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
        return {
            key: {"values": redactor.setting(key, spec["values"])} if "values" in spec else spec
            for key, spec in space.items()
        }

    search = plan.search and plan.search | {"space": space_of(plan.search["space"])}
    if search and "arms" in search:
        search["arms"] = {names[name]: space_of(own) for name, own in search["arms"].items()}
    changes = {
        "description": redactor.text(plan.description),
        "settings": flat(plan.settings),
        "search": search,
        "notices": list(map(redactor.text, plan.notices)),
        "arms": list(map(arm_of, plan.arms)),
        "trials": [replace(t, arm=names[t.arm], error=redactor.text(t.error)) for t in plan.trials],
        "also_compare": [(names[arm], names[baseline]) for arm, baseline in plan.also_compare],
    }
    return PlanRecord.model_validate(vars(plan) | changes)


HIDDEN = "***"
_START = r"(?<![\w./~*)\]}>%-])(?:\w+:/{2,3})?"
_PART = r"""[^\s/'"`()\[\]<>|,;:\\]+"""
_PATH = re.compile(rf"{_START}((?:/{_PART}){{2,}})")
_TOKEN = r"(?<!cls_)(?<!class_)(?<!mask_)(?<!reg_)(?<!register_)(?<!pad_)token"  # not a network's
_KEY = r"(?:api|access|secret|private|license|auth)[_ -]?keys?"
_SECRET = rf"(?i:passw(?:or)?d|passphrase|secrets?|credentials?|authorization|{_TOKEN}|{_KEY})"
_SECRET_NAME = re.compile(rf"(?:^|[._-]|(?=[A-Z])){_SECRET}(?:_file|_path)?$")
_SECRET_GIVEN = re.compile(rf"""{_SECRET}["']?\s*[:=]\s*["']?[\w+/-]{{8}}""")
_SECRETS_IN_CODE = (
    rf"""{_SECRET}["'\]]*\s*(?::[\w |]+)?[:=]\s*b?["'](?:Bearer )?([^\s"'{{]{{8,}})["']""",
    rf"""{_SECRET}(?:\s*[:=]\s*|["'], *["'])((?=[\w-]*\d)[\w-]{{8,}})""",
    r"\b((?:hf_|ghp_|AKIA|sk-(?:\w+-)*)[A-Za-z0-9]{16,})",
    r"://[^\s/:@]*:([^\s/@{]+)@",
    r"PRIVATE KEY-+\s*(\S+)",
)
_SHORTEST_SECRET = 4


def is_location(key: str) -> bool:
    return Location in marks_of(key)


def is_absolute(text: str) -> bool:
    """A slash alone is more likely a separator than a path."""
    return text.startswith("/") and bool(text.strip("/"))


def is_secret(name: str, value: Any) -> bool:
    """Judged by the name of an option, since nothing else tells. A small number is none."""
    text_like = isinstance(value, str) or (isinstance(value, int) and value >= 10**5)
    return text_like and bool(_SECRET_NAME.search(name))


def secrets_in(source: str) -> set[str]:
    """Those that a module spells out."""
    return {found for pattern in _SECRETS_IN_CODE for found in re.findall(pattern, source)}


def looks_private(text: str, *, code: bool = False) -> bool:
    """Whether a file seems to hold an absolute path or a secret. In code, a word is a variable."""
    if _PATH.search(re.sub(r"\A#!.*", "", text)) or secrets_in(text):
        return True
    return not code and (bool(_SECRET_GIVEN.search(text)) or redact(text) != text)


def inner_name(name: str, key: str) -> str:
    """What an entry of a mapping counts as. All below a secret's name is secret."""
    return name if is_secret(name, "") else key


def texts_in(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Every text in a nested value, with the name that it stands under."""
    if isinstance(value, dict):
        for key, one in value.items():
            yield from texts_in(inner_name(name, key), one)
    elif isinstance(value, list):
        for one in value:
            yield from texts_in(name, one)
    elif isinstance(value, str) or is_secret(name, value):
        yield name, str(value)


class Redactor:
    """Hides secrets. With `paths`, a path becomes as many last parts as tell it from the others."""

    def __init__(
        self,
        settings: Iterable[tuple[str, Any]],
        files: Iterable[str] = (),
        *,
        secrets: Iterable[str] = (),
        paths: bool = True,
    ) -> None:
        texts = [
            pair
            for key, value in settings
            if is_location(key) or is_option(key)
            for pair in texts_in(key, value)
        ]
        hidden = {*secrets, *(text for name, text in texts if is_secret(name, text))}
        hidden |= {form(text)[1:-1] for text in hidden for form in (repr, json.dumps)}
        self._secrets = sorted((s for s in hidden if len(s) >= _SHORTEST_SECRET), key=len)[::-1]
        self._paths = paths
        given = {_before_glob(p) for p in (*(t for _, t in texts), *files) if is_absolute(p)}
        tops = {path for path in given if path.name}
        tops = {path for path in tops if tops.isdisjoint(path.parents)}
        self._names = {path: _shortest(path, tops) for path in tops}
        # A path with spaces can be found in a text only if its start is known.
        starts = {str(one) for path in tops for one in (path, *path.parents) if one.name}
        known = "|".join(map(re.escape, sorted(starts, key=len, reverse=True)))
        self._known = re.compile(rf"{_START}((?:{known or '(?!)'})(?![\w-]|\.\w)(?:/{_PART})*)")

    def split(self, path: str) -> tuple[str, str]:
        """The short name of the known file or folder that a path is in, and the rest of it."""
        whole = PurePath(path)
        for top in (whole, *whole.parents):
            if top in self._names:
                return self._names[top], str(whole)[len(str(top)) :]
        return whole.name or "root", ""

    def path(self, path: str) -> str:
        return "".join(self.split(path))

    def text(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, HIDDEN)
        for pattern in (self._known, _PATH) if self._paths else ():
            text = pattern.sub(lambda match: self.path(match[1]), text)
        return redact(text)

    def setting(self, key: str, value: Any) -> Any:
        return self._value(key, value) if is_location(key) or is_option(key) else value

    def _value(self, name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {self.text(k): self._value(inner_name(name, k), v) for k, v in value.items()}
        if isinstance(value, list):
            return [self._value(name, one) for one in value]
        if is_secret(name, value):
            return HIDDEN
        if not isinstance(value, str):
            return value
        return self.text(self.path(value) if self._paths and is_absolute(value) else value)

    def distinct(self, texts: Iterable[str]) -> dict[str, str]:
        """`text` of each, numbered where two would become one."""
        masked = {text: self.text(text) for text in texts}
        taken = {text for text in masked if masked[text] == text}
        for text, short in masked.items():
            if short != text:
                numbered = (f"{short} ({number})" for number in itertools.count(2))
                masked[text] = next(n for n in itertools.chain([short], numbered) if n not in taken)
                taken.add(masked[text])
        return masked


def _before_glob(path: str) -> PurePath:
    parts = PurePath(os.path.normpath(path)).parts
    return PurePath(*itertools.takewhile(lambda part: not glob.has_magic(part), parts))


def _shortest(path: PurePath, others: set[PurePath]) -> str:
    """Joined by hyphens, so that it can name one file or link."""
    for count in range(1, len(path.parts) - 1):
        end = path.parts[-count:]
        if not any(other.parts[-count:] == end for other in others - {path}):
            return "-".join(end)
    return "-".join(path.parts[1:])
