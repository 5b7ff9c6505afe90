"""Derived columns: outcomes coded as numbers, and strata coded as cells."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._data.frame import Data, column_of, describe_rows, gaps_in, numbers_in, refuse_gaps
from eqsolve._errors import DataError, listing
from eqsolve._types import Values

# A numeric variable with more values than this may be a measurement rather than a set of groups.
_FEW_LEVELS = 20

_NO_AND_YES = {("0", "1"), ("no", "yes"), ("n", "y"), ("false", "true"), ("negative", "positive")}
# One of the values of a categorical variable.
Level: TypeAlias = Hashable


class Input(NamedTuple):
    """A derived column's factor `part`, or a `variable` of the data, or else the column itself."""

    part: str | None = None
    variable: str | None = None


class Recoder(NamedTuple):
    """`function(inputs, moved)` gives some rows of a column, when variables are `moved` to traced values.

    If it `has_learnt` knots or statistics, they are those of one data set.
    """

    inputs: tuple[Input, ...]
    function: Callable[[Sequence[jax.Array], Mapping[str, jax.Array]], jax.Array]
    has_learnt: bool = False


class Column(ABC):
    """The base class of derived columns, which are computed from the data before the fit.

    Give one a name in an estimator's `columns=`, and the function reads it as `row[name]`. A subclass sets
    `variables` and writes `values`. Standard errors treat a derived column as data, so anything that must
    count as estimated belongs in the equations instead.

    Attributes:
        variables: The columns of the data that it is computed from.
        stateful: Leave it False only if each row's value depends on that row alone. That is a promise that
            one object can code any data set, so a simulation builds it once. Set it to True if the column has
            learnt anything from its data, such as a mean or a spline's knots. A simulation then learns it
            again from each data set. A bootstrap keeps it as it is either way.

    >>> import eqsolve as eq
    >>> class Initial(eq.Column):
    ...     variables = ("name",)
    ...     def values(self, data):
    ...         return (data["name"].str[0] == "A").to_numpy(float)
    >>> share = eq.Equations(lambda theta, row: row["A"] - theta, 0.0, columns={"A": Initial()})
    >>> share.fit({"name": ["Ash", "Elm", "Fir", "Oak"]}).params.round(6).tolist()
    [0.25]
    """

    variables: tuple[str, ...]
    stateful: bool = False
    # What a fit that reads the column warns of.
    _caution: str | None = None

    @abstractmethod
    def values(self, data: pd.DataFrame) -> np.ndarray:
        """Compute the column.

        Args:
            data: A frame with its `variables`. It need not be the one that the column was built on.

        Returns:
            An array with an entry for each row, which is NaN where it is missing.
        """

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        """For subclasses: compute the same values with `jax.numpy`, so that simulations stay compiled.

        It is optional. Without it, simulations call `values` for each data set.

        Args:
            data: A JAX array for each column.

        Returns:
            The array of `values`, but infinite for a level that was not seen when the column was built.
        """
        raise NotImplementedError

    def relearnt(self, data: pd.DataFrame) -> Column:
        """For subclasses that are `stateful`: build the same kind of column from other data.

        It is optional. Without it, simulations build the whole estimator again for each data set.

        Args:
            data: The other data.

        Returns:
            A column whose entries have the same shape and meaning.

        Raises:
            NotImplementedError: If these data would give it another shape.
        """
        raise NotImplementedError

    @property
    def _learns_from(self) -> tuple[str, ...]:
        """Columns that it is trained on as they are in the data, whatever values it is then asked about."""
        return ()

    @property
    def _depends_on(self) -> tuple[str, ...]:
        """The variables, and any others that decide its values."""
        return (*self.variables, *self._learns_from)

    @property
    def _is_iterative(self) -> bool:
        """Whether its values come from a solver, its own or that of a column which it holds."""
        return any(isinstance(each, Column) and each._is_iterative for each in vars(self).values())

    @property
    def _is_users(self) -> bool:
        """Then nothing is known of how it computes its values."""
        return not str(type(self).values.__module__).startswith("eqsolve.")

    def _on(self, data: Data) -> Values:
        return np.asarray(self.values(data.frame))

    def _for_fit(self, sources: Any, members: Sequence[Column]) -> Column:
        """The column as it is for the fit of these `Sources`, among the rows that are all these `members`."""
        return self

    def _part(self, name: str, data: Data) -> np.ndarray:
        raise NotImplementedError

    def _traced_part(self, name: str, data: Mapping[str, jax.Array]) -> jax.Array:
        raise NotImplementedError

    def _can_be_varied(self, changed: Collection[str]) -> bool:
        """Whether `traced` is right on a subset of the rows, in which these variables have other values."""
        return not self.stateful

    def _recoder(self, names: Collection[str]) -> Recoder:
        if self.stateful or type(self).traced is Column.traced:
            raise DataError(
                f"A column of type {type(self).__name__} cannot follow a traced value of {listing(names)}. "
                "Give with_values a constant."
            )
        others = [name for name in self.variables if name not in names]
        return Recoder(
            tuple(Input(variable=name) for name in others),
            lambda inputs, moved: self.traced({**dict(zip(others, inputs, strict=True)), **moved}),
        )


