"""What a formula needs to know about a frame beyond its values: its counts, and the rows left out of it.

A model's `build` and `Fit.data` deal in plain frames. The identity of their index, which survives `copy` and
`assign`, leads back here.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqsolve._data.scope import Scope

_live: weakref.WeakValueDictionary[int, Origin] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Subset(NamedTuple):
    """The rows at `positions` of the frame `whole`."""

    whole: pd.DataFrame
    positions: np.ndarray


class Origin:
    """A frame comes from here if it has this very `index`.

    `coded` keeps each formula as it was coded on these rows. A model decides from the data's columns what is
    missing, so `for_model` refuses gaps that a term makes. `arrays` are the columns with more axes, which a
    frame cannot hold.
    """

    def __init__(
        self,
        index: pd.Index,
        scope: Scope,
        *,
        counts: np.ndarray | None = None,
        subset: Subset | None = None,
        for_model: bool = False,
        arrays: Mapping[Hashable, np.ndarray] | None = None,
    ) -> None:
        self.arrays = arrays or {}
        self.index, self.scope, self.counts = index.copy(deep=True), scope, counts
        self.subset, self.for_model = subset, for_model
        self.coded: dict[Hashable, object] = {}
        with _lock:
            _live[id(self)] = self


def origin_of(frame: pd.DataFrame) -> Origin | None:
    with _lock:
        origins = list(_live.values())
    return next((origin for origin in reversed(origins) if origin.index.is_(frame.index)), None)


def same_columns(first: pd.DataFrame, second: pd.DataFrame, names: Iterable[str]) -> bool:
    """Whether the named columns hold the same values in the same order."""
    return first is second or (
        len(first) == len(second)
        and all(
            name in first and name in second and first[name].array.equals(second[name].array)
            for name in names
        )
    )
