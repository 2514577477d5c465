"""Study files: what to vary, and how often."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationError

from eln_study.config import values as v
from eln_study.config.document import Node, from_python, read_document
from eln_study.config.overrides import Overrides, flatten, invalid
from eln_study.config.recipe import DEFAULT_RECIPE, Recipe, load_recipe
from eln_study.config.values import Section
from eln_study.errors import InputError

MAX_TRIALS = 10_000
MAX_NAME = 200
DEFAULT_REPLICATES = 3
KEYS = {
    "name": "The study's name, and that of its MLflow experiment. Default: the file's.",
    "description": "The question that the study asks. It heads the report.",
    "recipe": f"A shipped recipe or a file. `--recipe` wins. Default: `{DEFAULT_RECIPE}`.",
    "set": "Settings for every arm. `--set` wins.",
    "replicates": f"Of each arm, or of a search's confirmation. Default: {DEFAULT_REPLICATES}.",
    "arms": "Named variants, each a set of overrides.",
    "space": "The values of each varied setting: a full grid, or the ranges of a search.",
    "baseline": "What the others are compared with: an arm's name, or values of `space`.",
    "search": "Search `space` with Optuna, in place of running all of it.",
}


class Search(Section):
    sampler: Literal["tpe", "random"] = "tpe"
    """Optuna's sampler, seeded from `seed`."""
    trials: Annotated[v.PositiveCount, Field(le=MAX_TRIALS)] = 30
    """Points to try. Raising it continues the search."""
    pruner: Literal["asha", "none"] | None = None
    """`asha` stops weak points early, within the `semi` phase only."""


@dataclass(frozen=True)
class Range:
    """Both ends are included."""

    low: Node
    high: Node
    log: bool


@dataclass(frozen=True)
class StudyFile:
    name: str
    description: str
    place: str
    recipe: Recipe
    overrides: Overrides
    replicates: int
    arms: dict[str, Node]
    space: dict[str, list[Node] | Range]
    baseline: Node | None
    search: Search | None


def read_study(path: Path, recipe: str | None = None, replicates: int | None = None) -> StudyFile:
    """Read a study file. `recipe` and `replicates` come from the command line, and win."""
    document = read_document(path)
    if document.value is None:
        raise InputError(f"{path}: the file is empty. Give it `space` or `arms`.")
    entries = document.mapping("a study file", KEYS)
    for key, node in entries.items():
        if node.value is None and key not in ("description", "set"):
            raise node.error(f"'{key}' is empty. Indent its content under it, or remove it.")
    blank = Node(None, document.place, document.folder)
    if recipe is not None:
        entries["recipe"] = from_python(recipe, "--recipe")
    if replicates is not None:
        entries["replicates"] = from_python(replicates, "--replicates")
    loaded = load_recipe(entries.get("recipe") or from_python(DEFAULT_RECIPE, "--recipe"))
    count = entries.get("replicates") or from_python(DEFAULT_REPLICATES, document.place)
    arms = entries.get("arms", blank).mapping("'arms'")
    space = flatten(entries.get("space", blank), "'space'")
    study = StudyFile(
        name=_name(entries.get("name") or from_python(path.stem, str(path)), "the study's name"),
        description=entries.get("description", blank).label().strip(),
        place=document.place,
        recipe=loaded,
        overrides=flatten(entries.get("set", blank), "'set'"),
        replicates=_typed(v.PositiveCount, "replicates", count),
        arms={_name(from_python(n, node.place), "an arm's name"): node for n, node in arms.items()},
        space={key: _values(key, node, loaded) for key, node in space.items()},
        baseline=entries.get("baseline"),
        search=_search(entries["search"]) if "search" in entries else None,
    )
    if study.search:
        for key in {"arms", "baseline"} & entries.keys():
            raise entries[key].error(f"a search takes no '{key}'. Put fixed settings under 'set'.")
        if not study.space:
            raise entries["search"].error("a search needs a 'space'.")
    return study


def _typed(kind: Any, name: str, node: Node) -> Any:
    try:
        return TypeAdapter(kind).validate_python(node.plain())
    except ValidationError as error:
        raise invalid(name, node, error) from None


def _name(node: Node, what: str) -> str:
    text = node.text
    if not text.strip() or len(text) > MAX_NAME or not text.replace("\xa0", " ").isprintable():
        raise node.error(f"{what} should be 1 to {MAX_NAME} printable characters on one line.")
    return text


def _search(node: Node) -> Search:
    entries = node.mapping("'search'", Search.model_fields)
    try:
        return Search.model_validate(node.plain())
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        raise invalid(f"search.{key}", entries[key], error) from None


def _values(key: str, node: Node, recipe: Recipe) -> list[Node] | Range:
    if isinstance(node.value, dict):
        spec = node.mapping(f"'{key}'", ("values", "value", "recipe", "min", "max", "log"))
        if spec.keys() - {"log"} == {"min", "max"}:
            return _range(key, spec)
        if spec.keys() == {"value"}:
            return [spec["value"]]
        if spec.keys() == {"values"}:
            node = spec["values"]
        elif spec.keys() == {"recipe"}:
            name = spec["recipe"].label()
            if name not in recipe.lists:
                raise node.error(f"the recipe '{recipe.name}' has no '{name}' under 'lists'.")
            node = recipe.lists[name]
        else:
            raise node.error(f"{key} needs either 'values', or 'min' and 'max', or 'recipe'.")
    if not isinstance(node.value, list) or not node.value:
        raise node.error(
            f"{key} needs a list of values in [brackets]. A fixed one goes under 'set'."
        )
    return list(node.value)


def _range(key: str, spec: dict[str, Node]) -> Range:
    low, high = (_typed(v.NonNegative, f"{key}.{end}", spec[end]) for end in ("min", "max"))
    log = "log" in spec and _typed(v.Switch, f"{key}.log", spec["log"])
    if low >= high:
        raise spec["min"].error(f"{key}: min should be below max.")
    if log and low == 0:
        raise spec["min"].error(f"{key}: a log range must start above 0.")
    return Range(spec["min"], spec["max"], log)
