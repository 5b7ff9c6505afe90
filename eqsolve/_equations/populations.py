"""All the subjects of a traced table: its rows, or the units that they are records of."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.layout import Layout
from eqsolve._data.reads import Read
from eqsolve._data.table import Table
from eqsolve._equations.interpolation import quadrature
from eqsolve._equations.row import Row, TraceState
from eqsolve._equations.sample import Term, Terms
from eqsolve._errors import DataError
from eqsolve._jax.arrays import by_row
from eqsolve._jax.faults import unchecked

_Result = TypeVar("_Result")
_Columns = Mapping[Read, jax.Array]


class Everyone:
    """`averages` gives what each average reads, in the order in which they are asked for."""

    def __init__(
        self, table: Table, columns: _Columns, weights: jax.Array, state: TraceState, averages: Iterator[Read]
    ) -> None:
        self.table, self.columns, self.weights, self.state, self.averages = (
            table,
            columns,
            weights,
            state,
            averages,
        )

    def evaluate(self, function: Callable[[Row], Term], smooth: Read | None, merges: bool) -> Terms:
        tie = next(self.averages, None)
        with unchecked():
            columns, weights = self._distinct(smooth, tie) if merges else (self.columns, self.weights)
        return Terms(
            over_rows(function, columns, len(weights), self.state, nested=True), weights, self.table.sizes
        )

    def _distinct(self, smooth: Read | None, tie: Read | None) -> tuple[_Columns, jax.Array]:
        """As few subjects as can stand for all of them in this average, and their weights."""
        columns = self.columns
        if smooth and self.table.nodes:
            variable = columns[smooth].astype(float).reshape(self.table.rows)
            member, weights = quadrature(variable, self.weights, self.table.nodes)
        elif tie and tie in columns:
            count = self.table.sizes[tie]
            member = jax.ops.segment_max(jnp.arange(self.table.rows), columns[tie], count).clip(0)
            weights = jax.ops.segment_sum(self.weights, columns[tie], count)
        else:
            return columns, self.weights
        return {read: column[member] for read, column in columns.items()}, weights


def over_rows(
    function: Callable[[Row], _Result], columns: _Columns, count: int, state: TraceState, *, nested: bool
) -> _Result:
    def one(entries: Sequence[jax.Array]) -> _Result:
        return function(Row(dict(zip(columns, entries, strict=True)).__getitem__, state, nested=nested))

    return jax.vmap(one, axis_size=count)(list(columns.values()))


class UnitRecords:
    """The table's records, gathered by unit. `weights` are the units', and `of_record` numbers them."""

    def __init__(
        self, table: Table, columns: _Columns, layout: Read, weights: jax.Array, state: TraceState
    ) -> None:
        self.table, self.columns, self.state = table, columns, state
        slot, self.of_record, filler = Layout(*columns[layout].T)
        rows, sizes = jnp.arange(table.rows), [width * count for width, count in table.size_classes]
        with unchecked():
            # Rows that only pad the table repeat a record, slot and all.
            records = jnp.full(sum(sizes), table.rows).at[slot].min(rows)
            self.is_record = records[slot] == rows
            self.weights = jax.ops.segment_sum(weights, self.of_record, sum(n for _, n in table.size_classes))
            self._size_classes = [
                self._gathered(part.reshape(size_class.units, size_class.width), filler[0])
                for part, size_class in zip(
                    jnp.split(records, np.cumsum(sizes)[:-1]), table.size_classes, strict=True
                )
            ]

    def _gathered(self, records: jax.Array, filler: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """Each column's values, and which are present. Spare room holds copies of a unit."""
        records = jnp.where(
            records[:, :1] < self.table.rows, records, records[0].at[0].min(self.table.rows - 1)
        )
        present = records < self.table.rows
        records = jnp.where(present, records, jnp.where(filler < 0, records[:, :1], filler))
        return [column[records] for column in self.columns.values()], 1.0 * present

    def over_units(
        self, function: Callable[[Row], _Result], *, nested: bool, by_slot: bool = False
    ) -> _Result:
        """The results by unit, or `by_slot` if the function gives one number for each record."""

        def one(entries: Sequence[jax.Array], present: jax.Array) -> _Result:
            fetch = dict(zip(self.columns, entries, strict=True)).__getitem__
            return function(Row(fetch, self.state, nested=nested, present=present))

        parts = [jax.vmap(one)(*size_class) for size_class in self._size_classes]
        parts = jax.tree.map(lambda each: each.reshape(-1, 1), parts) if by_slot else parts
        if len({tuple(leaf.shape[1:] for leaf in jax.tree.leaves(part)) for part in parts}) > 1:
            raise DataError(
                "With unit=, the function and its averages must give as many values for a large unit as for "
                "a small one. Add them up over the records, masked by row.present."
            )
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def evaluate(self, function: Callable[[Row], Term], smooth: Read | None, merges: bool) -> Terms:
        return Terms(self.over_units(function, nested=True), self.weights, self.table.sizes)

    def record_weights(self) -> jax.Array:
        with unchecked():
            return jnp.where(self.is_record, self.weights[self.of_record], 0.0)

    def added_up(self, by_record: jax.Array) -> jax.Array:
        with unchecked():
            kept = jnp.where(by_row(self.is_record, by_record), by_record, 0.0)
            return jax.ops.segment_sum(kept, self.of_record, len(self.weights))
