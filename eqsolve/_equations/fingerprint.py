"""A key for compiled code that changes whenever a function, or a value that it refers to, changes.

Caching by identity would reuse stale code after the user changes a global or a captured array, and
would compile afresh for each new but equal closure.
"""

from __future__ import annotations

import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jax.extend import core

_PLAIN = {type(None), bool, int, str, bytes, range, type(Ellipsis)}
_BY_REPR = (float, complex, str, int, np.generic, np.dtype)
_ARRAYS = (np.ndarray, jax.Array)
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MAX_DEPTH = 40


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


class Frozen:
    """A function of one vector as it behaves now, whatever later happens to the values that it refers to."""

    def __init__(self, function: Callable[[Any], Any], size: int) -> None:
        self.key = fingerprint(function)
        closed = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), float))
        self._run = core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, copied(closed.consts)))

    def __call__(self, vector: Any) -> Any:
        return self._run(vector)[0]


def copied(constants: Sequence[Any]) -> list[Any]:
    """A trace's constants, out of reach of later changes to the user's arrays."""
    return [np.array(each) if isinstance(each, np.ndarray) else each for each in constants]


def fingerprint(value: Any) -> Hashable:
    return _walk(value, {}, 0)


def _walk(value: Any, seen: dict[int, tuple[int, Any]], depth: int) -> Any:
    if (plain := type(value)) in _PLAIN:
        return plain, value
    if plain in (float, slice) or isinstance(value, _BY_REPR):
        return repr(value)
    if plain is tuple and {*map(type, value)} <= {str, int}:
        return value
    if plain is Frozen:
        return value.key
    if id(value) in seen:
        return "again", seen[id(value)][0]
    seen[id(value)] = (len(seen), value)
    if plain in (tuple, list, dict) and depth < _MAX_DEPTH:
        items = [tuple(value), *value.values()] if plain is dict else value
        return plain, *[_walk(item, seen, depth + 1) for item in items]
    if (skipped := _library_fields(cast(Any, plain))) is not None and depth < _MAX_DEPTH:
        return plain, *[
            _walk(item, seen, depth + 1) for name, item in vars(value).items() if name not in skipped
        ]
    if isinstance(value, _ARRAYS) and isinstance(value.dtype, np.dtype) and value.dtype != object:
        return value.shape, value.dtype.str, hashlib.sha1(np.asarray(value).tobytes()).digest()
    parts = _parts(value) if depth < _MAX_DEPTH else None
    if parts is None:
        return _Identity(value)
    kind = value.__code__ if isinstance(value, types.FunctionType) else type(value)
    return kind, *[_walk(part, seen, depth + 1) for part in parts]


def _parts(value: Any) -> list[Any] | None:
    """What the behaviour of `value` depends on, or None if it can only be told apart by identity."""
    if isinstance(value, types.FunctionType):
        parts = [value.__defaults__, value.__kwdefaults__, *map(_contents, value.__closure__ or ())]
        if _is_library(value.__code__.co_filename, value.__module__):
            return parts
        names = _names(value.__code__)
        parts += [value.__globals__[name] for name in names if name in value.__globals__]
        # Settings kept on the user's own modules and classes are found by the attribute names in the code.
        holders = [part for part in parts if isinstance(part, types.ModuleType | type) and _is_users(part)]
        return parts + [
            getattr(holder, name) for holder in holders for name in names if hasattr(holder, name)
        ]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, Mapping):
        return [*value, *value.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, pd.Series | pd.DataFrame):
        return [value.to_numpy(), value.index.to_numpy(), list(getattr(value, "columns", ()))]
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, types.ModuleType | type):
        return None
    kind = type(value)
    if isinstance(value, types.SimpleNamespace):
        return [vars(value)]
    if _is_users(cast(Any, kind)):
        slots = [getattr(value, name, None) for name in getattr(kind, "__slots__", ())]
        members = [
            item for name, item in vars(kind).items() if name == "__call__" or not name.startswith("__")
        ]
        return [getattr(value, "__dict__", None), slots, members]
    return None


@functools.lru_cache(maxsize=1024)
def _library_fields(kind: type) -> tuple[str, ...] | None:
    """For the library's own classes, the attributes that do not affect compiled code; otherwise None."""
    own = kind.__module__.partition(".")[0] == "eqsolve"
    return getattr(kind, "_not_compiled", ()) if own and not issubclass(kind, tuple | dict) else None


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _is_library(filename: str, module: str | None) -> bool:
    return filename.startswith(_LIBRARY_FOLDERS) or (module or "").partition(".")[0] == "eqsolve"


@functools.lru_cache(maxsize=1024)
def _is_users(holder: Any) -> bool:
    """Whether a module or class was written by the user rather than installed."""
    name = holder.__name__ if isinstance(holder, types.ModuleType) else holder.__module__
    module = sys.modules.get(name)
    if name == "__main__" or module is None:
        return True
    filename = getattr(module, "__file__", None)
    return filename is not None and not _is_library(filename, name)


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[str, ...]:
    nested = [_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return tuple(dict.fromkeys(code.co_names + sum(nested, ())))
