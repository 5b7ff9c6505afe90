"""Traced functions that are compiled only once the work that they do repays it."""

from __future__ import annotations

import functools
import gc
import threading
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from eqsolve._jax import disk_cache
from eqsolve._jax.errors import derivatives_explained
from eqsolve._jax.interpreter import Interpreted
from eqsolve._jax.jaxprs import bytes_of, in_primitives, retraced
from eqsolve._jax.lapack import unbatched
from eqsolve._jax.products import with_thin_products_fused
from eqsolve._jax.runtime import (
    Workload,
    chosen_device,
    cpu_options,
    in_float64,
    is_plain,
    platform,
    refuse_if_forked,
    usable_devices,
)
from eqsolve._machine import share_of_mappings_used

_MOST_MAPPINGS = 0.8
_KEPT_SHAPES = 32
_EXECUTABLE_BYTES = 1 << 19
# A function is compiled once interpreting it has taken about as long as compiling does. But most scripts end
# after a few fits, so within those it waits for this multiple.
_PATIENCE, _FEW_FITS = 3.0, 3
_fit: ContextVar[object] = ContextVar("fit", default=None)


def begin_fit() -> None:
    """Lets each function count the fits that use it."""
    _fit.set(object())


class Function:
    """Like `jit`, with executables kept on disk.

    One that serves single fits on a CPU is interpreted at first. It is expected to be called `calls` times;
    None is too many to count.
    """

    def __init__(self, function: Callable[..., object], workload: Workload, calls: int | None = 1) -> None:
        self._function, self._workload, self._calls = function, workload, calls
        self._versions: dict[tuple[object, ...], _Version] = {}
        self._lock = threading.Lock()

    @in_float64
    def __call__(self, *arguments: object) -> Any:
        return self._version(arguments)(arguments)

    @property
    def nbytes(self) -> int:
        """Roughly the memory that its traces and compiled code hold."""
        return sum(each.nbytes for each in list(self._versions.values()))

    @in_float64
    def is_interpreted(self, *arguments: object) -> bool:
        """Whether a call with these arguments would still be left to NumPy."""
        return self._version(arguments).is_interpreted

    def _version(self, arguments: tuple[object, ...]) -> _Version:
        leaves, tree = jax.tree.flatten(arguments)
        key = (
            chosen_device(),
            is_plain(),
            tree,
            *[(np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves],
        )
        if (known := self._versions.get(key)) is not None:
            return known
        with self._lock:
            if key not in self._versions:
                if len(self._versions) >= _KEPT_SHAPES:
                    self._versions.clear()
                with derivatives_explained():
                    traced = jax.jit(self._function).trace(*arguments)
                if platform() == "cpu":
                    traced = retraced(traced, arguments, unbatched)
                    if self._workload in (Workload.BATCH, Workload.PAIRS_BATCH) and not is_plain():
                        traced = with_thin_products_fused(traced, arguments)
                self._versions[key] = _Version(traced, self._workload, self._calls)
            return self._versions[key]


class _Version:
    """A function for one device, and arguments of one shape."""

    def __init__(self, traced: jax.stages.Traced, workload: Workload, calls: int | None) -> None:
        self._traced, self._workload, self._calls = traced, workload, calls or 0
        self._lock, self._spent = threading.Lock(), 0.0
        self._fits, self._last_fit = 0, _fit.get()
        self.executable: jax.stages.Compiled | None = None
        self._interpreted: Interpreted | None = None
        is_single = calls and workload is Workload.SINGLE and not is_plain()
        if is_single and _PATIENCE and chosen_device() is None and usable_devices()[0].platform == "cpu":
            try:
                self._interpreted = Interpreted(in_primitives(traced))
            except NotImplementedError:
                return
            self._tree = jax.tree.structure(traced.out_info)

    @property
    def nbytes(self) -> int:
        return self._traced_bytes if self.executable is None else 4 * self._traced_bytes + _EXECUTABLE_BYTES

    @functools.cached_property
    def _traced_bytes(self) -> int:
        return bytes_of(self._traced.jaxpr)

    @property
    def is_interpreted(self) -> bool:
        if (interpreted := self._interpreted) is None:
            return False
        patience = _PATIENCE if self._fits < _FEW_FITS else 1.0
        return max(self._spent / patience, self._calls * interpreted.running) <= interpreted.compiling

    def __call__(self, arguments: tuple[object, ...]) -> object:
        if (executable := self.executable) is not None:
            refuse_if_forked()
            return executable(*arguments)
        if (interpreted := self._interpreted) is None or not self.is_interpreted:
            return self._compile()(*arguments)
        self._spent += interpreted.running
        self._fits, self._last_fit = self._fits + (_fit.get() is not self._last_fit), _fit.get()
        try:
            with np.errstate(all="ignore"):
                return jax.tree.unflatten(self._tree, map(np.array, interpreted(*jax.tree.leaves(arguments))))
        except (NotImplementedError, ValueError, IndexError, TypeError):  # values that NumPy does not take
            self._interpreted = None
            return self._compile()(*arguments)

    def _compile(self) -> jax.stages.Compiled:
        refuse_if_forked()
        with self._lock:
            if (executable := self.executable) is None:
                _make_room()
                device = usable_devices()[0]
                options = cpu_options(self._workload) if device.platform == "cpu" and not is_plain() else {}
                with derivatives_explained():
                    lowered = self._traced.lower()
                executable = self.executable = disk_cache.compiled(lowered, options, device)
                _loaded[id(self)] = self
            return executable


_loaded: weakref.WeakValueDictionary[int, _Version] = weakref.WeakValueDictionary()


def _make_room() -> None:
    """Each compiled kernel is mapped apart, and at the limit nothing more can be compiled or allocated."""
    if share_of_mappings_used() > _MOST_MAPPINGS:
        for reference in _loaded.valuerefs():
            if (version := reference()) is not None:
                version.executable = None
        jax.clear_caches()
        gc.collect()


class HostFunction(Function):
    """One that returns NumPy arrays."""

    def __call__(self, *arguments: object) -> Any:
        return jax.tree.map(np.asarray, super().__call__(*arguments))
