"""A private copy of the caller's data, whatever container it came in."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from eqsolve._data.origin import Origin, Subset, origin_of
from eqsolve._data.scope import Scope
from eqsolve._errors import DataError, listing, unknown
from eqsolve._types import DataLike, Values

# Numbers that differ by this share of their size are taken to differ only by rounding, as in R.
ROUNDING = 1.5e-8
# With more columns than this, most are never read.
_WIDE = 100


class GapError(DataError):
    """Values are missing where none may be. `missing="drop"` removes `rows` and tries again."""

    def __init__(self, message: str, rows: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.rows = rows


class Context(NamedTuple):
    """The derived columns that a stack `shares`, and the variables that each complete-case part `needs`.

    `fixed` has the values at which the fit holds parameters of the estimator that is being planned.
    """

    shares: Mapping[str, object]
    needs: Mapping[Hashable, tuple[Hashable, ...]]
    fixed: Mapping[str, ArrayLike] = {}


_NO_CONTEXT = Context({}, {})


class Data:
    """Named columns whose first axis is the subject.

    Formulas also need `counts`, the subjects that each row stands for, and the `subset` that the rows are.
    `pooled` numbers the data set of each row, if several are one below the other. Some rows of a wide frame
    are kept only as a `Subset` of it, so that its unread columns are not held twice.
    """

    _taken: Callable[[], pd.DataFrame | None] = staticmethod(lambda: None)

    def __init__(
        self,
        columns: pd.DataFrame | dict[Hashable, Values] | Subset,
        index: pd.Index,
        counts: np.ndarray | None = None,
        subset: Subset | None = None,
        pooled: np.ndarray | None = None,
        context: Context = _NO_CONTEXT,
    ) -> None:
        self._columns, self.index, self.counts, self.subset = columns, index, counts, subset
        self.pooled, self.context = pooled, context
        self._origins: dict[tuple[Scope, bool], Origin] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_taken"} | {"_origins": {}}

    @classmethod
    def copy_of(cls, source: DataLike) -> Data:
        if type(source).__module__.startswith("polars") and hasattr(source, "get_columns"):
            source = pd.DataFrame({column.name: _from_polars(column) for column in source.get_columns()})
        if isinstance(source, pd.DataFrame):
            data = cls(frame := lazy_copy(source), source.index)
            dtypes = frame.dtypes.to_numpy()
            for position, dtype in enumerate(dtypes if any(map(_is_arrow_dictionary, set(dtypes))) else ()):
                if _is_arrow_dictionary(dtype):
                    frame.isetitem(position, with_pandas_categories(frame.iloc[:, position]))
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
    def behind(cls, frame: pd.DataFrame) -> Data:
        """The `Data` of a frame from `frame_for`, with its counts and its array columns."""
        if (origin := origin_of(frame)) is None:
            return cls(frame, frame.index)
        columns = {**dict(frame.items()), **origin.arrays} if origin.arrays else frame
        return cls(columns, frame.index, origin.counts, origin.subset)

    @classmethod
    def _from_mapping(cls, source: Mapping[str, ArrayLike]) -> Data:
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
    def columns(self) -> pd.DataFrame | dict[Hashable, Values]:
        if not isinstance(own := self._columns, Subset):
            return own
        # It lasts for as long as somebody uses it.
        if (frame := self._taken()) is None:
            self._taken = weakref.ref(frame := own.whole.iloc[own.positions])
        return frame

    @property
    def names(self) -> tuple[Hashable, ...]:
        return tuple(self._columns.whole if isinstance(self._columns, Subset) else self._columns)

    def __getitem__(self, name: Hashable) -> Values:
        if isinstance(own := self._columns, Subset):
            return rows_of(column_of(own.whole, name), own.positions)
        return column_of(own, name)

    @property
    def frame(self) -> pd.DataFrame:
        """The one-dimensional columns, as formulas and models read them."""
        return columns if isinstance(columns := self.columns, pd.DataFrame) else self._flat

    @cached_property
    def _flat(self) -> pd.DataFrame:
        flat = {name: getattr(v, "array", v) for name, v in self.columns.items() if v.ndim == 1}
        return pd.DataFrame(flat, index=self.index)

    def frame_for(self, scope: Scope, *, for_model: bool) -> pd.DataFrame:
        """`frame`, for an estimator whose formulas see `scope`."""
        if (scope, for_model) not in self._origins:
            columns = self._columns if isinstance(self._columns, dict) else {}
            arrays = {name: each for name, each in columns.items() if each.ndim > 1}
            self._origins[scope, for_model] = Origin(
                self.index, scope, counts=self.counts, subset=self.subset, for_model=for_model, arrays=arrays
            )
        frame = self.frame.copy(deep=False)
        frame.index = self._origins[scope, for_model].index
        return frame

    def take(self, rows: np.ndarray) -> Data:
        """The rows that a mask or an array of positions picks."""
        whole, positions = self.subset or (self.frame, np.arange(len(self)))
        columns: pd.DataFrame | dict[Hashable, Values] | Subset
        if isinstance(own := self._columns, Subset):
            columns = Subset(own.whole, own.positions[rows])
        elif isinstance(own, pd.DataFrame):
            columns = Subset(own, np.arange(len(own))[rows]) if own.shape[1] > _WIDE else own.iloc[rows]
        else:
            columns = {name: rows_of(values, rows) for name, values in own.items()}
        pooled = None if self.pooled is None else self.pooled[rows]
        return Data(columns, self.index[rows], None, Subset(whole, positions[rows]), pooled, self.context)

    def counted(self, counts: np.ndarray | None) -> Data:
        counts = None if counts is None or (counts == 1).all() else counts
        return Data(self._columns, self.index, counts, self.subset, self.pooled, self.context)

    def in_context(self, context: Context) -> Data:
        """The same data, with its formulas still coded once."""
        clone = object.__new__(Data)
        vars(clone).update(vars(self), context=context)
        return clone

    def holding(self, fixed: Mapping[str, ArrayLike] | None) -> Data:
        """For planning an estimator that has these parameters held."""
        is_same = not (fixed or self.context.fixed)
        return self if is_same else self.in_context(self.context._replace(fixed=fixed or {}))

    def with_columns(self, changed: Mapping[str, Values]) -> Data:
        """The same rows, with arrays in place of some columns or beside them."""
        columns = (
            self.columns.copy(deep=False) if isinstance(self.columns, pd.DataFrame) else dict(self.columns)
        )
        for name, values in changed.items():
            columns[name] = values
        return Data(columns, self.index, self.counts, self.subset, self.pooled, self.context)


def lazy_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """A private copy. From version 3, pandas copies a column only when either side writes to it."""
    return frame.copy(deep=pd.__version__.startswith("2."))


def rows_of(values: pd.Series | np.ndarray, rows: np.ndarray) -> pd.Series | np.ndarray:
    return values.iloc[rows] if isinstance(values, pd.Series) else values[rows]


def without_index(values: Values) -> Any:
    """A column's values, for joining to rows whose index differs or repeats."""
    return values.array if isinstance(values, pd.Series) else values


