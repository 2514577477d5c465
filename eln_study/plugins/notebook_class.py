"""A class of the running script or notebook, which no worker could import.

It travels as a pickle, with all that it uses of that program. A pickle differs from one process to
the next, so its name in the keys is a hash of the code and the values themselves.
"""

from __future__ import annotations

import copyreg
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle

from eln_study.config.seeds import digest
from eln_study.errors import InputError

MAIN = "__main__"
_PLAIN = (type(None), type(...), bool, int, float, complex, str, range)
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__firstlineno__", "__static_attributes__"),
    *("__slotnames__", "__annotations__", "_abc_impl"),
}
"""What Python keeps in a class by itself, some of it only once it has been asked for."""


@dataclass(frozen=True, repr=False)
class NotebookClass:
    name: str
    pickled: bytes
    hash: str
    imports: tuple[str, ...]
    """The modules that it refers to."""

    @classmethod
    def of(cls, name: str, setting: str) -> NotebookClass:
        found = getattr(sys.modules[MAIN], name, None)
        if found is None:
            raise InputError(
                f"the running program has no class {name}. {MAIN}:{name} works only through "
                "eln_study.run_study, in the script or notebook that defines it.",
                setting,
            )
        speller = _Speller()
        try:
            spelled, pickled = speller.spell(found), cloudpickle.dumps(found)
        except Exception as error:  # pickling runs the code of whatever it meets
            raise InputError(
                f"the class {name} uses something that cannot be sent to the workers ({error}). "
                "Make that in its __init__, or move it into a module.",
                setting,
            ) from None
        return cls(name, pickled, digest(spelled), tuple(sorted(speller.imports - {MAIN})))

    def install(self) -> None:
        setattr(sys.modules[MAIN], self.name, cloudpickle.loads(self.pickled))


class _Speller:
    """Turns an object into JSON values. What can be imported stands as its name."""

    def __init__(self) -> None:
        self.imports: set[str] = set()
        self._met: dict[int, tuple[int, object]] = {}  # keeps each alive, so that no id repeats

    def spell(self, one: Any) -> Any:
        kind = type(one)
        if kind in _PLAIN:
            return repr(one)
        if kind in (bytes, bytearray):
            return hashlib.sha256(one).hexdigest()
        if kind is tuple:
            return ["tuple", *map(self.spell, one)]
        if kind in (set, frozenset):
            return ["set", *map(self.spell, sorted(one, key=lambda x: digest(_Speller().spell(x))))]
        name = self._imported_as(one)
        if name:
            return name
        if id(one) in self._met:
            return self._met[id(one)][0]
        self._met[id(one)] = len(self._met), one
        return [kind.__name__, *map(self.spell, self._parts(one))]

    def _imported_as(self, one: Any) -> str:
        if isinstance(one, types.ModuleType):
            module, path = one.__name__, ""
        elif isinstance(one, type | types.FunctionType):
            module, path = one.__module__, one.__qualname__
        else:
            return ""
        found = sys.modules.get(module)
        for name in filter(None, path.split(".")):
            found = getattr(found, name, None)
        if module != "builtins" and (module == MAIN or found is not one):
            return ""
        self.imports.add(module)
        return f"{module}:{path}"

    def _parts(self, one: Any) -> list[Any]:
        torch = sys.modules["torch"]
        match one:
            case types.ModuleType():
                if one.__name__ == MAIN:
                    raise TypeError(f"the module {MAIN} itself")
                return [item for item in vars(one).items() if not item[0].startswith("__")]
            case type():
                own = [item for item in vars(one).items() if item[0] not in _BOOKKEEPING]
                return [one.__name__, one.__bases__, *sorted(own, key=lambda item: item[0])]
            case types.FunctionType():
                cells = tuple(cell.cell_contents for cell in one.__closure__ or ())
                names = dict.fromkeys(self._globals(one.__code__))
                used = [(name, one.__globals__[name]) for name in names if name in one.__globals__]
                return [one.__code__, one.__defaults__, one.__kwdefaults__, vars(one), cells, *used]
            case types.CodeType():
                names_of = one.co_names, one.co_varnames, one.co_freevars
                counts = one.co_argcount, one.co_kwonlyargcount
                return [one.co_code, one.co_exceptiontable, one.co_consts, names_of, counts]
            case staticmethod() | classmethod():
                return [one.__func__]
            case property():
                return [one.fget, one.fset, one.fdel]
            case functools.cached_property():
                return [one.func]
            case types.MemberDescriptorType() | types.GetSetDescriptorType():
                return [one.__name__]
            case torch.Tensor():
                values = one.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy()
                return [str(one.dtype), tuple(one.shape), one.requires_grad, values.tobytes()]
        if type(one) is list:
            return one
        if type(one) in (dict, types.MappingProxyType):
            return list(one.items())
        return self._reduced(one)

    def _reduced(self, one: Any) -> list[Any]:
        """Any other object, as the recipe that pickle would make it from."""
        reduce = copyreg.dispatch_table.get(type(one))
        recipe = reduce(one) if reduce else one.__reduce_ex__(4)
        if not isinstance(recipe, str):
            return [tuple(part) if isinstance(part, Iterator) else part for part in recipe]
        module = getattr(one, "__module__", None)
        if module == MAIN:  # as under functools.cache
            raise TypeError(f"{recipe} can only be found by its name")
        self.imports |= {module} if module else set()
        return [module, recipe]

    def _globals(self, code: types.CodeType) -> Iterator[str]:
        """The global names that the code reads. What it imports is noted on the way."""
        package = ""
        for instruction in dis.get_instructions(code):
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield instruction.argval
            elif instruction.opname == "IMPORT_NAME":
                package = instruction.argval
                self.imports.add(package)
            elif instruction.opname == "IMPORT_FROM":
                self.imports.add(f"{package}.{instruction.argval}")
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                yield from self._globals(constant)
