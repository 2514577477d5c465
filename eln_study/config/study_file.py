"""Study files: what to vary, and how often."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from eln_study.config import value_types as v
from eln_study.config.overrides import Overrides, flatten, invalid
from eln_study.config.recipe import DEFAULT_RECIPE, Recipe, load_recipe
from eln_study.config.value_types import Section
from eln_study.config.yaml_file import Node, from_python, parse, read_document
from eln_study.errors import InputError
from eln_study.scores import Goal

MAX_TRIALS = 10_000
MAX_NAME = 200
DEFAULT_REPLICATES = 3
KEYS = {
    "name": "The study's name, and that of its MLflow experiment. Default: the file's.",
    "description": "The question that the study asks. It heads the report.",
    "recipe": f"A shipped recipe or a file. `--recipe` wins. Default: `{DEFAULT_RECIPE}`.",
    "set": "Settings for every arm. `--set` wins.",
    "replicates": "Of each arm, or of a search's confirmation: a number, or {min, max} to add them "
    f"until every comparison has a verdict. Default: {DEFAULT_REPLICATES}.",
    "metric": "The final score that is judged, such as dice or filter/auroc. `--metric` wins. "
    "Default: miou.",
    "goal": "`maximize` or `minimize`, for your own score. A built-in one knows its direction.",
    "margin": "The smallest gap that matters, in the metric's unit. A smaller one is `same`.",
    "correction": "For the number of comparisons: `bonferroni` (default) bounds the chance of any "
    "wrong verdict, and `fdr` the average share of wrong ones, which takes fewer trials.",
    "time_limit": "No new trial, or point of a search, once the study has trained this long in a "
    "run: seconds, 90min, 12h or 2d. `--time-limit` wins.",
    "arms": "Named variants, each a set of overrides. In a search, each may have its own `space`.",
    "space": "The values of each varied setting: a full grid, or the ranges of a search.",
    "baseline": "What the others are compared with: an arm's name, or values of `space`.",
    "also_compare": "Further comparisons, as a list of [arm, baseline].",
    "search": "Search `space` with Optuna, in place of running all of it.",
}
_SHARES = ("filter/", "confidence/", "mean/", "labels/")  # from 0 to 1, and not in percent
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def _parse_duration(value: Any) -> float:
    if isinstance(value, str) and (match := re.fullmatch(r"([0-9.]+)\s*(s|m|min|h|d)", value)):
        return v.parse_number(match[1]) * _SECONDS[match[2]]
    try:
        return v.parse_number(value)
    except ValueError:
        raise ValueError("should be seconds, or a time such as 90min, 12h or 2d") from None


Duration = Annotated[float, Field(gt=0), BeforeValidator(_parse_duration)]
Correction = Literal["bonferroni", "fdr"]
Signed = Annotated[float, BeforeValidator(v.parse_number)]


class Search(Section):
    sampler: Literal["gp", "tpe", "random"] = "gp"
    """Optuna's sampler, seeded from `seed`. `gp` is a Gaussian process."""
    trials: Annotated[v.PositiveCount, Field(le=MAX_TRIALS)] = 30
    """Points to try, for each arm. Raising it continues the search."""
    pruner: Literal["asha", "none"] | None = None
    """`asha` stops weak points after a ninth or a third of the `semi` phase."""
    replicates: Annotated[v.PositiveCount, Field(le=100)] = 1
    """Replicates of each point. Its score is their mean."""
    time_limit: Duration | None = None
    """No new point once the search has trained this long in a run: seconds, 90min, 12h or 2d."""


@dataclass(frozen=True)
class Range:
    """Both ends are included."""

    low: Node
    high: Node
    log: bool
    step: Node | None = None

    def stepped(self) -> list[float]:
        """The values from `low` to `high`, of a range that has a step."""
        assert self.step is not None
        low, high, step = (v.parse_number(end.plain()) for end in (self.low, self.high, self.step))
        digits = max(12, 6 - math.floor(math.log10(step)))  # 0.3, not 0.30000000000000004
        values = [round(low + n * step, digits) for n in range(round((high - low) / step) + 1)]
        whole = all(float(value).is_integer() for value in values)
        return list(map(int, values)) if whole else values


