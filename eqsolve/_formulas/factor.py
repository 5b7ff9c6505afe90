"""One factor of a formula, such as `x`, `C(stage)` or `bs(age, df=4)`, as numbers on any rows."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._data.columns import level_codes, traced_codes
from eqsolve._data.origin import Origin, same_columns
from eqsolve._errors import DataError
from eqsolve._formulas.expression import Expression, any_missing, same_values
from eqsolve._formulas.frozen import as_table, unwrapped
from eqsolve._formulas.names import Parsed, library_names
from eqsolve._formulas.quoting import quoted
from eqsolve._formulas.variables import Columns, Rows, one_for_each_subject

_PROBED_ROWS = 16


def lookup(name: str) -> Parsed:
    """The code that only reads a column."""
    return Parsed(ast.Name("_column", ast.Load()), {"_column": name}, {})


class DesignFactor(NamedTuple):
    """A factor as `Design.terms` describes it."""

    label: str
    formula: str
    variables: tuple[str, ...]
    is_column: bool
    groups: str | None
    logarithm: str | None


class Factor:
    """`read` gives a column for each of a numeric factor's fields, or one of positions among `levels`.

    A gap is NaN there, and a value that is not defined is infinite. A factor that `looks_at_others` in a way
    that cannot be frozen, as `x.rank()` does, has values only for the fitted rows.
    """

    def __init__(self, text: str, parse: Callable[[], Parsed], rows: Rows, origin: Origin) -> None:
        self.text, self._data, self._types = text, rows.data, rows.variables
        self._expression = expression = self._frozen(parse(), rows, origin.counts)
        self.variables, self.needed = expression.variables, expression.needed
        positions = rows.complete(self.needed)
        if not len(positions):
            raise DataError(f"No row has every variable of the term {text!r}. Remove it from the formula.")
        columns = rows.take(self.variables, positions)
        self.looks_at_others = not expression.is_elementwise and not self._is_rowwise(columns)
        self.stateful = expression.is_frozen or self.looks_at_others
        evaluated: np.ndarray | slice = slice(None)
        if self.looks_at_others:
            self._refuse_arrays_by_row(len(rows), origin)
            if self._follows_order(columns):
                positions, self.needed = np.arange(len(rows)), ()
                columns, evaluated = self._in_sequence(parse, rows, origin)
            elif origin.counts is not None:
                subjects = one_for_each_subject(positions, origin.counts, text)
                columns, evaluated = rows.take(self.variables, subjects), np.searchsorted(subjects, positions)
        value = self._evaluate(columns)
        if self.looks_at_others and origin.counts is not None:
            self._require_equal_copies(value, evaluated, origin.counts[positions])
        gaps = self._gaps(columns, value)[evaluated]
        self._learn(value, evaluated, gaps)
        self.fitted = self._coded(as_table(value)[evaluated], gaps, positions, rows.data.index)
        self._sample = None
        if expression.callers and not self.looks_at_others:
            probed = {
                name: column[:: -(-len(column) // 256)].reset_index(drop=True)
                for name, column in columns.items()
            }
            self._sample = probed, as_table(expression(probed)).copy()

    def _frozen(self, parsed: Parsed, rows: Rows, counts: np.ndarray | None) -> Expression:
        def subjects(variables: Collection[str], needed: Collection[str]) -> Columns:
            return rows.take(variables, one_for_each_subject(rows.complete(needed), counts, self.text))

        expression = Expression(parsed)
        if not expression.variables:
            raise DataError(
                f"The term {self.text!r} reads no column. Add its values to the data, and name them."
            )
        expression.freeze(subjects)
        return expression

    def _evaluate(self, columns: Columns) -> object:
        value = self._expression(columns)
        if len(as_table(value)) != len(next(iter(columns.values()))):
            raise DataError(
                f"The term {self.text!r} does not give one value for each row. Make it a function of the "
                "data's columns, and add to the data any array that it reads."
            )
        return value

    def _agrees_on(self, columns: Columns, whole: np.ndarray, rows: np.ndarray) -> bool:
        try:
            part = self._expression(
                {name: each.iloc[rows].reset_index(drop=True) for name, each in columns.items()}
            )
        except Exception:  # a term that needs its other rows can fail in any way without them
            return False
        return same_values(part, whole[rows])

    def _is_rowwise(self, columns: Columns) -> bool:
        """Whether a few rows alone get the values that they have among all: scattered ones, and extremes."""
        whole = as_table(self._evaluate(columns))
        few = max(1, min(_PROBED_ROWS, len(whole) // 3))
        parts = [np.random.default_rng(0).permutation(len(whole))[:few]]
        for column in columns.values():
            order = np.argsort(column.to_numpy() if column.dtype.kind in "biuf" else pd.factorize(column)[0])
            parts += [order[:few], order[::-1][:few]]
        return all(self._agrees_on(columns, whole, rows) for rows in parts)

    def _follows_order(self, columns: Columns) -> bool:
        whole = as_table(self._evaluate(columns))
        shuffled = np.random.default_rng(0).permutation(len(whole))
        return not all(self._agrees_on(columns, whole, rows) for rows in (shuffled, shuffled[::-1]))

    def _refuse_arrays_by_row(self, rows: int, origin: Origin) -> None:
        lengths = {rows, len(origin.subset.whole) if origin.subset else rows}
        for name, value in self._expression.callers.items():
            if isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame) and len(value) in lengths:
                raise DataError(
                    f"The term {self.text!r} reads {name!r}, which has a value for each row but is not in "
                    "the data, so it could not follow dropped or new rows. Add it to the data as a column."
                )

    def _in_sequence(
        self, parse: Callable[[], Parsed], rows: Rows, origin: Origin
    ) -> tuple[Columns, np.ndarray]:
        """A lag is taken among all the rows that were given, before any is dropped."""
        if origin.counts is not None:
            raise self._not_for_counts()
        evaluated = np.arange(len(rows))
        if origin.subset:
            whole, positions = origin.subset
            if same_columns(whole.iloc[positions], rows.data, self.variables):
                rows, evaluated = Rows(whole, rows.variables), positions
        everyone = np.arange(len(rows))
        self._expression = Expression(parse())
        self._expression.freeze(lambda variables, _: rows.take(variables, everyone))
        return rows.take(self.variables, everyone), evaluated

    def _require_equal_copies(self, value: object, first: np.ndarray | slice, counts: np.ndarray) -> None:
        table = as_table(value)
        if not same_values(table, np.repeat(table[first], counts.astype(np.int64), axis=0)):
            raise self._not_for_counts()

    def _not_for_counts(self) -> DataError:
        return DataError(
            f"The term {self.text!r} depends on the order of the rows, so it has no one value for a row that "
            "stands for several subjects. Store the term as a column."
        )

    def _gaps(self, columns: Columns, value: object) -> np.ndarray:
        table = as_table(value)
        if self._expression.is_elementwise and not pd.isna(table).any():
            return np.zeros(len(table), bool)
        return self._expression.gaps(columns)

    def _learn(self, value: object, evaluated: np.ndarray | slice, gaps: np.ndarray) -> None:
        """The levels, if there are any, and an `example` from which formulaic can name the columns."""
        from formulaic.materializers.types import FactorValues

        plain, table = unwrapped(value), as_table(value)
        metadata = getattr(value, "__formulaic_metadata__", None)
        declared = metadata is not None and metadata.kind.value == "categorical"
        is_categorical = isinstance(getattr(plain, "dtype", None), pd.CategoricalDtype)
        self.levels: list[object] | None = None
        self.is_boolean, self.example = table.dtype == bool, value
        if gaps.all():
            raise DataError(f"The term {self.text!r} has no value in any row. Change it, or remove it.")
        if not declared and not is_categorical and table.dtype.kind in "mM":
            raise self._dates_refused()
        if not (declared or is_categorical or table.dtype.kind in "OUS"):
            first = (
                {name: as_table(part)[:1, 0] for name, part in plain.items()}
                if isinstance(plain, dict)
                else None
            )
            shortened = plain.iloc[:1] if isinstance(plain, pd.DataFrame) else first or np.asarray(plain)[:1]
            self.example = FactorValues(shortened, metadata=metadata) if metadata else shortened
            return
        present = pd.Series(plain).iloc[evaluated][~gaps].dropna().astype("category")
        distinct = (
            present.cat.remove_unused_categories().drop_duplicates().sort_values().reset_index(drop=True)
        )
        self.levels = distinct.tolist()
        self.example = FactorValues(distinct, metadata=metadata) if declared else _as_categories(distinct)

    def _dates_refused(self) -> DataError:
        return DataError(
            f"The term {self.text!r} holds dates or durations. Convert it to a number, as in "
            "I((day - day.min()).dt.days), or to groups, as in C(day.dt.month)."
        )

    def _coded(
        self, table: np.ndarray, gaps: np.ndarray, positions: np.ndarray, index: pd.Index
    ) -> np.ndarray:
        if self.levels is None:
            values = table.astype(float)
        else:
            labels = pd.DataFrame({self.text: table[:, 0]}, index[positions])
            values = np.full((len(table), 1), np.nan)
            values[~gaps, 0] = level_codes(labels[~gaps], self.text, self.levels)
        values[np.isnan(values)] = np.inf
        values[gaps] = np.nan
        if len(positions) == len(index):
            return values
        coded = np.full((len(index), values.shape[1]), np.nan)
        coded[positions] = values
        return coded

    def declare(self, levels: list[object]) -> None:
        """Take the levels that the formula lists, which may have another order, or some that nobody has."""
        assert self.levels is not None
        seen = np.isfinite(self.fitted)
        position = {level: at for at, level in enumerate(levels)}
        self.fitted[seen] = np.array([position[level] for level in self.levels])[
            self.fitted[seen].astype(int)
        ]
        self.levels = levels

    def read(self, rows: Rows) -> np.ndarray:
        if same_columns(rows.data, self._data, self.variables):
            return self.fitted
        if self.looks_at_others:
            raise DataError(
                f"The term {self.text!r} depends on the other rows, so it would mean something else on new "
                "data. Store it as a column of the data before fitting, and give that column its new values."
            )
        if self._sample and not same_values(self._expression(self._sample[0]), self._sample[1]):
            raise DataError(
                f"The term {self.text!r} has changed since the fit: a function in it, or a value that the "
                "function refers to, was edited. Fit again."
            )
        positions = rows.complete(self.needed)
        if not len(positions):
            return np.full((len(rows), self.fitted.shape[1]), np.nan)
        columns = rows.take(self.variables, positions)
        value = self._evaluate(columns)
        return self._coded(as_table(value), self._gaps(columns, value), positions, rows.data.index)

    @property
    def grouping(self) -> str | None:
        """The variable whose own values are the levels."""
        return None if self.levels is None else self._expression.grouping()

    @property
    def public(self) -> DesignFactor:
        function, column = self._expression.applied() or (None, None)
        logarithm = column if function is np.log else None
        is_column = self.variables == (self.text,)
        # Braces hold any code, but a lone call reads better without them.
        code = self.text if self._expression.is_one_call else f"{{{self.text}}}"
        formula = quoted(self.text) if is_column else code
        return DesignFactor(self.text, formula, self.variables, is_column, self.grouping, logarithm)

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        """`read` on the device, for the factors that are plain groups, arithmetic or common transforms.

        Any other is computed on the host, if its variables are all there.
        """
        if self.grouping is not None:
            return traced_codes(data[self.grouping], self.levels or ())[:, None]
        if not any(isinstance(data[name], jax.Array) for name in self.variables):
            constant = pd.DataFrame({name: data[name] for name in self.variables})
            return jnp.asarray(self.read(Rows(constant, self._types)))
        if self.levels is not None or self.needed != self.variables:
            raise NotImplementedError
        missing = any_missing(data, self.variables)[:, None]
        values = self._expression.traced(data).reshape(len(missing), -1)
        return jnp.where(missing, jnp.nan, jnp.where(jnp.isnan(values), jnp.inf, values))

    def moved(self, data: Mapping[str, jax.Array]) -> jax.Array:
        """`read` at traced values of its variables, with the coding of the fitted data."""
        try:
            if self.looks_at_others:
                raise NotImplementedError
            if self.levels is not None:
                return self.traced(data)
            rows = len(data[self.variables[0]])
            return self._expression.traced_as_frozen(data).reshape(rows, -1)
        except Exception as error:  # a term is any Python code
            raise DataError(
                f"The term {self.text!r} cannot follow a value that is computed in the function. Give "
                "with_values a constant, or write the term with arithmetic, NumPy's functions or a spline."
            ) from error


def _as_categories(values: pd.Series) -> object:
    categorical: Any = library_names()["C"]
    return categorical(values)
