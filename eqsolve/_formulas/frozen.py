"""Functions of a whole column, with what they learnt from the fitted data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._formulas.names import picklable
from eqsolve._formulas.piecewise import Piecewise


def unwrapped(value: object) -> object:
    """The value inside the proxy in which formulaic keeps a term's metadata."""
    return getattr(value, "__wrapped__", value) if hasattr(value, "__formulaic_metadata__") else value


def as_table(value: object) -> np.ndarray:
    """A term's value with one row for each row of the data."""
    value = unwrapped(value)
    if isinstance(value, dict):
        return np.hstack([as_table(part) for name, part in value.items() if not str(name).startswith("__")])
    array = np.asarray(value)
    return array if array.ndim == 2 else array.reshape(-1, 1)


class FrozenTransform:
    """One of formulaic's transforms, such as `scale` or `bs`. It neither learns from gaps nor fills them."""

    def __init__(
        self, function: Callable[..., Any], arguments: Sequence[object], options: Mapping[str, object]
    ) -> None:
        self._function = function
        self._state: dict[str, object] = {}
        values, *others = arguments
        if (gaps := _gaps_in(values)).any():
            values = np.asarray(values)[~gaps]
        function(values, *others, **options, _state=self._state)
        self._arguments = values, others, options

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_function": picklable(self._function)}

    def piecewise(self) -> Piecewise:
        values, others, options = self._arguments
        knots = np.asarray(
            self._state.get("knots", [np.min(np.asarray(values)), np.max(np.asarray(values))]), float
        )
        is_vector = getattr(unwrapped(self(knots[:1], *others, **options)), "ndim", 0) == 1
        return Piecewise(lambda at: as_table(self(at, *others, **options)), np.unique(knots), is_vector)

    def __call__(self, values: object, *others: object, **options: object) -> object:
        if (gaps := _gaps_in(values)).any():
            values = np.where(gaps, np.asarray(values)[np.argmin(gaps)], np.asarray(values))
        result = self._function(values, *others, **options, _state=self._state)
        if gaps.any():
            columns = unwrapped(result)
            for column in columns.values() if isinstance(columns, dict) else [columns]:
                np.asarray(column)[gaps] = np.nan
        return result


def _gaps_in(values: object) -> np.ndarray:
    is_column = isinstance(values, pd.Series | np.ndarray) and values.ndim == 1
    return np.asarray(pd.isna(np.asarray(values))) if is_column else np.zeros(0, bool)


class FrozenBins:
    """`pandas.cut` or `pandas.qcut`, with the edges that it chose. A value outside them is a gap."""

    def __init__(
        self, function: Callable[..., Any], arguments: Sequence[object], options: Mapping[str, object]
    ) -> None:
        groups, self._edges = function(*arguments, **{**options, "retbins": True})
        self._dtype = groups.dtype if isinstance(groups.dtype, pd.CategoricalDtype) else None
        self._by_quantile = function is pd.qcut

    def __call__(self, values: object, _: object = None, /, *others: object, **options: object) -> object:
        if not self._by_quantile:
            options.pop("bins", None)
            groups = pd.cut(values, self._edges, *others, **options)
            return (
                groups
                if self._dtype is None
                else pd.Series(groups).cat.rename_categories(self._dtype.categories)
            )
        codes = pd.Series(pd.cut(values, self._edges, labels=False, include_lowest=True))
        if self._dtype is None:
            return codes
        return pd.Series(pd.Categorical.from_codes(codes.fillna(-1).astype(int), dtype=self._dtype))