def evenly_spaced(items: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the items, with the first and the last."""
    return items[np.unique(np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int))]


def _is_arrow_dictionary(dtype: object) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def with_pandas_categories(values: pd.Series) -> pd.Series:
    """An Arrow dictionary as a categorical. Unless ordered, its entries are only in order of appearance."""
    if not _is_arrow_dictionary(values.dtype):
        return values
    import pyarrow

    found = pyarrow.chunked_array(values.array.__arrow_array__()).to_pandas().array
    ordered = found if found.ordered else found.reorder_categories(found.categories.sort_values())
    return pd.Series(ordered, values.index, name=values.name)


def _copy_column(values: ArrayLike) -> Values:
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return with_pandas_categories(pd.Series(values, copy=True))
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    if (
        type(values).__module__.startswith("polars")
        and hasattr(values, "null_count")
        and len(getattr(values, "shape", ())) == 1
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


def column_of(columns: pd.DataFrame | Mapping[Hashable, Values], name: Hashable) -> Values:
    """One column, or a `DataError` that suggests the nearest name."""
    if name not in columns:
        raise unknown("column", name, columns)
    values = columns[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The data has more than one column named {name!r}. Rename or drop the copies.")
    return with_pandas_categories(values) if isinstance(values, pd.Series) else values


def is_numeric(values: object) -> bool:
    """Whether it is an array of plain numbers or booleans, and so not of labels, dates or categories."""
    return isinstance(dtype := getattr(values, "dtype", None), np.dtype) and dtype.kind in "biuf"


def gaps_in(values: Values) -> np.ndarray:
    """True where a value is missing."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return np.isnan(values if isinstance(values, np.ndarray) else values.to_numpy())
    gaps = np.asarray(pd.isna(values))
    if isinstance(values.dtype, pd.api.extensions.ExtensionDtype) and types.is_float_dtype(values.dtype):
        # Nullable and Arrow floats can hold a NaN that is not their null.
        return gaps | np.isnan(pd.Series(values).to_numpy(float, na_value=np.nan))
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


def numbers_in(values: Values, name: object, index: pd.Index) -> np.ndarray | None:
    """The column as int64, or as float64 with NaN for gaps; None if it holds labels or dates."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        whole = values.dtype.kind == "i" or (values.dtype.kind == "u" and _fits_int64(np.asarray(values)))
        return np.asarray(values, dtype=np.int64 if whole else np.float64)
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
    if kind == "integer" and not gaps.any() and _fits_int64(present):
        return present.astype(np.int64).reshape(gaps.shape)
    numbers = np.full(gaps.shape, np.nan)
    numbers[~gaps] = present.astype(float)
    return numbers


def made_whole(numbers: np.ndarray) -> np.ndarray:
    """Round the numbers that are whole but for rounding error, such as 0.07 * 100."""
    return np.where(np.isclose(numbers, numbers.round(), ROUNDING, 0), numbers.round(), numbers)


def in_type_of(numbers: np.ndarray, dtype: object) -> np.ndarray:
    """The numbers in a NumPy type, if it can hold them all exactly."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "bif" or dtype == numbers.dtype:
        return numbers
    with np.errstate(invalid="ignore"):
        converted = numbers.astype(dtype)
    return converted if (converted == numbers).all() else numbers


def _fits_int64(integers: np.ndarray) -> bool:
    return int(integers.min(initial=0)) >= -(2**63) and int(integers.max(initial=0)) < 2**63


def group_codes(columns: Sequence[Values]) -> tuple[np.ndarray, int]:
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