@dataclass(frozen=True)
class StudyFile:
    name: str
    description: str
    place: str
    recipe: Recipe
    overrides: Overrides
    replicates: int
    """Of a sequential study, the fewest."""
    arms: dict[str, Node]
    space: dict[str, list[Node] | Range]
    baseline: Node | None
    search: Search | None
    first: list[Node]
    """The points that a search tries first."""
    most_replicates: int | None
    """`None` unless the study is sequential."""
    metric: Node
    goal: Goal | None
    """As the file gives it. `None`: the score's own direction."""
    margin: float | None
    also_compare: list[tuple[Node, Node]]
    correction: Correction
    time_limit: float | None
    own_spaces: dict[str, dict[str, list[Node] | Range]]
    """Of those arms of a search that have one."""
    only: list[Node]
    """The arms that `--arm` names. Empty: all."""


def read_study(
    path: Path,
    recipe: str | None = None,
    replicates: int | str | Mapping[str, int] | None = None,
    metric: str | None = None,
    margin: float | str | None = None,
    *,
    only: Sequence[str] = (),
    time_limit: float | str | None = None,
) -> StudyFile:
    """Read a study file. The other arguments come from the command line, and win."""
    document = read_document(path)
    if document.value is None:
        raise InputError(f"{path}: the file is empty. Give it `space` or `arms`.")
    entries = document.mapping("a study file", KEYS)
    for key, node in entries.items():
        if node.value is None and key not in ("description", "set"):
            raise node.error(f"'{key}' is empty. Indent its content under it, or remove it.")
    blank = Node(None, document.place, document.folder)
    own_metric = entries["metric"].label() if "metric" in entries else "miou"
    if metric not in (None, own_metric):
        entries.pop("goal", None)  # it speaks of the file's metric
    if metric is not None and margin is None and "margin" in entries:
        _check_unit(entries["margin"], own_metric, metric)
    options = {"recipe": recipe, "replicates": replicates, "metric": metric, "margin": margin}
    entries |= {k: from_python(one, f"--{k}") for k, one in options.items() if one is not None}
    if isinstance(replicates, str):
        entries["replicates"] = parse(replicates, "--replicates", Path.cwd(), lines=False)
    loaded = load_recipe(entries.get("recipe") or from_python(DEFAULT_RECIPE, "--recipe"))
    count = entries.get("replicates") or from_python(DEFAULT_REPLICATES, document.place)
    fewest, most = _replicates(count)
    search, first = _search(entries["search"]) if "search" in entries else (None, [])
    arms = dict(entries.get("arms", blank).mapping("'arms'"))
    own_spaces = {}
    for name, node in arms.items():
        if isinstance(node.value, dict) and "space" in node.value:
            if not search:
                raise node.value["space"].error("an arm's own 'space' needs 'search'.")
            own_spaces[name] = _space(node.value["space"], loaded)
            arms[name] = replace(node, value={k: n for k, n in node.value.items() if k != "space"})
    limit = entries.get("time_limit")
    of_points = search.time_limit if search else None
    if limit and of_points:
        raise limit.error("time_limit is under 'search' too. Remove one.")
    limit = limit if time_limit is None else from_python(time_limit, "--time-limit")
    correction = entries.get("correction") or from_python("bonferroni", document.place)
    study = StudyFile(
        name=_name(entries.get("name") or from_python(path.stem, str(path)), "the study's name"),
        description=entries.get("description", blank).label().strip(),
        place=document.place,
        recipe=loaded,
        overrides=flatten(entries.get("set", blank), "'set'"),
        replicates=fewest,
        arms={_name(from_python(n, node.place), "an arm's name"): node for n, node in arms.items()},
        space=_space(entries.get("space", blank), loaded),
        baseline=entries.get("baseline"),
        search=search,
        first=first,
        most_replicates=most,
        metric=entries.get("metric") or from_python("miou", document.place),
        goal=_typed(Goal, "goal", entries["goal"]) if "goal" in entries else None,
        margin=_typed(v.Positive, "margin", entries["margin"]) if "margin" in entries else None,
        also_compare=_pairs(entries["also_compare"]) if "also_compare" in entries else [],
        correction=_typed(Correction, "correction", correction),
        time_limit=_typed(Duration, "time_limit", limit) if limit else of_points,
        own_spaces=own_spaces,
        only=[from_python(name, "--arm") for name in only],
    )
    if study.search:
        for key in () if arms else {"baseline", "also_compare"} & entries.keys():
            raise entries[key].error(f"a search without 'arms' takes no '{key}'.")
        if not (study.space or any(own_spaces.values())):
            raise entries["search"].error("a search needs a 'space'.")
    return study


