"""The space of a search: what each setting may be, and which points lie in it."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from eln_study.config.arms import Arm, make_arm
from eln_study.config.overrides import Overrides, flatten, is_option, layer, resolve
from eln_study.config.seeds import digest
from eln_study.config.study_file import Range, StudyFile
from eln_study.config.value_types import one_number, parse_number
from eln_study.config.yaml_file import Node, from_python
from eln_study.errors import InputError
from eln_study.plugins.plugin import Option
from eln_study.study.keys import chooses_data

_MOST_CORNERS, _MOST_LISTED = 64, 10_000
REDUCTION = 3
"""At each rung, one point in so many continues."""
Point = dict[str, Any]
"""A value for each setting of the space. Optuna stores only scalars, so a list stands as text."""


class Space:
    def __init__(
        self,
        study: StudyFile,
        name: str,
        base: Overrides,
        options: Mapping[str, Option],
        notify: Callable[[str], None],
    ) -> None:
        """`name` is the arm that is tuned, or nothing in a search without `arms`.

        `options` are those that the user's classes in that arm declare.
        """
        self.name, self._base, self._options = name, base, options
        self._fixed = flatten(study.arms[name], f"the arm '{name}'") if name else {}
        own = study.own_spaces.get(name, {})
        for key in own.keys() & self._fixed.keys():
            raise self._fixed[key].error(f"'{name}' both sets {key} and searches it. Remove one.")
        self._written = {k: v for k, v in study.space.items() if k not in self._fixed} | own
        self.specs = {key: self._checked(key, notify) for key in self._written}
        """In checked values: `values`, or `min`, `max`, `log` and any `step`."""
        declared = {key: option.default for key, option in options.items()}
        self._defaults = declared | resolve(layer(base, self._fixed)).flat()
        self.first = [self._chosen(node) for node in study.first] if self.specs else []
        self.rungs = self._rungs() if study.search and study.search.pruner == "asha" else ()
        """The steps of `semi` at which the pruner judges a point."""

    def choices(self, key: str) -> dict[Any, Node]:
        """The listed values, as Optuna stores them. To Optuna 1.0 is 1, so the later is text."""
        choices: dict[Any, Node] = {}
        for value, node in zip(self.specs[key]["values"], self._nodes(key), strict=True):
            choices[str(value) if _scalar(value) in choices else _scalar(value)] = node
        return choices

    def is_whole(self, key: str) -> bool:
        return all(isinstance(self.specs[key][end], int) for end in ("min", "max"))

    def steps(self, key: str) -> list[float]:
        """The values of a range that has a step."""
        spec = self._written[key]
        assert isinstance(spec, Range)
        return spec.stepped() if self.is_whole(key) else list(map(float, spec.stepped()))

    def arm(self, name: str, point: Point) -> Arm:
        own = {
            key: self.choices(key)[point[key]]
            if "values" in spec
            else from_python(point[key], "search")
            for key, spec in self.specs.items()
        }
        return self._arm(name, own)

    def rounded(self, point: Point) -> Point:
        """With each range that has a step at the nearest one: 0.3, not 0.30000000000000004."""
        return point | {
            key: min(self.steps(key), key=lambda step: abs(step - point[key]))
            for key, spec in self.specs.items()
            if "step" in spec
        }

    def corners(self) -> list[Arm]:
        """An arm with each listed value and each end of a range, tried before the search starts."""
        return [self._corner(key, node) for key in self.specs for node in self._nodes(key)]

    def unread(self, keys_of: Callable[[Arm], object]) -> list[str]:
        """The settings whose values all give the same phase keys, whatever the others are."""
        varied = [key for key in self.specs if len(self._nodes(key)) > 1]
        return [key for key in varied if not self._is_read(key, keys_of)]

    def fitted(self, values: Mapping[str, Any]) -> Point | None:
        """The point that these values and the defaults make, if it lies in the space."""
        fixed = {key: _scalar(self._defaults.get(key)) for key in values.keys() - self.specs.keys()}
        point = self._completed(values)
        inside = not self._outside(point) and fixed.items() <= values.items()
        return point if inside else None

    def lattice(self) -> Iterator[Point]:
        """All combinations of listed values, steps and whole numbers. Other ranges are at `min`."""

        def axis(key: str) -> list[Any]:
            spec = self.specs[key]
            if "values" in spec:
                return list(self.choices(key))
            if "step" in spec:
                return self.steps(key)
            steps = range(min(1000, spec["max"] - spec["min"]) + 1) if self.is_whole(key) else [0]
            return [spec["min"] + step for step in steps]

        keys = sorted(self.specs)
        combinations = itertools.islice(itertools.product(*map(axis, keys)), _MOST_LISTED)
        return (dict(zip(keys, one, strict=True)) for one in combinations)

    def _arm(self, name: str, own: Overrides) -> Arm:
        return replace(make_arm(name, self._base, layer(self._fixed, own)), group=self.name)

    def _rungs(self) -> tuple[int, ...]:
        """After a ninth and a third of the shortest `semi`."""
        steps = min((arm.settings.steps.semi for arm in self.corners()), default=0)
        first = math.ceil(steps / REDUCTION**2)
        return tuple(rung for rung in (first, first * REDUCTION) if rung < steps)

    def _corner(self, key: str, node: Node) -> Arm:
        """The value beside the defaults or, if it clashes with those, beside other values."""
        errors = []
        for beside in self._besides(key):
            try:
                return self._arm(key, beside | {key: node})
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _besides(self, key: str) -> Iterator[Overrides]:
        """Values for the other settings: none, then one at a time, then all together."""
        others = {other: self._nodes(other) for other in self._written if other != key}
        yield {}
        yield from ({other: node} for other, nodes in others.items() for node in nodes)
        for nodes in itertools.islice(itertools.product(*others.values()), _MOST_CORNERS):
            yield dict(zip(others, nodes, strict=True))

    def _is_read(self, key: str, keys_of: Callable[[Arm], object]) -> bool:
        """It may count only beside another value, as `threshold` does beside its filter."""
        for beside in self._besides(key):
            found = set()
            for node in self._nodes(key):
                with suppress(InputError):  # values that clash are no point of the search
                    found.add(keys_of(self._arm(key, beside | {key: node})))
                if len(found) > 1:
                    return True
        return False

    def _nodes(self, key: str) -> list[Node]:
        spec = self._written[key]
        return [spec.low, spec.high] if isinstance(spec, Range) else spec

    def _checked(self, key: str, notify: Callable[[str], None]) -> dict[str, Any]:
        spec, nodes = self._written[key], self._nodes(key)
        if key == "seed" or chooses_data(key):
            raise nodes[0].error(f"a search over {key} would pick luck or data. Use a grid.")
        values = [self._corner(key, node).params[key] for node in nodes]
        if len(set(map(digest, values))) < len(values):
            raise nodes[0].error(f"{key} lists a value twice.")
        if not isinstance(spec, Range):
            return {"values": values}
        low, high = map(one_number, values)
        if not (isinstance(low, int | float) and isinstance(high, int | float)):
            raise spec.low.error(f"{key} is not one number, so it needs a list of values.")
        steps = spec.stepped() if spec.step else [low, high]
        whole = isinstance(low, int) and isinstance(high, int)
        if whole and is_option(key):
            declared = self._options.get(key)
            if isinstance(steps[1], float) or (declared and declared.is_float):
                low, high = float(low), float(high)
            else:
                notify(f"{key} takes whole numbers only. For any number, write 1.0.")
        elif whole and spec.step and isinstance(steps[1], float):
            raise spec.step.error(f"{key} takes whole numbers, so its step should be one.")
        checked = {"min": low, "max": high, "log": spec.log}
        if spec.step is None:
            return checked
        step = parse_number(spec.step.plain())
        return checked | {"step": int(step) if isinstance(steps[1], int) else step}

    def _chosen(self, node: Node) -> Point:
        own = flatten(node, "a point of 'first'")
        for key in own.keys() - self.specs.keys():
            raise own[key].error(
                f"{key} is not under 'space'. Add it there, or put it under 'set'."
            )
        point = self._completed(self._arm("", own).params)
        for key in self._outside(point):
            whose = "" if key in own else "the default "
            raise node.error(f"{whose}{key}={point[key]} lies outside 'space'. Widen that.")
        return point

    def _completed(self, values: Mapping[str, Any]) -> Point:
        return {
            key: self._stored(key, values.get(key, self._defaults.get(key))) for key in self.specs
        }

    def _stored(self, key: str, value: Any) -> Any:
        """A setting's value as it stands in a point."""
        if "values" not in self.specs[key]:
            return _scalar(one_number(value))
        exact = dict(zip(map(digest, self.specs[key]["values"]), self.choices(key), strict=True))
        return exact.get(digest(value), _scalar(value))

    def _outside(self, point: Point) -> list[str]:
        return [key for key, value in point.items() if not self._holds(key, value)]

    def _holds(self, key: str, value: Any) -> bool:
        spec = self.specs[key]
        if "values" in spec:
            return value in self.choices(key)
        if "step" in spec:
            return value in self.steps(key)
        kinds = int if self.is_whole(key) else int | float
        return isinstance(value, kinds) and bool(spec["min"] <= value <= spec["max"])


def _scalar(value: Any) -> Any:
    return str(value) if isinstance(value, list | dict) else value
