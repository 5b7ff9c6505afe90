"""Array operations that NumPy and JAX spell differently, and copies of arrays on devices."""

from __future__ import annotations

from typing import Generic, TypeVar

import jax
import numpy as np

from eqsolve._jax.runtime import chosen_device
from eqsolve._types import Array, ArrayT

_Tree = TypeVar("_Tree")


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


class OnDevices(Generic[_Tree]):
    """Arrays that are copied once to each device that uses them."""

    def __init__(self, arrays: _Tree) -> None:
        self._arrays = arrays
        self._copies: dict[jax.Device | None, _Tree] = {}

    def here(self) -> _Tree:
        if (device := chosen_device()) not in self._copies:
            self._copies[device] = jax.device_put(self._arrays)
        return self._copies[device]

    def __reduce__(self) -> tuple[type, tuple[_Tree]]:
        return OnDevices, (self._arrays,)
