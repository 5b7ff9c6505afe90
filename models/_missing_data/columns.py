"""Columns with something in their gaps, which affects only starting values."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq

_Values = TypeVar("_Values", np.ndarray, Array)


def _mean_of_observed(values: _Values, xp: ModuleType) -> _Values:
    seen = ~xp.isnan(values)
    return xp.where(seen, values, 0.0).sum(axis=0) / xp.maximum(seen.sum(axis=0), 1)


class Filled(eq.Column):
    """A column with its mean in the gaps of the entries that are `expected` to have them.

    Other gaps stay, so that a simulated data set with a new incomplete variable gets its own models.
    """

    def __init__(self, column: eq.Column, expected: np.ndarray | bool) -> None:
        self.variables, self.stateful = column.variables, column.stateful
        self._column, self._expected = column, expected

    def _of(self, values: _Values, xp: ModuleType) -> _Values:
        return xp.where(xp.isnan(values) & self._expected, _mean_of_observed(values, xp), values)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._of(self._column.values(data), np)

    def traced(self, data: Mapping[str, Array]) -> Array:
        return self._of(self._column.traced(data), jnp)

    def relearnt(self, data: pd.DataFrame) -> Filled:
        return type(self)(self._column.relearnt(data), self._expected)


class Spread(Filled):
    """The variance of a column's observed values, in every row."""

    def _of(self, values: _Values, xp: ModuleType) -> _Values:
        variance = _mean_of_observed((values - _mean_of_observed(values, xp)) ** 2, xp)
        return xp.full(len(values), xp.where(variance > 0, variance, 1.0))
