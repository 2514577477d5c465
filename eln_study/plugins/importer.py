"""Imports users' modules from sources in memory, so that the code that runs is the code hashed."""

import importlib.util
import sys
from collections.abc import Iterable, Mapping
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec

from eln_study.plugins.dependencies import Module

_imported: set[str] = set()
"""The users' modules that this process has been given so far."""


class _Importer(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    def __init__(self, modules: Mapping[str, Module]) -> None:
        self.modules = dict(modules)

    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        if fullname in self.modules:
            return importlib.util.spec_from_loader(fullname, self)
        if any(name.startswith(f"{fullname}.") for name in self.modules):
            return ModuleSpec(fullname, None, is_package=True)  # a folder without __init__.py
        return None

    def get_filename(self, fullname: str) -> str:
        return self.modules[fullname].path

    def get_data(self, path: str) -> bytes:
        return {module.path: module.source for module in self.modules.values()}[path]


def install(modules: Mapping[str, Module]) -> None:
    """Make the next import run these sources afresh: a module may read a file as it loads."""
    detach()
    for name in {*_imported, *modules}:
        sys.modules.pop(name, None)
    _imported.clear()
    _imported.update(modules)
    sys.meta_path.insert(0, _Importer(modules))


def forget_later(names: Iterable[str]) -> None:
    """Have the next `install` drop these modules too."""
    _imported.update(names)


def detach() -> None:
    """Else a notebook that reloads one of the modules would get its old source."""
    sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, _Importer)]
