"""The subjects that an average is taken over: those of a cell, or those at risk in it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._jax.arrays import by_row
from eqsolve._jax.faults import unchecked

# Up to this many cells, a product with indicators is faster than scattering and gathering.
_FEW_CELLS = 8
_RUN = 16


@dataclass(frozen=True)
class Cells:
    """Reductions by cell. Without `codes`, everybody is in one cell."""

    codes: jax.Array | None
    count: int
    own_code: jax.Array | None

    def sum(self, values: jax.Array) -> jax.Array:
        if self.codes is None:
            return values.sum(axis=0, keepdims=True)
        if self.count <= _FEW_CELLS:
            return jnp.tensordot(self._indicators(self.codes), values, (0, 0))
        with unchecked():
            return jax.ops.segment_sum(values, self.codes, self.count)

    def max(self, values: jax.Array) -> jax.Array:
        if self.codes is None:
            return values.max(axis=0, keepdims=True)
        if self.count <= _FEW_CELLS:
            return jnp.stack(
                [
                    jnp.where(by_row(self.codes == cell, values), values, -jnp.inf).max(axis=0)
                    for cell in range(self.count)
                ]
            )
        with unchecked():
            return jax.ops.segment_max(values, self.codes, self.count)

    def spread(self, by_cell: jax.Array) -> jax.Array:
        with unchecked():
            return by_cell if self.codes is None else by_cell[self.codes]

    def for_sums(self, by_cell: jax.Array) -> jax.Array:
        """Values like those of `max`, laid out as those of `sum` are."""
        return by_cell

    def own(self, by_cell: jax.Array) -> jax.Array:
        if self.own_code is None:
            return by_cell[0]
        if self.count <= _FEW_CELLS:
            return jnp.tensordot(self._indicators(self.own_code), by_cell, 1)
        with unchecked():
            return by_cell[self.own_code]

    def _indicators(self, codes: jax.Array) -> jax.Array:
        return 1.0 * (codes[..., None] == jnp.arange(self.count))


@dataclass(frozen=True)
class RiskSets:
    """Sums over those at risk in each of `slots`, and maxima over their `cells`. See `Slots`."""

    cells: Cells
    slots: Cells
    entries: jax.Array | None
    weights: jax.Array

    def sum(self, values: jax.Array) -> jax.Array:
        if self.entries is None:
            return self._at_risk(values)
        # Those who have yet to enter are subtracted, which would leave rounding where nobody is at risk.
        is_occupied = self._at_risk(1.0 * (jax.lax.stop_gradient(self.weights) != 0)) > 0.5
        return jnp.where(by_row(is_occupied, values), self._at_risk(values), 0.0)

    def _at_risk(self, values: jax.Array) -> jax.Array:
        changes = self.slots.sum(values)
        if self.entries is not None:
            leaving = jnp.where(by_row(self.entries >= 0, values), values, 0.0)
            changes -= Cells(self.entries.clip(0), self.slots.count, None).sum(leaving)
        return _running(changes, self._cell_of_slot)

    @cached_property
    def _cell_of_slot(self) -> jax.Array | None:
        if self.cells.codes is None:
            return None
        with unchecked():
            # A slot that no row has belongs with the one before it.
            found = (
                jnp.zeros(self.slots.count, self.cells.codes.dtype).at[self.slots.codes].max(self.cells.codes)
            )
        return jax.lax.cummax(found)

    def max(self, values: jax.Array) -> jax.Array:
        return self.cells.max(values)

    def spread(self, by_cell: jax.Array) -> jax.Array:
        return self.cells.spread(by_cell)

    def for_sums(self, by_cell: jax.Array) -> jax.Array:
        with unchecked():
            return by_cell if self._cell_of_slot is None else by_cell[self._cell_of_slot]

    def own(self, by_slot: jax.Array) -> jax.Array:
        return self.slots.own(by_slot)


def _running(values: jax.Array, cells: jax.Array | None) -> jax.Array:
    """Running sums that start again in each cell. Cells never subtract, so their sizes may differ greatly."""
    length = min(_RUN, len(values))
    spare, counted = -len(values) % length, jnp.asarray(np.tri(length))
    runs = jnp.pad(values.reshape(len(values), -1), ((0, spare), (0, 0))).reshape(-1, length, values[0].size)
    if cells is None:
        sums = jnp.einsum("rjk,ij->rik", runs, counted)
    else:
        cells = jnp.pad(cells, (0, spare), mode="edge").reshape(-1, length)
        sums = (counted * (cells[:, :, None] == cells[:, None, :])) @ runs
    if len(runs) > 1:
        before = _running(sums[:-1, -1], None if cells is None else cells[:-1, -1])
        carried = jnp.pad(before, ((1, 0), (0, 0)))[:, None]
        if cells is not None:
            carried = jnp.where((cells == jnp.pad(cells[:-1, -1], (1, 0))[:, None])[:, :, None], carried, 0.0)
        sums += carried
    return sums.reshape(-1, *values.shape[1:])[: len(values)]
