"""The study files that come with the package."""

from __future__ import annotations

from pathlib import Path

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
    named = (folder / f"{path}.yaml" for folder in (Path(FOLDER), shipped_folder()))
    return next((file for file in named if file.is_file()), path)