def read_count(name: str, node: Node) -> int:
    return int(_typed(v.PositiveCount, name, node))


def _check_unit(margin: Node, own: str, given: object) -> None:
    """A margin of 1 mIoU, read as one of AUROC, would call every gap `same`."""
    if own.startswith(_SHARES) != str(given).startswith(_SHARES):
        raise margin.error(
            f"this margin is for {own}, and {given} has another unit. Give --margin too."
        )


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


def _replicates(node: Node) -> tuple[int, int | None]:
    if not isinstance(node.value, dict):
        return read_count("replicates", node), None
    ends = node.mapping("'replicates'", ("min", "max"))
    if len(ends) < 2:
        raise node.error("replicates needs both min and max, or one fixed number.")
    fewest, most = (_typed(v.AtLeastTwo, f"replicates.{end}", ends[end]) for end in ("min", "max"))
    if fewest > most:
        raise ends["min"].error("replicates: min should not be above max.")
    return fewest, most


def _pairs(node: Node) -> list[tuple[Node, Node]]:
    pairs = node.value if isinstance(node.value, list) else [node]
    for pair in pairs:
        if not isinstance(pair.value, list) or len(pair.value) != 2:
            raise pair.error("also_compare should be a list of pairs, such as [[oracle, none]].")
    return [(pair.value[0], pair.value[1]) for pair in pairs]


def _search(node: Node) -> tuple[Search, list[Node]]:
    entries = node.mapping("'search'", [*Search.model_fields, "first"])
    first = entries.pop("first", None)
    try:
        search = Search.model_validate({key: entry.plain() for key, entry in entries.items()})
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        raise invalid(f"search.{key}", entries[key], error) from None
    points = [] if first is None else first.value if isinstance(first.value, list) else [first]
    if first is not None and len(points) > search.trials:
        raise first.error(f"first lists {len(points)} points, but trials is {search.trials}.")
    return search, [replace(p, value={}) if p.value == "defaults" else p for p in points]


def _space(node: Node, recipe: Recipe) -> dict[str, list[Node] | Range]:
    return {key: _values(key, one, recipe) for key, one in flatten(node, "'space'").items()}


def _values(key: str, node: Node, recipe: Recipe) -> list[Node] | Range:
    if isinstance(node.value, dict):
        spec = node.mapping(f"'{key}'", ("values", "value", "recipe", "min", "max", "log", "step"))
        if spec.keys() - {"log", "step"} == {"min", "max"}:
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
    low, high = (_typed(Signed, f"{key}.{end}", spec[end]) for end in ("min", "max"))
    log = "log" in spec and _typed(v.Switch, f"{key}.log", spec["log"])
    if low >= high:
        raise spec["min"].error(f"{key}: min should be below max.")
    if log and low <= 0:
        raise spec["min"].error(f"{key}: a log range must start above 0.")
    if "step" in spec:
        steps = (high - low) / _typed(v.Positive, f"{key}.step", spec["step"])
        if log:
            raise spec["step"].error(f"{key}: a log range takes no step. List its values.")
        if steps > MAX_TRIALS:
            raise spec["step"].error(f"{key}: this step gives over {MAX_TRIALS:,} values.")
        if round(steps) < 1 or not math.isclose(steps, round(steps)):
            raise spec["step"].error(f"{key}: steps from min should end at max.")
    return Range(spec["min"], spec["max"], log, spec.get("step"))