class Cells(Column):
    """A derived column that numbers the combinations of some variables from 0, such as the strata.

    Args:
        variables: The names of the columns to cross.
        data: The data in which to find the cells.
        allow_gaps: Treat "missing" as one more level. Otherwise a gap is an error.
        strict: Refuse any numeric variable with over 20 values, even if they are whole numbers.
        remedy: The advice that ends the error for a variable that looks continuous.

    Attributes:
        labels: The names of the cells.

    Raises:
        DataError: If a variable has gaps, or looks continuous.

    >>> import eqsolve as eq
    >>> eq.Cells(["relapse", "local_unfavorable"], eq.datasets.wilms()).labels[1]
    'relapse=0, local_unfavorable=1'
    """

    def __init__(
        self,
        variables: Sequence[str],
        data: pd.DataFrame,
        *,
        allow_gaps: bool = False,
        strict: bool = False,
        remedy: str = "Group it into a few categories, for example with pandas.qcut.",
    ) -> None:
        self.variables = tuple(dict.fromkeys(variables))
        self._allow_gaps = allow_gaps
        for name in self.variables:
            if _looks_continuous(column_of(data, name), strict):
                raise DataError(
                    f"Column {name!r} looks continuous ({data[name].nunique():,} distinct values in "
                    f"{len(data):,} rows), so it cannot define strata. {remedy} If its values really are "
                    'groups, convert it with .astype("category").'
                )
        self._levels = [_levels_of(column_of(data, name)) for name in self.variables]
        self._sizes = [len(levels) + 1 for levels in self._levels]
        if np.prod(self._sizes, dtype=float) > 2**62:
            raise DataError(f"The columns {listing(self.variables)} have too many combinations. {remedy}")
        self._occupied, first = np.unique(self._combined(data), return_index=True)
        self.labels = tuple(describe_cell(data, self.variables, row) for row in first.tolist())

    def _combined(self, data: pd.DataFrame) -> np.ndarray:
        if not self._allow_gaps:
            refuse_gaps(data, self.variables, "a stratum")
        combined = np.zeros(len(data), dtype=np.int64)
        for name, levels, size in zip(self.variables, self._levels, self._sizes, strict=True):
            combined = combined * size + np.nan_to_num(level_codes(data, name, levels), nan=size - 1).astype(
                int
            )
        return combined

    def values(self, data: pd.DataFrame) -> np.ndarray:
        codes = pd.Index(self._occupied).get_indexer(self._combined(data))
        if (codes < 0).any():
            cell = describe_cell(data, self.variables, int(np.argmin(codes)))
            raise DataError(f"The cell {cell} was not in the fitted data. Leave those rows out, or refit.")
        return codes.astype(np.int64)

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        combined = jnp.zeros(len(next(iter(data.values()))))
        for name, levels, size in zip(self.variables, self._levels, self._sizes, strict=True):
            codes = traced_codes(data[name], levels)
            combined = combined * size + jnp.where(jnp.isnan(codes), size - 1, codes)
        return traced_codes(combined, self._occupied)


class Categories(Column):
    """A derived column with the position of each value among its levels, from 0. It is NaN for a gap.

    Args:
        variable: The name of the column.
        data: The data in which to find the levels.
        levels: The levels in order. By default they are those present: a categorical's in its own order, and
            others sorted.
        role: What the column is, such as "the outcome". If it is given, a gap is an error that uses these
            words.

    Raises:
        DataError: If there is no such column. `values` raises it for a value that is not among the levels.

    >>> import pandas as pd
    >>> import eqsolve as eq
    >>> data = pd.DataFrame({"size": ["small", "large", None]})
    >>> eq.Categories("size", data, levels=["small", "large"]).values(data).tolist()
    [0.0, 1.0, nan]
    """

    def __init__(
        self,
        variable: str,
        data: pd.DataFrame,
        *,
        levels: Sequence[Level] | None = None,
        role: str | None = None,
    ) -> None:
        self.variables = (variable,)
        self.levels = tuple(_levels_of(column_of(data, variable)) if levels is None else levels)
        self._role = role

    @classmethod
    def binary(
        cls, variable: str, data: pd.DataFrame, *, event: Level = None, role: str | None = None
    ) -> Categories:
        """Code a column of two values as 1 for the event and 0 for the other.

        Args:
            variable, data, role: As for `Categories`.
            event: The value that is the event. By default it is 1, True or the later level, and a fit warns
                if only the sorting of two labels chose it.

        Returns:
            A `Categories` column.

        Raises:
            DataError: If the column does not take exactly two values.

        >>> import pandas as pd
        >>> import eqsolve as eq
        >>> data = pd.DataFrame({"end": ["died", "lived"]})
        >>> eq.Categories.binary("end", data, event="died").values(data).tolist()
        [1.0, 0.0]
        """
        numbers_in(column_of(data, variable), variable, data.index)
        levels = _levels_of(column_of(data, variable))
        if len(levels) != 2:
            raise DataError(
                f"Column {variable!r} must take exactly two values, but it takes {len(levels)}: "
                f"{listing(levels)}. Recode it as 0/1, booleans or two labels, with NaN for unknown values."
            )
        if set(levels) == {0, 1}:
            levels.sort(key=bool)
        if event is not None:
            matches = [level for level in levels if level == event or show_level(level) == str(event)]
            if not matches:
                raise DataError(
                    f"event={event!r} is not a value of {variable!r}. Choose from: {listing(levels)}."
                )
            levels.sort(key=lambda level: bool(level == matches[0]))
        column = cls(variable, data, levels=levels, role=role)
        if event is None and not _says_which_is_the_event(data[variable], levels):
            other, chosen = column.labels
            column._caution = (
                f"The event is taken to be {variable} = {chosen}, only because that sorts after {other}. Say "
                f"which it is, with event={levels[1]!r} or event={levels[0]!r}."
            )
        return column

    @property
    def labels(self) -> tuple[str, ...]:
        """The levels as text."""
        return tuple(show_level(level) for level in self.levels)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        if self._role:
            refuse_gaps(data, self.variables, self._role)
        return level_codes(data, self.variables[0], self.levels)

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        return traced_codes(data[self.variables[0]], self.levels)


