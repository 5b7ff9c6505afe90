"""Array operations that NumPy and JAX spell differently, and copies of arrays on devices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import numpy as np

from eqsolve._jax.runtime import chosen_device, platform
from eqsolve._types import Array, ArrayT

_Tree = TypeVar("_Tree")
# Copying so many bytes costs less than avoiding it.
_SMALL = 1 << 18
_Step: TypeAlias = Callable[[Any, Any], Any]


def namespace(array: Array) -> ModuleType:
    """`jax.numpy` for a traced array, and otherwise `numpy`."""
    return jax.numpy if isinstance(array, jax.Array) else np


def is_traced(value: object) -> bool:
    """Whether `jit`, `vmap` or `grad` is tracing it, so that it has no value yet."""
    return isinstance(value, jax.core.Tracer)


def while_loop(
    xp: ModuleType, goes_on: Callable[[_Tree], Any], advance: Callable[[_Tree], _Tree], state: _Tree
) -> _Tree:
    if xp is not np:
        return jax.lax.while_loop(goes_on, advance, state)
    while goes_on(state):
        state = advance(state)
    return state


def bounded_loop(
    xp: ModuleType, goes_on: _Step, advance: _Step, most: int, given: Any, state: _Tree
) -> _Tree:
    """A `while_loop` that ends within `most` turns, and that `jax.grad` can go back through.

    Its functions take `given` before the state, and must close over no traced value.
    """
    if xp is np:
        return while_loop(xp, partial(goes_on, given), partial(advance, given), state)
    return _bounded_loop(goes_on, advance, most, given, state)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _bounded_loop(goes_on: _Step, advance: _Step, most: int, given: Any, state: _Tree) -> _Tree:
    return jax.lax.while_loop(partial(goes_on, given), partial(advance, given), state)


@_bounded_loop.defjvp
def _bounded_loop_jvp(goes_on: _Step, advance: _Step, most: int, primals: Any, tangents: Any) -> Any:
    def scanned(given: Any, state: Any) -> Any:
        def repeated(step: Callable[[Any], Any], state: Any) -> Any:
            def turn(_: Any, state: Any) -> Any:
                return jax.lax.cond(goes_on(given, state), step, lambda same: same, state)

            return jax.lax.fori_loop(0, math.isqrt(most) + 1, turn, state)

        # Loops within loops keep only about √most states for the way back.
        return repeated(jax.checkpoint(partial(repeated, partial(advance, given))), state)

    return jax.jvp(scanned, primals, tangents)


def in_groups(function: Callable[[Any], _Tree], items: Any, most: int) -> _Tree:
    """`vmap`, over at most so many items at a time. The groups are equal, so one copy of the code serves."""
    count = len(jax.tree.leaves(items)[0])
    together = max(size for size in range(1, min(most, count) + 1) if count % size == 0)
    if together == count:
        return jax.vmap(function)(items)
    return jax.lax.map(function, items, batch_size=together if together > 1 else None)


def embedded(values: ArrayT, positions: np.ndarray, size: int) -> ArrayT:
    """A vector or a square matrix for some of `size` parameters, among zeros for the others."""
    if len(positions) == size:
        return values
    placing = namespace(values).eye(size)[:, as_index(positions)]
    return placing @ values if values.ndim == 1 else placing @ values @ placing.T


def sum_by(values: ArrayT, codes: Array, count: int) -> ArrayT:
    """The sum of the rows of `values` that have each code from 0 to `count` − 1."""
    if isinstance(values, jax.Array):
        return jax.ops.segment_sum(values, codes, count)
    if values.ndim == 1:
        return np.bincount(codes, values, count)
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, codes, values)
    return sums


def by_row(factors: ArrayT, values: Array) -> ArrayT:
    """`factors`, one for each row, shaped to multiply `values`."""
    return factors.reshape(factors.shape + (1,) * (values.ndim - 1))


def agree(first: Sequence[np.ndarray], second: Sequence[np.ndarray], tolerance: float) -> bool:
    """Whether two ways of computing the same arrays differ only by rounding, column by column."""
    return all(
        one.shape == other.shape
        and np.allclose(
            one, other, tolerance, tolerance * np.abs(np.nan_to_num(other)).max(axis=0) / 100, True
        )
        for one, other in zip(first, second, strict=True)
    )


def as_index(positions: Sequence[int] | np.ndarray) -> slice | np.ndarray:
    """A slice if the positions are consecutive, which compiles to far less than picking them does."""
    positions = np.asarray(positions, dtype=int)
    is_range = len(positions) and (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_range else positions


def packed(tree: object) -> jax.Array:
    """Arrays that share their first axis, as one matrix, whose rows can be chosen by one kernel."""
    return jax.lax.concatenate(
        [leaf.reshape(len(leaf), -1).astype(float) for leaf in jax.tree.leaves(tree)], 1
    )


def unpacked(rows: jax.Array, like: _Tree) -> _Tree:
    leaves, tree = jax.tree.flatten(like)
    parts = jax.lax.split(rows, [math.prod(leaf.shape[1:]) for leaf in leaves], 1)
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(
        tree, [part.reshape(len(rows), *leaf.shape[1:]).astype(leaf.dtype) for part, leaf in pairs]
    )


class OnDevices(Generic[_Tree]):
    """Arrays that are copied once to each device that uses them."""

    def __init__(self, arrays: _Tree) -> None:
        self.on_host = arrays
        self._is_small = sum(leaf.nbytes for leaf in jax.tree.leaves(arrays)) < _SMALL
        self._copies: dict[jax.Device | None, _Tree] = {}

    def here(self) -> _Tree:
        # On a CPU, passing small arrays with each call costs less than placing them first.
        if self._is_small and platform() == "cpu":
            return self.on_host
        if (device := chosen_device()) not in self._copies:
            self._copies[device] = jax.device_put(self.on_host)
        return self._copies[device]

    def __reduce__(self) -> tuple[type, tuple[_Tree]]:
        return OnDevices, (self.on_host,)
