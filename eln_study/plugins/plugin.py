"""A user's classes as they travel to the workers, and as they stand in keys."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eln_study.config.seeds import digest
from eln_study.plugins import importer
from eln_study.plugins.dependencies import Module
from eln_study.plugins.notebook_class import MAIN, NotebookClass
from eln_study.plugins.snapshot import syntax_hash

_CORRECTED = re.compile(rb"\.student\b|\brandom\b|\bpersistent\b")
"""In 0.2.0 a loss's own pass moved BatchNorm's statistics, only torch was seeded, and buffers that
are not persistent were lost.
"""


class Option(NamedTuple):
    """What a class declares of a keyword argument."""

    default: Any
    """`None` unless it is a number, a switch or text."""
    is_float: bool


@dataclass(frozen=True, eq=False)
class Plugin:
    """One class, with all that it is made of."""

    modules: dict[str, Module]
    """Its module, and all the user's own that this imports, by name."""
    files: dict[str, str]
    """The hash of each other file that it reads."""
    live: NotebookClass | None = None
    """The class itself, if the running program has defined it."""
    options: dict[str, Option] = field(default_factory=dict)
    """Its keyword arguments, under their settings' keys."""

    @property
    def version(self) -> str:
        code = {module.relative: syntax_hash(module.source) for module in self.modules.values()}
        return digest(code, list(self.files.values()), self.live and self.live.hash)

    @property
    def text_version(self) -> str:
        """What stands for it in the keys of 0.2.0, unless it may now train differently."""
        modules = self.modules.values()
        if self.live or any(_CORRECTED.search(module.source) for module in modules):
            return self.version
        return digest({one.relative: one.source.hex() for one in modules}, *self.files.values())


@dataclass(frozen=True, eq=False)
class Plugins:
    """Those of one training. It is false if there are none."""

    by_setting: dict[str, Plugin] = field(default_factory=dict)
    """Under the setting that names each, such as `model.head`."""
    folder: str = ""
    """The current folder of the run, which their relative paths start from."""

    def __bool__(self) -> bool:
        return bool(self.by_setting)

    @property
    def modules(self) -> dict[str, Module]:
        return {k: v for plugin in self.by_setting.values() for k, v in plugin.modules.items()}

    @property
    def files(self) -> dict[str, str]:
        return {k: v for plugin in self.by_setting.values() for k, v in plugin.files.items()}

    @property
    def options(self) -> dict[str, Option]:
        return {k: v for plugin in self.by_setting.values() for k, v in plugin.options.items()}

    @property
    def hashes(self) -> dict[str, str]:
        """Of the code, by file."""
        hashes = {m.path: hashlib.sha256(m.source).hexdigest() for m in self.modules.values()}
        return hashes | {f"{MAIN}:{live.name}": live.hash for live in self._live}

    def sources(self, *settings: str) -> dict[str, str]:
        """The modules behind these settings as text, by their relative paths."""
        plugins = [self.by_setting[key] for key in settings if key in self.by_setting]
        modules = [module for plugin in plugins for module in plugin.modules.values()]
        return {m.relative: m.source.decode("utf-8", "surrogateescape") for m in modules}

    def install(self) -> None:
        if self:
            importer.install(self.modules)
        for live in self._live:
            live.install()

    @contextmanager
    def installed(self) -> Iterator[None]:
        """For the process that has planned them, which has any live class already."""
        if self:
            importer.install(self.modules)
        try:
            yield
        finally:
            importer.detach()

    @property
    def _live(self) -> list[NotebookClass]:
        return [plugin.live for plugin in self.by_setting.values() if plugin.live]
