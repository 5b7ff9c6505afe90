"""A formula's variables, in the types that they were fitted with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eqsolve._data.columns import level_codes
from eqsolve._data.frame import column_of, gaps_in, in_type_of, numbers_in
from eqsolve._errors import DataError
from eqsolve._machine import require_memory

Columns = Mapping[str, pd.Series]


@dataclass(frozen=True)
class Variable:
    """`dtype` is categorical, bool, int64, float64, a date or a duration, or object for labels."""

    name: str
    dtype: np.dtype | pd.api.extensions.ExtensionDtype

    @classmethod
    def learn(cls, name: str, data: pd.DataFrame) -> Variable:
        values = column_of(data, name)
        numbers_in(values, name, data.index)  # raises on a stray word, in terms of the original rows
        present: pd.Series = values[~gaps] if (gaps := gaps_in(values)).any() else values
        if present.empty:
            raise DataError(f"Column {name!r} is missing in every row. Remove it from the formula.")
        if isinstance(present.dtype, pd.CategoricalDtype):
            return cls(name, present.cat.remove_unused_categories().dtype)
        if present.dtype.kind in "mM":
            return cls(name, _as_times(present, present.dtype.kind).dtype)
        if pd.api.types.infer_dtype(present) == "boolean":
            return cls(name, np.dtype(bool))
        numbers = numbers_in(present, name, present.index)
        return cls(name, np.dtype(object) if numbers is None else numbers.dtype)

    def observed(self, data: pd.DataFrame) -> pd.Series:
        """The values that are not missing, indexed by their positions."""
        values = column_of(data, self.name)
        positions: pd.Index = pd.RangeIndex(len(values))
        if (gaps := gaps_in(values)).any():
            values, positions = values[~gaps], positions[~gaps]
        converted = self._converted(values)
        return pd.Series(converted.array, positions, converted.dtype, self.name, copy=False)

    def _converted(self, values: pd.Series) -> pd.Series:
        if isinstance(self.dtype, pd.CategoricalDtype):
            codes = level_codes(values.to_frame(self.name), self.name, list(self.dtype.categories))
            return pd.Series(pd.Categorical.from_codes(codes.astype(int), dtype=self.dtype))
        if self.dtype.kind == "O":
            return values.astype(object)
        numbers = numbers_in(values, self.name, values.index)
        if self.dtype.kind in "mM":
            return self._as_fitted_times(values, is_numeric=numbers is not None and len(values) > 0)
        if numbers is None:
            raise DataError(
                f"Column {self.name!r} held numbers in the fitted data, but now holds {values.iloc[0]!r}. "
                "Convert it to numbers."
            )
        return pd.Series(in_type_of(numbers, self.dtype))

    def _as_fitted_times(self, values: pd.Series, *, is_numeric: bool) -> pd.Series:
        try:
            if is_numeric:
                raise ValueError("a number has no unit")
            times = _as_times(values, self.dtype.kind)
            if self.dtype.kind == "m":
                return times
            zone = getattr(self.dtype, "tz", None)
            return times.dt.tz_convert(zone) if times.dt.tz and zone else times.dt.tz_localize(zone)
        except (TypeError, ValueError):
            raise DataError(
                f"Column {self.name!r} held dates or durations in the fitted data, but now holds "
                f"{values.iloc[0]!r}. Convert it with pandas.to_datetime or pandas.to_timedelta."
            ) from None


def _as_times(values: pd.Series, kind: str) -> pd.Series:
    if isinstance(values.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        values = values.astype(object)
    return pd.to_datetime(values, format="ISO8601") if kind == "M" else pd.to_timedelta(values)


class Rows:
    """The variables of one frame, converted once, from which any rows can be taken."""

    def __init__(self, data: pd.DataFrame, variables: Mapping[str, Variable]) -> None:
        self.data, self.variables = data, variables
        self._observed: dict[str, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.data)

    def _column(self, name: str) -> pd.Series:
        if name not in self._observed:
            self._observed[name] = self.variables[name].observed(self.data)
        return self._observed[name]

    def complete(self, names: Iterable[str]) -> np.ndarray:
        """The positions of the rows that have all of `names`."""
        present, names = np.zeros(len(self), int), list(names)
        for column in map(self._column, names):
            present[column.index if len(column) < len(self) else slice(None)] += 1
        return np.flatnonzero(present == len(names))

    def take(self, names: Iterable[str], positions: np.ndarray) -> Columns:
        """Those rows, numbered from 0, with NaN for gaps."""

        def taken(column: pd.Series) -> pd.Series:
            is_all = len(column) == len(positions) and np.array_equal(column.index, positions)
            return (column if is_all else column.reindex(positions)).reset_index(drop=True)

        return {name: taken(self._column(name)) for name in names}


def one_for_each_subject(positions: np.ndarray, counts: np.ndarray | None, term: str) -> np.ndarray:
    """`positions`, each repeated as often as its row counts."""
    if counts is None:
        return positions
    require_memory(
        200 * counts[positions].sum(),
        f"Computing the term {term!r} over {counts[positions].sum():,.0f} subjects",
        "Write its centre, scale or knots as numbers in the formula, or store the term as a column.",
    )
    return np.repeat(positions, counts[positions].astype(np.int64))
