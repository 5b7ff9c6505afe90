"""Columns that are 1 for the rows of a subset."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve._data.columns import Column
from eqsolve._data.frame import Data, GapError, describe_rows, gaps_in
from eqsolve._data.origin import same_columns
from eqsolve._data.reads import Read
from eqsolve._data.sampling import Sampling
from eqsolve._data.sources import LabelsError, Sources, with_stand_ins
from eqsolve._data.variants import among
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.parameters import layout_of
from eqsolve._equations.plan import Block, Kind, Structure
from eqsolve._equations.row import Row, RowFunction, TraceState
from eqsolve._errors import DataError, listing
from eqsolve._formulas.design import Numeric
from eqsolve._solve.problem import system_of


class Membership(Column):
    """1 or 0, or NaN where a gap leaves it undecided."""

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._on(Data(data, data.index))

    def decided(self, data: Data) -> np.ndarray:
        """For the engine: the values, from its own form of the data."""
        raise NotImplementedError

    def _on(self, data: Data) -> np.ndarray:
        found = self.checked(data)
        if (undecided := np.isnan(found)).any():
            raise GapError(self.why_undecided(data, undecided), undecided)
        return found

    def checked(self, data: Data) -> np.ndarray:
        """For the engine: the same, once they are known to be 0, 1 or NaN."""
        found = self.decided(data)
        if found.ndim > 1 or (found * (1 - found) != 0)[~np.isnan(found)].any():
            raise DataError(
                "among() needs true or false, or 1 or 0, for each row. Write a condition, or give other "
                "weights to weighted_by()."
            )
        return found

    def why_undecided(self, data: Data, rows: np.ndarray) -> str:
        """For the engine: the error's text for rows that a gap leaves undecided."""
        names = [repr(name) for name in self.variables if gaps_in(data[name]).any()]
        return (
            f"Column {listing(names)} is missing in {describe_rows(data.index, rows)}, so among() "
            "cannot tell whether they are in the subset. Multiply the condition by row.observed(...), or "
            'pass missing="drop".'
        )


class ByExpression(Membership):
    def __init__(self, expression: str, data: pd.DataFrame) -> None:
        self._numeric = Numeric(expression, data)
        self.variables = self._numeric.variables
        if self._numeric.stateful:
            raise DataError(f"The subset {expression!r} depends on the other rows. Store it as a column.")

    def decided(self, data: Data) -> np.ndarray:
        return self._numeric.values(data.frame)

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        return self._numeric.traced(data)


def check_predicate(function: Callable[..., object]) -> None:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        raise DataError(
            "among() takes a function of the row alone, as in among(lambda row: row['arm'] == 1). A subset "
            "that depends on parameters is a weight: use weighted_by()."
        ) from None


class ByFunction(Membership):
    def __init__(self, function: RowFunction, data: Data) -> None:
        view = layout_of(0.0).view
        block = Block(lambda theta, row: function(row), Kind.VALUES, slice(0, 1), view)
        self._function, self._structure = function, Structure((block,), 1, view, view)
        sources = Sources(data, ())
        try:
            self._reads = Compiler(self._structure, sources).reads
        except LabelsError as error:
            name = error.column
            raise DataError(
                f"Column {name!r} holds labels or dates, which a function cannot read. Give among() an "
                f"expression instead, as in among(\"{name} == 'label'\")."
            ) from None
        self._types = [
            sources.numbers(r.sources[0]).dtype if r.kind == "value" else None for r in self._reads
        ]
        self.variables = cast("tuple[str, ...]", sources.variables(read.sources[0] for read in self._reads))

    def decided(self, data: Data) -> np.ndarray:
        sources = Sources(data, ())
        compiler = Compiler(self._structure, sources)
        tables = [table := compiler.table(sources)]
        for read in table.reads:
            if read.kind == "value" and sources.gaps(read.sources[0]).any():
                values = sources.numbers(read.sources[0])
                tables += [table.with_array(read, with_stand_ins(values, choice)) for choice in (1, 2)]
        systems = (system_of(compiler, each, Sampling.read(data, None, None, []), None) for each in tables)
        found = np.array([system.each_row(0, np.zeros(1)).terms for system in systems])
        found = np.where((found == found[0]).all(axis=0), found[0], np.nan)
        return found[:, 0] if found.shape[1] == 1 else found

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        def recoder(*_: object) -> NoReturn:
            raise NotImplementedError

        def one(entries: Sequence[jax.Array]) -> jax.Array:
            row = Row(dict(zip(self._reads, entries, strict=True)).__getitem__, TraceState(recoder))
            return jnp.asarray(self._function(row), float).reshape(())

        def entry(read: Read, dtype: np.dtype | None, choice: int) -> jax.Array:
            values = data[cast("str", read.sources[0])]
            if dtype is None:
                return 1.0 - jnp.isnan(values).reshape(len(values), -1).any(axis=1)
            return with_stand_ins(values, choice, jnp).astype(dtype)

        first, *others = (
            jax.vmap(one)([entry(*each, choice) for each in zip(self._reads, self._types, strict=True)])
            for choice in range(3)
        )
        return jnp.where(
            (first == others[0]) & (first == others[1]) & (first * (1 - first) == 0), first, jnp.nan
        )


def without_gaps(data: Data, names: Sequence[Hashable]) -> np.ndarray:
    gaps = [gaps_in(data[name]).reshape(len(data), -1).any(axis=1) for name in names]
    return ~np.any([np.zeros(len(data), bool), *gaps], axis=0)


def traced_without_gaps(data: Mapping[str, jax.Array], names: Sequence[str]) -> jax.Array:
    kept = jnp.ones(len(next(iter(data.values()))))
    for name in names:
        gaps = jnp.isnan(data[name]) if isinstance(data[name], jax.Array) else gaps_in(data[name])
        kept *= ~gaps.reshape(len(kept), -1).any(axis=1)
    return kept


class Usable(Membership):
    """The rows in which none of `columns` refuses a gap and none of `needed` has one: `kept`, of `data`."""

    def __init__(
        self, columns: Sequence[Column], needed: Sequence[Hashable], data: Data, kept: np.ndarray
    ) -> None:
        read = tuple(dict.fromkeys(name for column in columns for name in column.variables))
        # A model may also have refused a gap as it was built.
        refused = [
            name for name in read if (seen := without_gaps(data, [name]))[kept].all() and not seen.all()
        ]
        self._columns, self._read, self._fitted, self._kept = columns, read, data.frame, kept
        self.variables = cast("tuple[str, ...]", tuple(dict.fromkeys([*needed, *refused])))

    def decided(self, data: Data) -> np.ndarray:
        if self._read and same_columns(data.frame, self._fitted, (*self._read, *self.variables)):
            return 1.0 * self._kept
        kept = without_gaps(data, self.variables)
        while kept.any():
            try:
                with among(data, kept) as rows:
                    for column in self._columns:
                        if not column.stateful:
                            column._on(rows)
                break
            except GapError as error:
                if error.rows is None:
                    raise
                kept = kept & ~error.rows
        return 1.0 * kept

    def traced(self, data: Mapping[str, jax.Array]) -> jax.Array:
        return traced_without_gaps(data, self.variables)
