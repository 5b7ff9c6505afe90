"""A private copy of the caller's data, whatever container it came in."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from eqsolve._errors import DataError, listing, unknown


class GapError(DataError):
    """Values are missing where none may be. `missing="drop"` removes `rows` and tries again."""

    def __init__(self, message: str, rows: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.rows = rows


class Data:
    """Named columns whose first axis is the subject."""

    def __init__(self, columns: pd.DataFrame | dict[Any, Any], index: pd.Index) -> None:
        self.columns = columns
        self.index = index

    @classmethod
    def copy_of(cls, source: Any) -> Data:
        if type(source).__module__.startswith("polars") and hasattr(source, "get_columns"):
            source = pd.DataFrame({column.name: _from_polars(column) for column in source.get_columns()})
        if isinstance(source, pd.DataFrame):
            data = cls(source.copy(), source.index)
        elif isinstance(source, Mapping):
            data = cls._from_mapping(source)
        else:
            raise DataError(
                "The data must be a pandas or polars frame, or a dict of arrays, not "
                f"{type(source).__name__}. "
                "Name the columns, as in {'x': values}."
            )
        if len(data) == 0:
            raise DataError("The data is empty: it has no rows. Check the filter or file that produced it.")
        return data

    @classmethod
    def _from_mapping(cls, source: Mapping[Any, Any]) -> Data:
        indexes = [v.index for v in source.values() if isinstance(v, pd.Series | pd.DataFrame)]
        if any(not index.equals(indexes[0]) for index in indexes[1:]):
            raise DataError(
                "The pandas objects in the data have different indexes, so their rows may not match. "
                "Join them in one frame, or pass plain arrays."
            )
        columns = {name: _copy_column(values) for name, values in source.items()}
        lengths = {name: len(values) if values.ndim else None for name, values in columns.items()}
        if None in lengths.values() or len(set(lengths.values())) > 1:
            found = listing([f"{name!r} has {length or 'no rows'}" for name, length in lengths.items()], 10)
            raise DataError(
                f"Every column needs one entry for each subject along its first axis, but {found}."
            )
        return cls(columns, indexes[0] if indexes else pd.RangeIndex(next(iter(lengths.values()), 0)))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def names(self) -> tuple[Any, ...]:
        return tuple(self.columns)

    def __getitem__(self, name: Any) -> Any:
        return column_of(self.columns, name)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The one-dimensional columns, as formulas and models read them."""
        if isinstance(self.columns, pd.DataFrame):
            return self.columns
        flat = {name: getattr(v, "array", v) for name, v in self.columns.items() if v.ndim == 1}
        return pd.DataFrame(flat, index=self.index)

    def take(self, keep: np.ndarray) -> Data:
        if isinstance(self.columns, pd.DataFrame):
            return Data(self.columns.iloc[keep], self.index[keep])
        return Data({name: values[keep] for name, values in self.columns.items()}, self.index[keep])


def _copy_column(values: Any) -> Any:
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return pd.Series(values, copy=True)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    if (
        type(values).__module__.startswith("polars")
        and hasattr(values, "null_count")
        and len(values.shape) == 1
    ):
        return _from_polars(values)
    if isinstance(values, list | tuple) and any(isinstance(item, str) for item in values):
        return np.array(values, dtype=object)  # NumPy would turn a NaN among text into "nan"
    return np.array(values, order="C")


def _from_polars(column: Any) -> pd.Series:
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True))
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="Int64")
    values = column.to_numpy()
    return pd.Series(values if values.ndim == 1 else list(values))


def column_of(columns: Any, name: Any) -> Any:
    """One column, or a `DataError` that suggests the nearest name."""
    if name not in columns:
        raise unknown("column", name, columns)
    values = columns[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The data has more than one column named {name!r}. Rename or drop the copies.")
    return values


def gaps_in(values: Any) -> np.ndarray:
    """True where a value is missing."""
    gaps = np.asarray(pd.isna(values))
    if isinstance(values.dtype, pd.api.extensions.ExtensionDtype) and types.is_float_dtype(values.dtype):
        # Nullable and Arrow floats can hold a NaN that is not their null.
        return gaps | np.isnan(values.to_numpy(float, na_value=np.nan))
    return gaps


def describe_rows(index: pd.Index, rows: np.ndarray) -> str:
    """The rows marked in `rows`, by their labels, for a message."""
    labels = index[rows]
    return f"row {labels[0]}" if len(labels) == 1 else f"{len(labels):,} rows ({listing(labels)})"


def refuse_gaps(frame: pd.DataFrame, names: tuple[str, ...], role: str) -> None:
    """Raise `GapError` for the first of the columns that has a missing value."""
    for name in names:
        raise_if_gaps(gaps_in(column_of(frame, name)), frame.index, name, role)


def raise_if_gaps(gaps: np.ndarray, index: pd.Index, name: object, role: str) -> None:
    if gaps.any():
        raise GapError(
            f"Column {name!r} ({role}) is missing in {describe_rows(index, gaps)}, and it must be known for "
            'every subject. Fill it in, or pass missing="drop" to leave those rows out.',
            gaps,
        )


def numbers_in(values: Any, name: object, index: pd.Index) -> np.ndarray | None:
    """The column as int64, or as float64 with NaN for gaps; None if it holds labels or dates."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return np.asarray(values, dtype=np.int64 if values.dtype.kind in "iu" else np.float64)
    if values.dtype.kind in "mMcUS":
        return None
    gaps = gaps_in(values)
    present = np.asarray(values, dtype=object)[~gaps]
    kind = types.infer_dtype(present)
    if kind in ("mixed", "mixed-integer"):
        numeric = np.array([isinstance(item, Number | np.bool_) for item in present])
        if numeric.any() and not numeric.all():
            stray = np.flatnonzero(~gaps.ravel())[~numeric] // (gaps.size // len(gaps))
            raise DataError(
                f"Column {name!r} mixes numbers with text: {present[~numeric][0]!r} in row "
                f"{index[stray[0]]}. Correct that value or set it to NaN; for a categorical variable, make "
                "every value text."
            )
        if not numeric.any():
            return None
    elif kind not in ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"):
        return None
    if kind == "integer" and not gaps.any():
        return present.astype(np.int64).reshape(gaps.shape)
    numbers = np.full(gaps.shape, np.nan)
    numbers[~gaps] = present.astype(float)
    return numbers


def group_codes(columns: list[Any]) -> tuple[np.ndarray, int]:
    """A code for each distinct combination of values, in order of appearance, and the number of codes."""
    codes, count = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        for part in [column] if column.ndim == 1 else column.reshape(len(column), -1).T:
            if count == len(codes):
                break
            part_codes, levels = pd.factorize(part, use_na_sentinel=False)
            codes, combinations = pd.factorize(codes * len(levels) + part_codes)
            count = len(combinations)
    return codes, count


def first_of_each(codes: np.ndarray, count: int) -> np.ndarray:
    """The position of the first row that has each code."""
    first = np.zeros(count, dtype=np.int64)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first
