"""Small matrix inverses in plain `jax.numpy`.

Independent batched LAPACK calls in one program can block the CPU thread pool for ever, so code that
runs under `vmap` uses these instead.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp


def eliminate(matrix: jax.Array, *, pivoting: bool = True) -> tuple[jax.Array, jax.Array]:
    """The inverse by Gauss–Jordan elimination, and the pivots, whose product is the determinant.

    Without pivoting, a symmetric matrix is positive definite exactly when all the pivots are positive.
    """
    size = len(matrix)
    index = jnp.arange(size)

    def clear(work: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
        sign: Any = 1.0
        if pivoting:
            best = jnp.argmax(jnp.where(index >= column, jnp.abs(work[:, column]), -1.0))
            work = work[jnp.where(index == column, best, jnp.where(index == best, column, index))]
            sign = jnp.where(best == column, 1.0, -1.0)
        pivot = work[column, column]
        row = work[column] / pivot
        return jnp.where((index == column)[:, None], row, work - work[:, column, None] * row), sign * pivot

    work, pivots = jax.lax.scan(
        clear, jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1), index
    )
    return work[:, size:], pivots


@jax.custom_jvp
def invert(matrix: jax.Array) -> jax.Array:
    """The inverse of a square matrix, with rows scaled first so that pivoting ignores their units."""
    scale = 1 / jnp.abs(matrix).max(axis=1)
    return eliminate(matrix * scale[:, None])[0] * scale


@invert.defjvp
def _invert_tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = invert(primals[0])
    return inverse, -inverse @ tangents[0] @ inverse


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower Cholesky factor, NaN if there is none."""
    index = jnp.arange(len(matrix))

    def peel(work: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor = jnp.where(index >= column, work[:, column], 0.0) / jnp.sqrt(work[column, column])
        return work - jnp.outer(factor, factor), factor

    return jax.lax.scan(peel, matrix, index)[1].T
