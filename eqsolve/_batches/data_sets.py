"""Where a batch gets its data sets: from a simulation's generator, or from one frame's groups or columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._data.frame import Data
from eqsolve._errors import DataError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Masked:
    values: ArrayLike
    observed: ArrayLike


# The columns of one data set, or of several with the data set as their first axis.
Generated: TypeAlias = Mapping[str, ArrayLike | Masked]
# A chunk of data sets, in whatever form suits their source.
Drawn: TypeAlias = Any


class DataSets(ABC):
    """Numbered data sets. Any `constant` columns are the same in all of them."""

    constant: Data | None = None
    # Whether they are made on the device.
    is_traced = False

    @abstractmethod
    def draw(self, numbers: np.ndarray) -> Drawn: ...

    @abstractmethod
    def split(self, drawn: Drawn, item: int) -> Generated:
        """One data set of a chunk."""

    @abstractmethod
    def stacked(self, drawn: Drawn) -> Generated | None:
        """The columns that are not constant, if they are numbers of one shape in the whole chunk."""

    def pooled(self, drawn: Drawn, items: Sequence[int], unmasked: bool) -> Data:
        """Some of a chunk's data sets, one below the other."""
        return pooled([reveal(self.split(drawn, item), unmasked) for item in items])


def reveal(columns: Generated, unmasked: bool, xp: ModuleType = np) -> dict[str, ArrayLike]:
    """One replicate's columns as an estimator sees them."""

    def shown(column: ArrayLike | Masked) -> ArrayLike:
        if not isinstance(column, Masked):
            return column
        if unmasked:
            return column.values
        if isinstance(column.values, pd.Series):
            return column.values.where(np.asarray(column.observed, dtype=bool))
        values, observed = xp.asarray(column.values), xp.asarray(column.observed) != 0
        values = values.astype(object) if values.dtype.kind in "US" else values
        return xp.where(
            observed.reshape(observed.shape + (1,) * (values.ndim - observed.ndim)), values, np.nan
        )

    return {name: shown(column) for name, column in columns.items()}


def pooled(parts: Sequence[Mapping[str, ArrayLike]]) -> Data:
    """Several replicates, one below the other."""
    if any(list(part) != list(parts[0]) for part in parts):
        raise DataError(
            "The generator returns different columns in different replicates. Return the same ones each time."
        )
    columns = {}
    for name, first in parts[0].items():
        if isinstance(first, pd.Series | pd.Categorical):
            columns[name] = pd.concat([pd.Series(part[name]) for part in parts], ignore_index=True)
        else:
            columns[name] = np.concatenate([Data.copy_of({name: part[name]})[name] for part in parts])
    data = Data.copy_of(columns)
    data.pooled = np.repeat(np.arange(len(parts)), [np.shape(next(iter(part.values())))[0] for part in parts])
    return data
