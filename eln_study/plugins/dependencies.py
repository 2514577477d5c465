"""Finds what a user's class is made of: their modules, wherever they are, and files it reads."""

import ast
import functools
import importlib.util
import os
import sys
import sysconfig
import threading
import traceback
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath
from types import FrameType
from typing import Any, NamedTuple
from unittest import mock

import safetensors

from eln_study.paths import PACKAGE
from eln_study.plugins.snapshot import FileSnapshot

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/")
_LIBRARIES = ("site-packages", "dist-packages")
_SAFE_OPEN = safetensors.safe_open


class Module(NamedTuple):
    path: str
    relative: str
    """Its path below the folder that it is imported from."""
    source: bytes


def collect(
    names: Sequence[str], folders: Sequence[Path], pinned: FileSnapshot, own: str = ""
) -> dict[str, Module]:
    """These modules and all that they import, apart from installed libraries.

    The package of the module `own` counts even if it is installed.
    """
    own_top = own.partition(".")[0]
    places = [*folders, *(Path(entry).absolute() for entry in sys.path)]
    home = _root(own, places) if own else None
    places = [home, *places] if home else places
    modules: dict[str, Module] = {}
    waiting, seen = list(names), set[str]()
    while waiting:
        name = waiting.pop()
        top, parent = name.partition(".")[0], name.rpartition(".")[0]
        if name in seen or top in (PACKAGE.name, "__main__"):
            continue
        seen.add(name)
        waiting += [parent] if parent else []
        root = _root(name, places[:1] if top in sys.stdlib_module_names else places)
        path = _file(root, name) if root else None
        if root and path and (top == own_top or not _installed(path)):
            module = Module(str(path), path.relative_to(root).as_posix(), pinned.read(path))
            modules[name] = module
            package = name if path.name == "__init__.py" else parent
            waiting += _imports(ast.parse(module.source, module.path), package)
    return modules


def modules_in(folder: Path) -> dict[str, Module]:
    """Every module below a folder, by the name that it is imported under from there.

    An MLflow model keeps a copy of this package there too, which is left out.
    """
    modules = {}
    for path in sorted(folder.absolute().rglob("*.py")):
        relative = path.relative_to(folder.absolute())
        name = ".".join(relative.with_suffix("").parts).removesuffix(".__init__")
        if relative.parts[0] != PACKAGE.name:
            modules[name] = Module(str(path), relative.as_posix(), path.read_bytes())
    return modules


def named_by(option: Any, folders: Sequence[Path]) -> list[str]:
    """The files that any text in the options names, with those in a folder named as a path."""
    if isinstance(option, dict):
        option = [option[key] for key in sorted(option)]
    if isinstance(option, list):
        return [path for item in option for path in named_by(item, folders)]
    found: list[str] = []
    for folder in dict.fromkeys(folders) if isinstance(option, str) else ():
        path = os.path.abspath(os.path.join(folder, os.path.expanduser(option)))
        if os.path.isfile(path):
            found.append(path)
        elif "/" in option and option.strip("./~") and os.path.isdir(path):
            found += sorted(str(file) for file in Path(path).rglob("*") if file.is_file())
    return found


class Seen:
    """What was imported and opened by one thread."""

    def __init__(self) -> None:
        self.thread, self._before = threading.get_ident(), set(sys.modules)
        self.scripts = {
            frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())
        }
        """Those that were running already, such as the command itself."""
        self.opened: set[str] = set()
        self.written: set[str] = set()
        self._handed: dict[str, int] = {}

    def hand(self, *values: object) -> None:
        """Files among these are given to a library, whose native code no audit hook sees."""
        for value in values:
            if isinstance(value, str | PurePath) and os.path.isfile(value):
                self._handed.setdefault(os.path.abspath(value), os.stat(value).st_ctime_ns)

    def imported(self) -> list[str]:
        return [name for name in self._new() if _path_of(name).endswith(".py")]

    def read(self) -> list[str]:
        handed = {path: time for path, time in self._handed.items() if os.path.isfile(path)}
        unchanged = {path for path, time in handed.items() if os.stat(path).st_ctime_ns == time}
        paths = (self.opened | unchanged) - self.written | {_path_of(name) for name in self._new()}
        return sorted(
            path
            for path in paths
            if os.path.isfile(path)
            and not path.endswith((".py", ".pyc"))
            and not path.startswith((*_SYSTEM, os.path.expanduser("~/.cache/")))
            and ".egg-info" not in path
            and _is_users(path)
        )

    def _new(self) -> list[str]:
        new = sorted(set(sys.modules) - self._before)
        return [name for name in new if _is_users(_path_of(name))]


_watching: list[Seen] = []


