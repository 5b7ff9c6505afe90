"""A quick proof that a function is one that was traced before.

Only a trace shows all that a function depends on. But many functions refer to nothing but numbers, arrays,
JAX and others like themselves, and for those a walk over the objects is enough, and far quicker.
"""

from __future__ import annotations

import builtins
import dis
import functools
import hashlib
import sys
import types
from collections import ChainMap
from collections.abc import Hashable
from enum import Enum
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from eqsolve._jax.runtime import is_plain

_PLAIN = {type(None), bool, int, str, bytes, range, type(Ellipsis)}
_BY_REPR = (float, complex, str, int, slice, np.generic, np.dtype)
_STATELESS_PACKAGES = {"eqsolve", "jax", "numpy", "math", "builtins"}
# Ways to reach values that no walk can see.
_ESCAPES = {
    *("eval", "exec", "getattr", "globals", "locals", "vars", "open", "input", "__import__", "builtins"),
    *("load", "loadtxt", "genfromtxt", "fromfile", "memmap", "random", "config", "read_table"),
}
_MAX_DEPTH = 60


class _Doubt(Exception):
    """The walk has met something whose behaviour it cannot vouch for."""


def fingerprint(value: object) -> Hashable | None:
    """Equal only for values that certainly behave alike. None if there is any doubt."""
    try:
        return None if is_plain() else _Walk().visit(value, 0, by_user=False)
    except _Doubt:
        return None


def cache_key(value: object) -> Hashable:
    """A key that, when in doubt, equals no other."""
    return fingerprint(value) or object()


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, object]] = {}

    def visit(self, value: object, depth: int, by_user: bool) -> Hashable:
        if (kind := type(value)) in _PLAIN:
            return kind, value
        if kind in _BY_REPR or isinstance(value, np.generic | np.dtype):
            return kind.__name__, repr(value)
        if isinstance(value, tuple) and kind is tuple and {*map(type, value)} <= {str, int}:
            return value
        if id(value) in self._seen:
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = (len(self._seen), value)
        if (kind is np.ndarray or isinstance(value, jax.Array)) and _holds_numbers(value):
            array = np.asarray(value)
            return array.shape, array.dtype.str, hashlib.sha1(array.tobytes()).digest()
        if _is_stateless(value) or (isinstance(value, Enum) and not by_user):
            return value
        if depth > _MAX_DEPTH:
            raise _Doubt
        if isinstance(value, types.FunctionType):
            by_user = _package(value.__globals__.get("__name__")) not in _STATELESS_PACKAGES
            return value.__code__, *[
                self.visit(part, depth + 1, by_user) for part in _refers_to(value, by_user)
            ]
        return kind, *[self.visit(part, depth + 1, by_user) for part in _parts(value, by_user)]


def _holds_numbers(array: object) -> bool:
    dtype = getattr(array, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind != "O"


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _is_stateless(value: object) -> bool:
    """Whether it is a module, class or function that a numerical package exports."""
    if isinstance(value, types.ModuleType):
        return _package(value.__name__) in _STATELESS_PACKAGES and "random" not in value.__name__
    if (
        not callable(value)
        or not isinstance(name := getattr(value, "__name__", None), str)
        or name in _ESCAPES
    ):
        return False
    homes = [getattr(value, "__module__", None), "numpy", "jax.numpy"]
    return any(
        _package(home) in _STATELESS_PACKAGES and vars(sys.modules.get(str(home), sys)).get(name) is value
        for home in homes
    )


def _refers_to(function: types.FunctionType, by_user: bool) -> list[object]:
    parts = [function.__defaults__, function.__kwdefaults__, *map(_contents, function.__closure__ or ())]
    if not by_user:
        return parts
    if (names := _names_read(function.__code__)) is None:
        raise _Doubt
    visible = ChainMap(function.__globals__, vars(builtins))
    parts += [vars(function) or None, *(visible.get(name) for name in names.of_globals)]
    # Even NumPy can be given an attribute.
    modules = [vars(part) for part in parts if isinstance(part, types.ModuleType)]
    return parts + [module[name] for module in modules for name in names.of_attributes if name in module]


def _parts(value: object, by_user: bool) -> list[object]:
    kind = type(value)
    # The engine knows which fields its own code reads, but the user's code may call any method.
    is_own = not by_user and _package(kind.__module__) == "eqsolve"
    if isinstance(value, list | tuple) and (kind in (list, tuple) or is_own):
        return list(value)
    if isinstance(value, dict) and kind is dict:
        return [tuple(value), *value.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if is_own and hasattr(value, "__dict__"):
        skipped = getattr(kind, "_not_compiled", ())
        return [item for name, item in vars(value).items() if name not in skipped]
    if not by_user and isinstance(value, pd.Series):
        return [value.to_numpy(), value.index.tolist()]
    raise _Doubt


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None


class _Names(NamedTuple):
    of_globals: tuple[str, ...]
    of_attributes: tuple[str, ...]


def _with_inner(code: types.CodeType) -> list[types.CodeType]:
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return [code, *(nested for each in inner for nested in _with_inner(each))]


@functools.lru_cache(maxsize=4096)
def _names_read(code: types.CodeType) -> _Names | None:
    """The names in the code and its inner functions, or None if it can reach other values too."""
    codes = _with_inner(code)
    names = tuple(dict.fromkeys(name for each in codes for name in each.co_names))
    steps = [step for each in codes for step in dis.get_instructions(each)]
    if any(name in _ESCAPES or name.startswith("__") for name in names) or any(
        s.opname == "IMPORT_NAME" for s in steps
    ):
        return None
    return _Names(
        tuple(dict.fromkeys(s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME"))), names
    )
