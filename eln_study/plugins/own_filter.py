"""A user's `module:Class` filter: found, tried once, hashed, and carried to the workers."""

from __future__ import annotations

import hashlib
import importlib.util
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from pathlib import Path

from eln_study.config.seeds import digest
from eln_study.config.settings import Settings
from eln_study.errors import InputError
from eln_study.plugins import own_files
from eln_study.plugins.blame import blame
from eln_study.plugins.inputs import Pinned
from eln_study.plugins.live_class import MAIN, LiveClass
from eln_study.plugins.own_files import Module


@dataclass(frozen=True, eq=False)
class OwnFilter(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """Also the importer of its modules, so that workers run exactly the code that was hashed."""

    modules: dict[str, Module]
    """The filter's module, and all the user's own that it imports, by name."""
    files: dict[str, str] = field(default_factory=dict)
    """The hash of each other file that it reads."""
    folder: str = ""
    """The current folder of the run, which its relative paths start from."""
    learns: bool = False
    scheduled: bool = False
    live: LiveClass | None = None
    """The class itself, if the running program has defined it."""

    @property
    def version(self) -> str:
        sources = {module.relative: module.source.hex() for module in self.modules.values()}
        return digest(sources, *self.files.values(), *self._live_hash.values())

    @property
    def hashes(self) -> dict[str, str]:
        hashes = {m.path: hashlib.sha256(m.source).hexdigest() for m in self.modules.values()}
        return hashes | self._live_hash

    @property
    def _live_hash(self) -> dict[str, str]:
        return {f"{MAIN}:{self.live.name}": self.live.hash} if self.live else {}

    def install(self) -> None:
        """Make the next import run these sources afresh: a module may read a file as it loads."""
        _imported.update(self.modules)
        _forget()
        _imported.update(self.modules)
        sys.meta_path.insert(0, self)
        if self.live:
            self.live.install()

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


_imported: set[str] = set()
"""The modules of the filter that was installed last."""


def _forget() -> None:
    _detach()
    while _imported:
        sys.modules.pop(_imported.pop(), None)


def _detach() -> None:
    sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, OwnFilter)]


def load_own_filter(
    settings: Settings, classes: int, folders: Sequence[Path], pinned: Pinned
) -> OwnFilter:
    """Look in `folders` and then on Python's path, and try the filter on a random batch."""
    name, _, class_name = settings.filter.partition(":")
    import eln_study.training.filters  # noqa: F401 (so that what torch opens is not put down to it)

    live = LiveClass.of(class_name) if name == MAIN else None
    own, names = ("", live.imports) if live else (name, (name,))
    _forget()
    modules: dict[str, Module] = {}
    try:
        modules = own_files.collect(names, folders, pinned, own)
        if not live:  # which is tried as it is, and leaves the program its modules
            if name not in modules:
                looked = ", ".join(dict.fromkeys(map(str, folders)))
                raise InputError(
                    f"the module '{name}' is not in {looked} or on Python's path.", "filter"
                )
            OwnFilter(modules).install()
        with own_files.watching(folders) as seen:
            traits = _try_out(settings, classes)
            # Only now are imports known that are made by name, or after a change to sys.path.
            late = seen.imported()
            modules = own_files.collect([*names, *late], folders, pinned, own) | modules
        paths = own_files.named_by(settings.filter_options, folders) + seen.read()
        files = {path: pinned.hash(path) for path in paths}
    except InputError:
        raise
    except Exception as error:  # the user's code can raise anything
        cause = blame(error, [module.path for module in modules.values()])
        raise InputError(f"the filter {settings.filter} does not work: {cause}", "filter") from None
    finally:
        _detach()  # else a notebook that reloads one of these modules would get its old source
    _imported.update(late if live else modules)
    return OwnFilter(modules, files, str(Path.cwd()), *traits, live)


def _try_out(settings: Settings, classes: int) -> tuple[bool, bool]:
    """Whether the filter learns, and whether it is scheduled."""
    import torch

    from eln_study.training.filters import Prediction, build_filter, select

    chooser = build_filter(settings, classes).to(memory_format=torch.channels_last)
    size = [min(side, 64) for side in settings.data.crop]
    prediction = Prediction(torch.randn(2, 3, *size), torch.randn(2, classes, *size))
    select(chooser, prediction)
    if chooser.learns():
        chooser.train().loss(prediction, torch.randint(classes, (2, *size))).backward()
    return bool(chooser.learns()), bool(chooser.scheduled)
