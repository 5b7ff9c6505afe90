"""Records a per-subject function for tables of one shape."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.table import Read, Table
from eqsolve._equations.bodies import Body
from eqsolve._equations.interpolation import quadrature
from eqsolve._equations.plan import Block
from eqsolve._equations.subject import Condition, Row, Sample, Scope, Term, Terms
from eqsolve._errors import DataError
from eqsolve._jax.dependence import Mark, dependence
from eqsolve._jax.errors import explained
from eqsolve._jax.faults import Fault, unchecked
from eqsolve._jax.recording import Recording
from eqsolve._jax.rewriting import checked_and_simplified
from eqsolve._jax.summation import Summation

# Tangents of one block of rows should stay in the processor's cache.
_BLOCK_FLOATS = 1 << 17
_MOST_BLOCK_FLOATS = 1 << 25
_FAULTS = {
    Fault.FIXED_INDEX: Condition(
        "The function indexes an array beyond its end. Check that init has an entry for every parameter "
        "used, counting from 0.",
        (),
        DataError,
    ),
    Fault.VARYING_INDEX: Condition(
        "The function indexes an array beyond its end, where JAX quietly reads the last entry instead. Check "
        "that codes start at 0 and that init is long enough; if this is intended, jnp.clip the index.",
        (),
        None,
    ),
    Fault.OVERFLOW: Condition(
        "The function's arithmetic on whole numbers overflows, and JAX would quietly wrap it. Convert the "
        'column with .astype(float), or write 1.0 * row["x"].',
        (),
        DataError,
    ),
}


class _Everyone:
    def __init__(
        self,
        table: Table,
        arrays: Sequence[jax.Array],
        weights: jax.Array,
        scope: Scope,
        averages: list[Read],
    ) -> None:
        self.columns = dict(zip(table.reads, arrays, strict=True))
        self.table, self.weights, self.scope, self.averages = table, weights, scope, iter(averages)

    def evaluate(self, function: Callable[[Row], Term], cell: Read | None, smooth: Read | None) -> Terms:
        with unchecked():
            columns, weights = self._distinct(smooth, next(self.averages, None))

        def one(entries: Sequence[jax.Array]) -> Term:
            return function(
                Row(dict(zip(columns, entries, strict=True)).__getitem__, self.scope, nested=True)
            )

        result = jax.vmap(one, axis_size=len(weights))(list(columns.values()))
        return Terms(result, weights, columns[cell] if cell else None, self.table.sizes[cell] if cell else 1)

    def _distinct(self, smooth: Read | None, tie: Read | None) -> tuple[dict[Read, jax.Array], jax.Array]:
        """As few subjects as can stand for all of them in this average, and their weights."""
        columns = self.columns
        if smooth and self.table.nodes:
            variable = columns[smooth].astype(float).reshape(self.table.rows)
            member, weights = quadrature(variable, self.weights, self.table.nodes)
        elif tie in columns:
            count = self.table.sizes[tie]
            member = jax.ops.segment_max(jnp.arange(self.table.rows), columns[tie], count).clip(0)
            weights = jax.ops.segment_sum(self.weights, columns[tie], count)
        else:
            return columns, self.weights
        return {read: column[member] for read, column in columns.items()}, weights


class Evaluated(NamedTuple):
    """A function's value, a flag for each condition that it violates, and what `Traced.total` adds up."""

    terms: jax.Array
    flags: jax.Array
    factors: list[jax.Array]


@dataclass(frozen=True)
class Traced:
    """A recorded function of (θ, one row's entries, all the arrays, all the weights).

    `total(factors, weights)` is its weighted sum over rows. `data_only` marks the conditions that θ cannot
    change. `row_floats` and `shared_floats` are its largest arrays for one row and for the whole sample, and
    `factor_floats` the largest for one row that the total needs and that is not plain data.
    """

    function: Callable[..., Evaluated]
    total: Callable[[list[jax.Array], jax.Array], jax.Array]
    conditions: tuple[Condition, ...]
    data_only: tuple[bool, ...]
    marks: Mark
    row_floats: int
    factor_floats: int
    shared_floats: int
    uses_total: bool

    @property
    def uses_sample(self) -> bool:
        return Mark.SAMPLE in self.marks

    def block_rows(self, tangents: int, *, summed: bool = True) -> int:
        """Few enough rows for the cache, but enough that redoing the averages for each block is cheap.

        If `summed`, only the total needs the tangents.
        """
        floats = max(self.row_floats, tangents * (self.factor_floats if summed else self.row_floats))
        worthwhile = min(4 * self.shared_floats * tangents, _MOST_BLOCK_FLOATS)
        return max(1, max(_BLOCK_FLOATS, worthwhile) // floats)


def record(body: Body, block: Block, size: int, table: Table, averages: list[Read]) -> Traced:
    scopes: list[Scope] = []

    def one_row(
        flat: jax.Array, entries: Sequence[jax.Array], arrays: Sequence[jax.Array], weights: jax.Array
    ) -> tuple[jax.Array, list[jax.Array]]:
        scopes.append(scope := Scope(block.aliases))
        row = Row(dict(zip(table.reads, entries, strict=True)).__getitem__, scope)
        sample = Sample(_Everyone(table, arrays, weights, scope, averages), row)
        return body(flat, row, sample), [violated for _, violated in scope.conditions]

    def spec(shape: tuple[int, ...], dtype: type | np.dtype = float) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    entries = [spec(array.shape[1:], array.dtype) for array in table.arrays]
    arrays = [spec(array.shape, array.dtype) for array in table.arrays]
    with explained():
        recording = Recording(one_row, spec((size,)), entries, arrays, spec((table.rows,)))
    roles = [Mark.THETA, *[Mark.ROW] * len(entries), *[Mark.SAMPLE] * (len(arrays) + 1)]
    (value, *declared), largest = dependence(recording.closed, roles)
    closed, is_checked = checked_and_simplified(recording)
    summation = Summation(closed, range(1, 1 + len(entries)))

    def function(
        flat: jax.Array, entries: Sequence[jax.Array], arrays: Sequence[jax.Array], weights: jax.Array
    ) -> Evaluated:
        (value, *violated), factors = summation.factors(flat, *entries, *arrays, weights)
        faults = violated.pop() if is_checked else np.zeros(len(Fault), bool)
        return Evaluated(value, jnp.concatenate([jnp.array(violated, bool), faults]), factors)

    for_total = dependence(summation.of_factors, roles).largest
    of_row = [floats for marks, floats in largest.items() if Mark.ROW in marks]
    shared = [floats for marks, floats in largest.items() if Mark.ROW not in marks and Mark.SAMPLE in marks]
    return Traced(
        function,
        partial(summation.total, masked=Mark.SAMPLE in value),
        conditions=(*(condition for condition, _ in scopes[-1].conditions), *_FAULTS.values()),
        data_only=(
            *(Mark.THETA not in marks for marks in declared),
            *(f is not Fault.VARYING_INDEX for f in _FAULTS),
        ),
        marks=value,
        row_floats=max([1, *of_row]),
        factor_floats=max(
            [1, *(floats for marks, floats in for_total.items() if Mark.ROW in marks and marks != Mark.ROW)]
        ),
        shared_floats=max([0, *shared]),
        uses_total=scopes[-1].uses_total,
    )
