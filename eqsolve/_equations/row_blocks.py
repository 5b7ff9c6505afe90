"""Goes through the rows in blocks, so that a block's intermediate arrays stay in the processor's cache."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from eqsolve._jax.arrays import by_row
from eqsolve._jax.hoisting import hoisted
from eqsolve._types import Arrays

_Sums = TypeVar("_Sums")
_ByRow = TypeVar("_ByRow")


def in_blocks(
    visit: Callable[..., tuple[_Sums, _ByRow]],
    most_rows: int,
    arrays: Arrays,
    *weights: jax.Array,
    hoists: bool = False,
) -> tuple[_Sums, _ByRow]:
    """Run `visit(rows, *weights)` on each block. Its first results are added, and its second joined.

    If it `hoists`, work that is the same for every block is done once.
    """
    rows = len(weights[0])
    if (count := -(-rows // most_rows)) == 1:
        return visit(arrays, *weights)
    size = -(-rows // next((each for each in range(count, 2 * count) if rows % each == 0), count))
    count = -(-rows // size)
    overlap = count * size - rows

    def at_index(index: jax.Array) -> tuple[_Sums, _ByRow]:
        # The last block overlaps the one before it, rather than padding a copy of the data.
        first = jnp.minimum(index * size, rows - size)
        fresh = first + jnp.arange(size) >= index * size
        block, sliced = jax.tree.map(
            lambda a: jax.lax.dynamic_slice_in_dim(a, first, size), (arrays, weights)
        )
        return visit(
            block, *(jnp.where(by_row(fresh, each), each, 0.0) if overlap else each for each in sliced)
        )

    indexes = jnp.arange(count)
    visit_block = jax.jit(hoisted(at_index, indexes[0]) if hoists else at_index)

    def add(totals: _Sums, index: jax.Array) -> tuple[_Sums, _ByRow]:
        sums, by_row = visit_block(index)
        return jax.tree.map(jnp.add, totals, sums), by_row

    zeros = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(visit_block, indexes[0])[0]
    )
    totals, stacked = jax.lax.scan(add, zeros, indexes)
    return totals, jax.tree.map(
        lambda a: (
            jnp.concatenate([a[:-1].reshape(-1, *a.shape[2:]), a[-1, overlap:]])
            if overlap
            else a.reshape(rows, *a.shape[2:])
        ),
        stacked,
    )