@contextmanager
def watching(folders: Sequence[Path]) -> Iterator[Seen]:
    """Record imports and opened files, with `folders` on Python's path meanwhile."""
    _listen()
    path, writes = list(sys.path), sys.dont_write_bytecode
    sys.path += map(str, folders)
    sys.dont_write_bytecode = True  # a stale .pyc would hide an edit made within a second
    seen = Seen()
    _watching.append(seen)
    try:
        with _calls_to_libraries(seen):
            yield seen
    finally:
        _watching.remove(seen)
        sys.path[:], sys.dont_write_bytecode = path, writes


@contextmanager
def _calls_to_libraries(seen: Seen) -> Iterator[None]:
    """Show it the arguments of each call from the user's code to a library."""

    def trace(frame: FrameType, *_: object) -> None:
        caller, code = frame.f_back, frame.f_code
        out = caller and _is_call_out(caller.f_code.co_filename, code.co_filename)
        if out and code.co_name != "__setattr__":  # a module only keeps what it is assigned
            for value in frame.f_locals.values():  # some are *args and **kwargs
                parts = value.values() if type(value) is dict else value
                seen.hand(*parts if type(value) in (dict, list, tuple) else [value])

    with ExitStack() as stack:
        for module in list(sys.modules.values()):
            if getattr(module, "__dict__", {}).get("safe_open") is _SAFE_OPEN:
                stack.enter_context(mock.patch.object(module, "safe_open", _safe_open))
        stack.callback(sys.settrace, sys.gettrace())
        sys.settrace(trace)
        yield


def _safe_open(*given: Any, **named: Any) -> Any:
    """Stands in for that of safetensors, which has no Python code to trace."""
    for seen in _watching:
        seen.hand(*given, *named.values())
    return _SAFE_OPEN(*given, **named)


@functools.cache
def _is_call_out(caller: str, called: str) -> bool:
    in_library = any(part in _LIBRARIES for part in Path(called).parts)
    return in_library and not (_installed(Path(caller)) or caller.startswith("<frozen"))


@functools.cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watching and not isinstance(arguments[0], int) and not _in_import():
            path, writes = os.fsdecode(arguments[0]), arguments[2] & (os.O_WRONLY | os.O_RDWR)
            for seen in (seen for seen in _watching if seen.thread == threading.get_ident()):
                (seen.written if writes else seen.opened).add(os.path.abspath(path))
        elif event in ("sqlite3.connect", "ctypes.dlopen") and _watching:
            _watching[-1].hand(arguments[0])

    sys.addaudithook(hear)  # it cannot be taken off again


def _in_import() -> bool:
    """Is a library being imported? What it opens then, it opens once a process and for itself."""
    codes = (frame.f_code for frame, _ in traceback.walk_stack(sys._getframe()))
    innermost = next((code.co_filename for code in codes if code.co_name == "<module>"), "")
    return innermost not in _watching[-1].scripts and _installed(Path(innermost))


def _path_of(name: str) -> str:
    path = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    return path if isinstance(path, str) and os.path.isabs(path) else ""


def _installed(path: Path) -> bool:
    ours = (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"), str(PACKAGE))
    return any(part in _LIBRARIES for part in path.parts) or any(map(path.is_relative_to, ours))


def _root(name: str, places: Sequence[Path]) -> Path | None:
    """The folder that a module is imported from."""
    for place in places:
        if _file(place, name):
            return place
    with suppress(ImportError, ValueError, AttributeError):
        # An editable install has its own finder.
        spec = importlib.util.find_spec(name.partition(".")[0])
        if spec and spec.origin and spec.origin.endswith(".py"):
            return Path(spec.origin).parents[bool(spec.submodule_search_locations)]
    return None


def _file(root: Path, module: str) -> Path | None:
    base = root.joinpath(*module.split("."))
    return next((p for p in (base / "__init__.py", base.with_suffix(".py")) if p.is_file()), None)


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def user_traceback(error: BaseException, own: Collection[str] = ()) -> str:
    """The error with the user's own line, and not one deep in torch.

    `own` lists files that are the user's even if they are among the libraries.
    """
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename in own or _is_users(frame.filename)]
    message = f"{type(error).__name__}: {str(error).strip()}".removesuffix(": ")
    if theirs:
        frame = theirs[-1]
        source = f": {frame.line[:120]}" if frame.line else ""
        return f"{message} ({frame.filename}:{frame.lineno}{source})"
    if isinstance(error, SyntaxError) or not frames:  # the first names its place by itself
        return message
    # A worker's copy of the package is in a scratch folder, which is gone after the run.
    place = frames[-1].filename.replace(str(PACKAGE), PACKAGE.name)
    return f"{message} ({place}:{frames[-1].lineno})"


def _is_users(filename: str) -> bool:
    return os.path.isabs(filename) and not _installed(Path(filename))