def _levels_of(values: pd.Series) -> list[Level]:
    present = values[~gaps_in(values)]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(present.cat.remove_unused_categories().cat.categories)
    return sorted(present.unique().tolist(), key=lambda level: (isinstance(level, str), level))


def _says_which_is_the_event(values: pd.Series, levels: Sequence[Level]) -> bool:
    """Whether the later level is the event by its meaning, or by an order that somebody gave the two."""
    meanings = [str(level).strip().casefold() for level in levels]
    if set(levels) == {0, 1} or tuple(meanings) in _NO_AND_YES:
        return True
    is_sorted = list(levels) == sorted(levels, key=lambda level: (isinstance(level, str), level))
    return isinstance(values.dtype, pd.CategoricalDtype) and (values.dtype.ordered or not is_sorted)


def _looks_continuous(values: pd.Series, strict: bool) -> bool:
    numbers = None if values.dtype == "category" else numbers_in(values, values.name, values.index)
    if numbers is None:
        return False
    levels, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    thinly_spread = len(levels) > _FEW_LEVELS and (strict or np.mean(counts <= 2) > 0.05)
    return bool(thinly_spread or is_measurement(numbers))


def is_measurement(numbers: np.ndarray) -> bool:
    """Whether the values are fractional and too varied to be group codes."""
    levels = pd.unique(numbers[~np.isnan(numbers)])
    return bool((levels % 1 != 0).any() and len(levels) > min(_FEW_LEVELS, max(5, len(numbers) // 2)))


def level_codes(data: pd.DataFrame, name: str, levels: Sequence[Level]) -> np.ndarray:
    """Each value's position among `levels`, NaN for a gap. An unseen value is an error."""
    gaps = gaps_in(column_of(data, name))
    codes, found = pd.factorize(data[name][~gaps])
    position = {level: float(index) for index, level in enumerate(levels)}
    result = np.full(len(data), np.nan)
    result[~gaps] = np.array([position.get(level, -1.0) for level in found])[codes]
    if (result < 0).any():
        raise DataError(
            f"Column {name!r} has the category {show_level(data[name].iloc[int(np.argmax(result < 0))])!r} "
            f"in {describe_rows(data.index, result < 0)}, which was not in the fitted data. Recode it as "
            f"one of: {listing(levels, 20)}."
        )
    return result


def traced_codes(values: jax.Array, levels: Sequence[Level] | np.ndarray) -> jax.Array:
    """`level_codes` on the device: NaN for a gap and infinity for an unseen value. Labels are a Series."""
    if isinstance(values, pd.Series):
        found = pd.Index(list(levels), dtype=object).get_indexer(values.astype(object))
        return jnp.where(gaps_in(values), jnp.nan, np.where(found < 0, np.inf, found))
    numbers = np.asarray(levels, dtype=float)
    order = np.argsort(numbers)
    method = "compare_all" if len(numbers) <= 32 else "scan"
    nearest = jnp.minimum(jnp.searchsorted(numbers[order], values, method=method), len(numbers) - 1)
    codes = jnp.where(jnp.asarray(numbers[order])[nearest] == values, jnp.asarray(order)[nearest], jnp.inf)
    return jnp.where(jnp.isnan(values), jnp.nan, codes)


def show_level(level: Level) -> str:
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def describe_cell(data: pd.DataFrame, variables: Sequence[Hashable], row: int) -> str:
    """A cell in the user's terms, such as `stage=2, sex=F`."""
    return ", ".join(f"{name}={show_level(data[name].iloc[row])}" for name in variables) or "all"
