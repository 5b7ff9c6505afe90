"""The subjects that an average is taken over: those of a cell, or those at risk in it."""

from __future__ import annotations

from collections.abc import Callable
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

# Beyond this ratio of what is subtracted to what remains, fewer than seven digits do.
_MOST_OUTSIDE = 1e9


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
    """Sums over those at risk in each of `slots`, and maxima over their `cells`. See `Slots`.

    `require` is told whether the row's own sum has kept its precision.
    """

    cells: Cells
    slots: Cells
    entries: jax.Array | None
    weights: jax.Array
    require: Callable[[jax.Array], None]

    def sum(self, values: jax.Array) -> jax.Array:
        if self.entries is None:
            return _running(self.slots.sum(values), self._cell_of_slot)
        # Those outside a risk set are added and subtracted again. If a covariate drifts they can be far
        # larger than those inside, so each sum runs from the end of time that has less outside.
        sizes = jnp.abs(jax.lax.stop_gradient(values))
        (exited, not_entered), (entered, gone) = self._from_either_end(sizes)
        is_late = not_entered <= gone
        (first, before), (second, after) = self._from_either_end(values)
        sums = jnp.where(is_late, first - before, second - after)
        inside = jnp.where(is_late, exited - not_entered, entered - gone)
        is_precise = (jnp.minimum(not_entered, gone) <= _MOST_OUTSIDE * inside) | ~self._has_any(sizes != 0)
        self.require(self.own(1.0 * is_precise) == 1)
        return jnp.where(by_row(self._has_any(jax.lax.stop_gradient(self.weights) != 0), values), sums, 0.0)

    def _has_any(self, flags: jax.Array) -> jax.Array:
        """Whether anybody at risk is flagged. Elsewhere a sum is only rounding."""
        return jnp.subtract(*self._from_either_end(1.0 * flags)[0]) > 0.5

    def _from_either_end(self, values: jax.Array) -> tuple[tuple[jax.Array, jax.Array], ...]:
        """Two pairs of sums, each of which differ by the sum over those at risk.

        Those who exit at a time or later, and of them who enter no earlier; then those who enter before it,
        and of them who exit before it.
        """
        assert self.entries is not None
        cells, is_late = self._cell_of_slot, by_row(self.entries >= 0, values)
        exits = self.slots.sum(values)
        entries = Cells(self.entries.clip(0), self.slots.count, None).sum(jnp.where(is_late, values, 0.0))
        from_the_start = self.for_sums(self.cells.sum(jnp.where(is_late, 0.0, values)))

        def earlier(by_slot: jax.Array) -> jax.Array:
            following = jnp.roll(by_slot, -1, 0).at[-1].set(0.0)
            if cells is not None:
                following = jnp.where(by_row(cells == jnp.roll(cells, -1), following), following, 0.0)
            return _running(following[::-1], None if cells is None else cells[::-1])[::-1]

        return (_running(exits, cells), _running(entries, cells)), (
            from_the_start + earlier(entries),
            earlier(exits),
        )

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


# Risk sets take many such sums of one shape, which are then traced once.
@jax.jit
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
