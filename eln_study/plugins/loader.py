"""The one loader for a user's `module:Class`: it is found, tried and hashed, whatever its kind."""

import functools
import inspect
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from eln_study.config.methods import METHODS, NETWORK_FILTERS, MethodTraits, Traits
from eln_study.config.overrides import Overrides
from eln_study.config.seeds import digest
from eln_study.config.settings import Settings
from eln_study.config.value_types import import_class, is_reference
from eln_study.errors import InputError
from eln_study.plugins import dependencies, importer
from eln_study.plugins.dependencies import Module, user_traceback
from eln_study.plugins.notebook_class import MAIN, NotebookClass
from eln_study.plugins.plugin import Option, Plugin, Plugins
from eln_study.plugins.snapshot import FileSnapshot


class Slot(NamedTuple):
    """A setting that can name a user's class."""

    kind: str
    setting: str
    reference: str
    options_setting: str
    options: dict[str, Any]


def load_plugins(
    settings: Settings,
    overrides: Overrides,
    classes: int,
    pinned: FileSnapshot,
    debugging: bool = False,
) -> tuple[Plugins, Traits, list[str]]:
    """The user's classes that the settings name, the whole training's traits, and notices."""
    plugins, notices = Plugins(folder=str(Path.cwd())), list[str]()
    learns = settings.filter in NETWORK_FILTERS
    method = METHODS.get(settings.method, MethodTraits())
    traits = Traits(method, filter_learns=learns, loads_eln_weights=learns)
    for slot in _slots(settings):
        folders = _folders(slot, overrides)
        # An encoder and a filter are tried alone. The others are built on the classes before them.
        others = Plugins() if slot.kind in ("encoder", "filter") else plugins
        name = digest(slot, classes, list(map(str, folders)), _tried_with(slot, settings, others))
        load = functools.partial(_load, slot, settings, classes, folders, others, pinned, debugging)
        plugin, shown, said = pinned.once(name, load)
        _check_names(slot, plugin, plugins)
        plugins = replace(plugins, by_setting=plugins.by_setting | {slot.setting: plugin})
        traits, notices = replace(traits, **shown), notices + said
    if settings.supervised:
        traits = replace(traits, method=MethodTraits())
    return plugins, traits, notices


def names_own_class(settings: Settings) -> bool:
    return any(_slots(settings))


def _slots(settings: Settings) -> Iterator[Slot]:
    model, eln = settings.model, settings.eln
    named = [
        ("encoder", "model.backbone", model.backbone, model.backbone_options),
        ("encoder", "eln.backbone", eln.backbone, eln.backbone_options),
        ("head", "model.head", model.head, model.head_options),
        ("filter", "filter", settings.filter, settings.filter_options),
    ]
    for kind, setting, reference, options in named:
        if is_reference(reference):
            yield Slot(kind, setting, reference, f"{setting}_options", options)
    if settings.supervised:
        return
    for name, term in settings.loss.active_terms.items():
        key = f"loss.terms.{name}"
        yield Slot("loss", f"{key}.class", term.reference, f"{key}.options", term.options)
    if is_reference(settings.method):
        yield Slot("method", "method", settings.method, "method_options", settings.method_options)


def _folders(slot: Slot, overrides: Overrides) -> list[Path]:
    """Where the module and the files that its options name are looked for."""
    options = [node for key, node in overrides.items() if key.startswith(slot.options_setting)]
    return [overrides[slot.setting].folder, Path.cwd(), *(node.folder for node in options)]


def _tried_with(slot: Slot, settings: Settings, others: Plugins) -> list[Any]:
    """What else can change the outcome of trying a class."""
    if slot.kind in ("encoder", "filter"):
        return []
    versions = {setting: plugin.version for setting, plugin in others.by_setting.items()}
    if slot.kind == "method":
        return [versions, settings.flat()]
    return [versions, settings.model.flat(), settings.cache.enabled]


def _check_names(slot: Slot, plugin: Plugin, others: Plugins) -> None:
    known = others.modules
    for name, module in plugin.modules.items():
        if name in known and known[name].source != module.source:
            raise InputError(
                f"{module.path} and {known[name].path} are both the module '{name}'. Rename one.",
                slot.setting,
            )


def _load(
    slot: Slot,
    settings: Settings,
    classes: int,
    folders: Sequence[Path],
    others: Plugins,
    pinned: FileSnapshot,
    debugging: bool,
) -> tuple[Plugin, dict[str, Any], list[str]]:
    """Look in `folders` and then on Python's path, and try the class on a random batch."""
    # Before the watch begins, so that what torch opens is not put down to the user's class.
    from eln_study.plugins.smoke_test import silent_smoke_test, smoke_test

    name, _, class_name = slot.reference.partition(":")
    live = NotebookClass.of(class_name, slot.setting) if name == MAIN else None
    own, names = ("", live.imports) if live else (name, (name,))
    # A live class is tried as it is, and leaves the program its modules.
    sources = {k: v for p in others.by_setting.values() if not p.live for k, v in p.modules.items()}
    modules: dict[str, Module] = {}
    try:
        importer.install({})
        modules = dependencies.collect(names, folders, pinned, own)
        if not live and name not in modules:
            looked = ", ".join(dict.fromkeys(map(str, folders)))
            message = f"the module '{name}' is not in {looked} or on Python's path."
            raise InputError(message, slot.setting)
        importer.install(sources if live else sources | modules)
        with dependencies.watching(folders) as seen:
            test = silent_smoke_test if debugging else smoke_test
            shown, notices = test(slot.kind, slot.setting, settings, classes)
            options = _declared_options(slot)
            # Only now are imports known that are made by name, or after a change to sys.path.
            late = seen.imported()
            modules = dependencies.collect([*names, *late], folders, pinned, own) | modules
        paths = dependencies.named_by(slot.options, folders) + seen.read()
        files = {path: pinned.hash(path) for path in paths}
    except InputError:
        raise
    except Exception as error:  # the user's code can raise anything
        cause = user_traceback(error, [module.path for module in modules.values()])
        message = f"the {slot.kind} {slot.reference} does not work: {cause}"
        raise InputError(message, slot.setting) from None
    finally:
        importer.detach()
    importer.forget_later(late if live else modules)
    return Plugin(modules, files, live, options), shown, notices


def _declared_options(slot: Slot) -> dict[str, Option]:
    options = {}
    parameters = inspect.signature(import_class(slot.reference, object).__init__).parameters
    for name, parameter in parameters.items():
        default = parameter.default if type(parameter.default) in (int, float, bool, str) else None
        # As text, which is what `from __future__ import annotations` leaves of them.
        types = {*re.findall(r"\w+", str(parameter.annotation))} & {"int", "float"}
        is_float = types == {"float"} if types else isinstance(default, float)
        options[f"{slot.options_setting}.{name}"] = Option(default, is_float)
    return options
