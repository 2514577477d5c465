"""A user's `module:Class` filter: found, tried once, hashed, and carried to the workers."""

from __future__ import annotations

import ast
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from pathlib import Path

from eln_study.config.seeds import digest
from eln_study.config.settings import Settings
from eln_study.errors import InputError


@dataclass(frozen=True, eq=False)
class OwnFilter(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """Also the importer of its sources, so that workers run exactly the code that was hashed."""

    sources: dict[str, bytes]
    """The module, and the modules beside it that it imports, by relative path."""
    root: Path
    learns: bool = False

    @property
    def version(self) -> str:
        return digest({name: source.hex() for name, source in self.sources.items()})

    def install(self) -> None:
        first = sys.meta_path[0]
        if not (isinstance(first, OwnFilter) and first.sources == self.sources):
            sys.meta_path[:] = [self, *(f for f in sys.meta_path if not isinstance(f, OwnFilter))]
            for name in self.sources:
                sys.modules.pop(_module_name(name), None)

    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        if fullname in map(_module_name, self.sources):
            return importlib.util.spec_from_loader(fullname, self)
        if any(_module_name(name).startswith(f"{fullname}.") for name in self.sources):
            return ModuleSpec(fullname, None, is_package=True)  # a folder without __init__.py
        return None

    def get_filename(self, fullname: str) -> str:
        return next(
            str(self.root / name) for name in self.sources if _module_name(name) == fullname
        )

    def get_data(self, path: str) -> bytes:
        return self.sources[os.path.relpath(path, self.root)]


def load_own_filter(settings: Settings, classes: int, folders: Sequence[Path]) -> OwnFilter:
    """Look in `folders` and then on Python's path, and try the filter on a random batch."""
    module = settings.filter.partition(":")[0]
    places = [*folders, *(Path(entry).absolute() for entry in sys.path)]
    root = next((place for place in places if _file(place, module)), None)
    if root is None:
        looked = ", ".join(dict.fromkeys(map(str, folders)))
        raise InputError(f"the module '{module}' is not in {looked} or on Python's path.", "filter")
    try:
        own = OwnFilter(_collect(root, module), root)
        own.install()
        return replace(own, learns=_try_out(settings, classes))
    except Exception as error:  # the user's code can raise anything
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"the filter {settings.filter} does not work: {cause}", "filter") from None


def _try_out(settings: Settings, classes: int) -> bool:
    import torch

    from eln_study.training.filters import Prediction, build_filter, select

    chooser = build_filter(settings, classes).to(memory_format=torch.channels_last)
    size = [min(side, 64) for side in settings.data.crop]
    prediction = Prediction(torch.randn(2, 3, *size), torch.randn(2, classes, *size))
    select(chooser, prediction)
    if chooser.learns():
        chooser.train().loss(prediction, torch.randint(classes, (2, *size))).backward()
    return bool(chooser.learns())


def _module_name(relative: str) -> str:
    return relative.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _file(root: Path, module: str) -> Path | None:
    base = root.joinpath(*module.split("."))
    return next((p for p in (base / "__init__.py", base.with_suffix(".py")) if p.is_file()), None)


def _collect(root: Path, module: str) -> dict[str, bytes]:
    installed = root.name in ("site-packages", "dist-packages")
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        top, parent = name.partition(".")[0], name.rpartition(".")[0]
        if top == "eln_study" or (installed and top != module.partition(".")[0]):
            continue
        waiting += [parent] if parent else []
        path = _file(root, name)
        if path and (relative := path.relative_to(root).as_posix()) not in sources:
            sources[relative] = path.read_bytes()
            package = name if path.name == "__init__.py" else parent
            waiting += _imports(ast.parse(sources[relative], str(path)), package)
    return sources


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)
