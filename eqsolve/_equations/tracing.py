"""Records a per-subject function for tables of one shape."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._data.columns import Recoder
from eqsolve._data.layout import Layout
from eqsolve._data.reads import Read, Source
from eqsolve._data.table import Table
from eqsolve._equations.bodies import Body
from eqsolve._equations.plan import Block, Kind
from eqsolve._equations.populations import Everyone, UnitRecords, over_rows
from eqsolve._equations.row import Condition, Row, TraceState
from eqsolve._equations.sample import Population, Sample
from eqsolve._errors import DataError
from eqsolve._jax.dependence import Mark, dependence
from eqsolve._jax.errors import explained
from eqsolve._jax.faults import Fault, unchecked
from eqsolve._jax.jaxprs import bytes_of
from eqsolve._jax.recording import Recording
from eqsolve._jax.rewriting import checked_and_simplified, without_stops
from eqsolve._jax.runtime import floats_at_once
from eqsolve._jax.steps import smoothed
from eqsolve._jax.summation import Summation

# Tangents of one block of rows should stay in the processor's cache.
_BLOCK_FLOATS = 1 << 17
_MOST_BLOCK_FLOATS = 1 << 25
_LEAST_DIRECTIONS = 4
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
    Fault.NEGATIVE_POWER: Condition(
        "The function raises a whole number to a negative whole power, for which JAX quietly gives a wrong "
        'whole number. Make the base a float, as in 2.0 ** -row["k"].',
        (),
        DataError,
    ),
}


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
    `factor_floats` the largest for one row that the total needs and that is not plain data. `data_floats` is
    a row's widest entry. If it has steps, `step_spreads` is `Smoothed.spreads`, with the same arguments as
    `function`. It `has_pairs` if an average is taken again for each row.
    """

    function: Callable[..., Evaluated]
    total: Callable[[list[jax.Array], jax.Array], jax.Array]
    conditions: tuple[Condition, ...]
    data_only: tuple[bool, ...]
    marks: Mark
    row_floats: int
    factor_floats: int
    shared_floats: int
    data_floats: int
    uses_total: bool
    step_spreads: Callable[..., list[tuple[jax.Array, jax.Array]]] | None
    by_unit: bool
    has_pairs: bool
    nbytes: int

    @property
    def uses_sample(self) -> bool:
        """Whether it reads other rows: for an average, or as records of the same unit."""
        return Mark.SAMPLE in self.marks

    @property
    def uses_averages(self) -> bool:
        return Mark.WEIGHTS in self.marks

    def block_rows(self, tangents: int, *, summed: bool = True, redoes_averages: bool = True) -> int:
        """Few enough rows for the device, but enough that redoing the averages for each block is cheap.

        If `summed`, only the total needs the tangents.
        """
        if self.by_unit:
            return sys.maxsize
        worthwhile = min(4 * self.shared_floats * tangents, _MOST_BLOCK_FLOATS) if redoes_averages else 0
        return max(1, max(floats_at_once(_BLOCK_FLOATS), worthwhile) // self._floats(tangents, summed))

    def spills(self, rows: int, tangents: int) -> bool:
        """Whether so many rows are far too many for the device."""
        return rows * self._floats(tangents, True) > floats_at_once(8 * _BLOCK_FLOATS)

    def directions(self, rows: int, wanted: int) -> int:
        """How many of the `wanted` derivatives to take together on so many rows."""
        if not self.spills(rows, wanted):
            return wanted
        # Each batch reads the data again, so its own arrays should be no smaller.
        return max(
            _LEAST_DIRECTIONS,
            max(floats_at_once(_BLOCK_FLOATS) // rows, self.data_floats) // self.factor_floats,
        )

    def _floats(self, tangents: int, summed: bool) -> int:
        return max(self.row_floats, tangents * (self.factor_floats if summed else self.row_floats))


class Findings(NamedTuple):
    """From `Discovery`: what each of a function's averages reads, and the recoders that it asks for."""

    averages: list[Read]
    recoders: Mapping[tuple[Source, tuple[str, ...]], Recoder]


class _OneRow:
    """A body as a function of (θ, one row's entries, all the arrays, all the weights)."""

    def __init__(self, body: Body, block: Block, table: Table, findings: Findings, is_start: bool) -> None:
        self.is_start = is_start
        self.body, self.block, self.table, self.findings = body, block, table, findings

    def __call__(
        self, flat: jax.Array, entries: Sequence[jax.Array], arrays: Sequence[jax.Array], weights: jax.Array
    ) -> tuple[jax.Array, list[jax.Array]]:
        table, unit = self.table, self.block.unit
        self.state = state = TraceState(lambda *key: self.findings.recoders[key])
        own, columns = (dict(zip(table.reads, each, strict=True)) for each in (entries, arrays))

        def evaluated(population: Population, row: Row) -> tuple[jax.Array, list[jax.Array]]:
            state.conditions.clear()
            return self.body(flat, row, Sample(population, row)), [flag for _, flag in state.conditions]

        if unit is None:
            everyone = Everyone(table, columns, weights, state, iter(self.findings.averages))
            return evaluated(everyone, Row(own.__getitem__, state))
        # All the units of a size class are evaluated at once. Each row then looks up its unit's result.
        units = UnitRecords(table, columns, unit.layout, weights, state)
        if unit.gives_records:
            values = units.over_units(lambda row: evaluated(units, row)[0], nested=True, by_slot=True)
            with unchecked():
                return values[Layout(*own[unit.layout]).slot], []
        if unit.is_whole:
            found = units.over_units(partial(evaluated, units), nested=False)
        else:
            everyone = Everyone(table, columns, units.record_weights(), state, iter(()))
            values, flags = over_rows(partial(evaluated, everyone), columns, table.rows, state, nested=False)
            if self.is_start:
                return values[0], []
            found = units.added_up(values), [units.added_up(1.0 * flag) > 0 for flag in flags]
        with unchecked():
            return jax.tree.map(lambda each: each[Layout(*own[unit.layout]).unit], found)


def record(
    body: Body, block: Block, size: int, table: Table, findings: Findings, *, is_start: bool = False
) -> Traced:
    one_row = _OneRow(body, block, table, findings, is_start)

    def spec(shape: tuple[int, ...], dtype: type | np.dtype = float) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    entries = [spec(array.shape[1:], array.dtype) for array in table.arrays]
    arrays = [spec(array.shape, array.dtype) for array in table.arrays]
    with explained():
        recording = Recording(one_row, spec((size,)), entries, arrays, spec((table.rows,)))
    roles = [Mark.THETA, *[Mark.ROW] * len(entries), *[Mark.SAMPLE] * len(arrays), Mark.SAMPLE | Mark.WEIGHTS]
    found = dependence(recording.closed, roles)
    # In a likelihood, a stop on θ decides the score itself. It stays, and the fit checks the derivatives.
    closed = without_stops(recording.closed, found.stops if block.kind is Kind.LIKELIHOOD else ())
    (value, *declared), largest, _ = found if closed is recording.closed else dependence(closed, roles)
    closed, is_checked = checked_and_simplified(closed)
    if steps := smoothed(closed):
        closed, roles = steps.closed, [*roles, Mark(0), Mark(0)]
    summation, count = Summation(closed, range(1, 1 + len(entries))), len(entries)

    def function(
        flat: jax.Array, entries: Sequence[jax.Array], arrays: Sequence[jax.Array], weights: jax.Array
    ) -> Evaluated:
        # Without a smoothing, steps stay sharp.
        smoothing = (arrays[count : count + 2] or (np.zeros((size, size)), np.zeros(()))) if steps else ()
        (value, *violated), factors = summation.factors(flat, *entries, *arrays[:count], weights, *smoothing)
        faults = violated.pop() if is_checked else np.zeros(len(Fault), bool)
        return Evaluated(value, jnp.concatenate([jnp.array(violated, bool), faults]), factors)

    def step_spreads(
        flat: jax.Array, entries: Sequence[jax.Array], arrays: Sequence[jax.Array], weights: jax.Array
    ) -> list[tuple[jax.Array, jax.Array]]:
        assert steps
        return steps.spreads(flat, *entries, *arrays[:count], weights)

    for_total = dependence(summation.of_factors, roles).largest
    of_row = [floats for marks, floats in largest.items() if Mark.ROW in marks]
    shared = [floats for marks, floats in largest.items() if Mark.ROW not in marks and Mark.SAMPLE in marks]
    if block.unit:
        of_row.append(-(-max(shared) // table.rows))
    return Traced(
        function,
        partial(summation.total, masked=Mark.SAMPLE in value),
        conditions=(*(condition for condition, _ in one_row.state.conditions), *_FAULTS.values()),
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
        data_floats=max([1, *(entry.size for entry in entries)]),
        uses_total=one_row.state.uses_total,
        step_spreads=step_spreads if steps else None,
        by_unit=block.unit is not None,
        nbytes=bytes_of(closed),
        has_pairs=any(
            Mark.ROW | Mark.WEIGHTS in marks and floats >= table.rows / 32 > 1
            for marks, floats in largest.items()
        ),
    )
