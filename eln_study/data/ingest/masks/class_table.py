"""Class names and colour tables, checked and put in the order of their ids."""

import re
from pathlib import Path
from typing import NamedTuple

from eln_study.config.background import is_ground
from eln_study.config.settings import VOID
from eln_study.data.ingest.masks.class_file import ClassEntry, read_entries
from eln_study.data.ingest.text_tables import as_word
from eln_study.errors import InputError

_VOID_WORDS = ("void", "ignore", "ignored")
_FILE_OR_COORDINATES = re.compile(
    r"\.(?:png|jpe?g|tiff?|bmp|txt|json|xml|csv|npy|nii|h5)\b|^[-0-9.]+(?:[\s,;]+[-0-9.]+)+$",
    re.IGNORECASE,
)
_SETTINGS_OR_PROSE = re.compile(
    r"^[\[{<]$|[=\t]|:\s|:$|://"
    r"|^(?:\S+\s+){4,}\S+[.!?]$|^(?:[^\s,]+\s+){9,}|copyright",
    re.IGNORECASE,
)


class ClassTable(NamedTuple):
    names: tuple[str, ...]
    ids: dict[int, int] | None = None
    """The class of each mask value or colour, where the source states it and it is not 0, 1, ..."""
    source: str = "the data"


def read_names(path: Path) -> ClassTable:
    entries = _tidy(read_entries(path))
    for entry in entries:
        bare = entry.id is None and entry.color is None and path.suffix.lower() != ".json"
        if _FILE_OR_COORDINATES.search(entry.name) or (
            bare and _SETTINGS_OR_PROSE.search(entry.name)
        ):
            raise InputError(
                f"{entry.place}: '{entry.name[:60]}' does not look like a class name. Give a file "
                "with one name a line, or with the columns id and name.",
                "data.class_names",
            )
    if not entries:
        raise InputError(f"{path} names no classes. Give one name a line.", "data.class_names")
    if entries[0].id is None:
        # labelme's labels.txt opens with __ignore__, which has no id.
        return ClassTable(tuple(e.name for e in entries if e.name != "__ignore__"), None, str(path))
    names: list[str] = []
    ids: dict[int, int] = {}
    for entry in sorted(entries, key=lambda entry: entry.id or 0):
        assert entry.id is not None
        if entry.id in ids:
            raise InputError(f"{entry.place}: the id {entry.id} is given twice. Remove one.")
        void = as_word(entry.name) in _VOID_WORDS or entry.id < 0
        void = void or (entry.id == VOID and is_ground(entry.name))
        ids[entry.id] = VOID if void else len(names)
        names += [] if void else [entry.name]
    counted = all(value == number for value, number in ids.items())
    return ClassTable(tuple(names), None if counted else ids, str(path))


def read_colors(path: Path) -> ClassTable:
    """A class called `void` is VOID. Several colours may have one name, and so one class."""
    entries = _tidy(read_entries(path))
    names: dict[str, int] = {}
    ids: dict[int, int] = {}
    for entry in sorted(entries, key=lambda entry: entry.id or 0) or [ClassEntry(str(path), "")]:
        if entry.color is None:
            raise InputError(
                f"{entry.place}: should hold a name and a colour, as in 'name:R,G,B'. For names "
                "alone, use data.class_names.",
                "data.colors",
            )
        if entry.color in ids:
            raise InputError(f"{entry.place}: '{entry.name}' has the colour of an earlier class.")
        void = as_word(entry.name) in _VOID_WORDS or (entry.id or 0) < 0
        void = void or (entry.id == VOID and is_ground(entry.name))
        ids[entry.color] = VOID if void else names.setdefault(entry.name, len(names))
    return ClassTable(tuple(names), ids, str(path))


def _tidy(entries: list[ClassEntry]) -> list[ClassEntry]:
    for entry in entries:
        if re.search(r"[\x00-\x08\x0e-\x1f]", entry.name):
            raise InputError(f"{entry.place}: a class name holds control characters. Remove them.")
    return [e._replace(name=re.sub(r"[\xa0\r\n]+", " ", e.name)) for e in entries]
