"""The study files that come with the package."""

from __future__ import annotations

from pathlib import Path

from eln_study.errors import InputError, suggest

FOLDER = "search_spaces"


def shipped_folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / FOLDER if (package / FOLDER).is_dir() else package.parent / FOLDER


def find_study(given: str | Path) -> Path:
    """A bare name that is no file means the study in ./search_spaces, or else the shipped one."""
    path = Path(given)
    if path.is_file() or path.suffix or path.name != str(path):
        return path
    known = {
        file.stem: file
        for folder in (shipped_folder(), Path(FOLDER))
        for file in sorted(folder.glob("*.yaml"))
        if file.is_file()
    }
    if path.name in known:
        return known[path.name]
    if path.exists():
        return path
    hint = suggest(path.name, known) or f" Known: {', '.join(known)}."
    raise InputError(f"'{path}' is neither a file nor a study's name.{hint}")
