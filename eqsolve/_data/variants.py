"""A column for a subset of the rows, or for the same rows with some variables changed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, GapError, gaps_in, in_type_of, rows_of
from eqsolve._data.reads import Variant
from eqsolve._errors import DataError
from eqsolve._jax.arrays import by_row
from eqsolve._types import ArrayT, Values

_Found = TypeVar("_Found")


@contextmanager
def gaps_among(kept: np.ndarray) -> Iterator[None]:
    """A `GapError` about the rows that are `kept` becomes one about all the rows."""
    try:
        yield
    except GapError as error:
        if error.rows is not None:
            rows, error.rows = error.rows, np.zeros(len(kept), bool)
            error.rows[kept] = rows
        raise


@contextmanager
def among(data: Data, kept: np.ndarray) -> Iterator[Data]:
    """The rows that are `kept`. The rows of a `GapError` about them become those of `data`."""
    with gaps_among(kept):
        yield (
            data
            if kept.all()
            else data.take(kept).counted(None if data.counts is None else data.counts[kept])
        )


def without_refused_gaps(
    attempt: Callable[[np.ndarray], _Found], kept: np.ndarray, *, drops: bool = True
) -> tuple[_Found, np.ndarray]:
    """`attempt(kept)` and the rows that it took, once those in its `GapError`s are left out.

    The error stands if it would leave no row.
    """
    while True:
        try:
            return attempt(kept), kept
        except GapError as error:
            if not drops or error.rows is None or not (kept := kept & ~error.rows).any():
                raise


def in_every_subset(members: Sequence[Column], data: Data) -> np.ndarray:
    """Each of the `members` is 1 for a subset of the rows that those before it kept."""
    kept = np.ones(len(data), bool)
    for member in members:
        with among(data, kept.copy()) as rows:
            kept[kept] = member._on(rows) == 1
    return kept


class Varied(Column):
    """What a `Variant` names. `column` is None if its base is a column of the data."""

    def __init__(self, variant: Variant, column: Column | None, members: Sequence[Column]) -> None:
        self._variant, self._column, self._members = variant, column, members
        self._changes = dict(variant.changes)
        read = column.variables if column else (cast("str", variant.base),)
        self.variables = tuple(name for name in read if name not in self._changes)
        self.stateful = bool(column and column.stateful)

    @property
    def _depends_on(self) -> tuple[str, ...]:
        trained_on = self._column._learns_from if self._column else ()
        return (*self.variables, *trained_on, *(name for each in self._members for name in each._depends_on))

    @property
    def _is_users(self) -> bool:
        return any(each._is_users for each in (self._column, *self._members) if each)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return np.asarray(self._on(Data(data, data.index)))

    def _on(self, data: Data) -> Values:
        if not (kept := in_every_subset(self._members, data)).any():
            raise DataError("The subset of an estimator is empty: it has none of these rows. Check among().")
        with among(data, kept) as rows:
            values = self._with_gaps(rows)
        if kept.all():
            return values
        return rows_of(values, np.where(kept, np.cumsum(kept) - 1, _filler(gaps_in(values), kept[kept], np)))

    def _with_gaps(self, data: Data) -> Values:
        def changed(kept: np.ndarray) -> Values:
            with among(data, kept) as rows:
                return self._changed(rows)

        values, kept = without_refused_gaps(changed, np.ones(len(data), bool), drops=self._variant.keeps_gaps)
        return spread(np.asarray(values), kept) if not kept.all() else values

    def _changed(self, data: Data) -> Values:
        if self._changes:
            data = data.with_columns(
                {name: _filled_with(value, data, name) for name, value in self._changes.items()}
            )
        if self._column is None:
            return data[self._variant.base]
        return (
            self._column._on(data)
            if self._variant.part is None
            else self._column._part(self._variant.part, data)
        )

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        if self._column and not self._column._can_be_varied(self._changes):
            raise NotImplementedError
        kept = jnp.ones(len(next(iter(data.values()))), bool)
        for member in self._members:
            kept &= member.traced(data) == 1
        data = {
            **data,
            **{name: jnp.full(len(kept), cast(float, value), float) for name, value in self._changes.items()},
        }
        if self._members:
            # A statistic of the column then comes from the subset alone.
            data = only_among(kept, data)
        if self._column is None:
            values = data[cast("str", self._variant.base)]
        else:
            part = self._variant.part
            values = self._column.traced(data) if part is None else self._column._traced_part(part, data)
        if not self._members:
            return values
        return jnp.where(by_row(kept, values), values, values[_filler(jnp.isnan(values), kept, jnp)])


class OwnRows(Column):
    """A column that may look at all the rows of its data set. On the device, padding comes as gaps."""

    _is_users = True

    def __init__(self, column: Column) -> None:
        self._column, self.variables = column, column.variables

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._column.values(data)

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        return self._column.traced(data)


def only_among(kept: jax.Array, data: Mapping[str, Any]) -> dict[str, Any]:
    """Traced columns with gaps in the rows that are not `kept`. Labels stay as they are."""
    return {
        name: each if isinstance(each, pd.Series) else jnp.where(by_row(kept, each), each, jnp.nan)
        for name, each in data.items()
    }


def looks_at_other_rows(column: Column, data: Data) -> bool:
    """Whether a user's column gives some row another value when the row stands alone."""
    if not column._is_users or column.stateful:
        return False
    whole = np.asarray(column._on(data))
    order = np.argsort(pd.factorize(whole.reshape(len(data), -1)[:, 0], sort=True)[0])
    # The extremes show a trimming, and the rest a centring, a rank or a lag.
    for row in np.union1d(order[np.linspace(0, len(data) - 1, 7).astype(int)], [0, len(data) - 1]):
        try:
            with np.errstate(all="ignore"):
                alone = np.asarray(column._on(data.take(np.array([row]))), float)
                if not np.allclose(alone[0], np.asarray(whole[row], float), 1e-9, 0, equal_nan=True):
                    return True
        except Exception:  # the user's code needs several rows
            return True
    return False


def _filler(gaps: ArrayT, kept: ArrayT, xp: ModuleType) -> ArrayT:
    """The first row that is kept, and if possible complete."""
    return xp.argmax(kept * (2 - gaps.reshape(len(gaps), -1).any(axis=1)))


def _filled_with(value: Hashable, data: Data, name: str) -> np.ndarray:
    column = pd.Series([value]).to_numpy().repeat(len(data))
    if name not in data.names:
        return column
    if (given := data[name]).ndim > 1:
        return np.full(given.shape, value)
    return in_type_of(column, given.dtype) if column.dtype.kind in "bif" else column


def spread(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Floats over all the rows, with NaN in those that were left out."""
    if kept.all():
        return np.asarray(values, float)
    result = np.full((len(kept), *values.shape[1:]), np.nan)
    result[kept] = values
    return result
