"""Recipes, which hold all that one training needs, and the study files that are shipped."""

from dataclasses import dataclass, replace
from pathlib import Path

from eln_study.config.overrides import Overrides, flatten, layer
from eln_study.config.yaml_file import Node, read_document
from eln_study.errors import InputError, suggest

RECIPE_FOLDER = Path(__file__).parent / "recipes"
DEFAULT_RECIPE = "demo"


@dataclass(frozen=True)
class Recipe:
    name: str
    overrides: Overrides
    lists: dict[str, Node]
    """Values that studies ask for with `{recipe: NAME}`."""


def load_recipe(reference: Node, _chain: tuple[Path, ...] = ()) -> Recipe:
    """Load the shipped recipe or the file that `reference` names, with all that it extends."""
    name = reference.label()
    shipped = dict(sorted((path.stem, path) for path in RECIPE_FOLDER.glob("*.yaml")))
    path = shipped.get(name) or reference.folder / Path(name).expanduser()
    if not path.is_file():
        hint = suggest(name, shipped) or f" Shipped: {', '.join(shipped)}."
        raise reference.error(f"'{name}' is neither a shipped recipe nor a file.{hint}")
    if path.resolve() in _chain:
        raise reference.error(f"the recipe '{name}' extends itself.")
    document = read_document(path)
    entries = document.mapping("a recipe")
    extends = entries.pop("extends", None)
    parent = load_recipe(extends, (*_chain, path.resolve())) if extends else Recipe("", {}, {})
    lists = entries.pop("lists").mapping("'lists'") if "lists" in entries else {}
    own = flatten(replace(document, value=entries), "a recipe")
    return Recipe(path.stem, layer(parent.overrides, own), parent.lists | lists)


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
