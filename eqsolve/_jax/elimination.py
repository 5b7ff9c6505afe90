"""Small matrix inverses in plain `jax.numpy`.

Independent batched LAPACK calls in one program can block the CPU thread pool for ever, so code that
runs under `vmap` uses these instead.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp


def eliminate(matrix: jax.Array, *, pivoting: bool = True) -> tuple[jax.Array, jax.Array]:
    """The inverse by Gauss–Jordan elimination, and the pivots.

    Without pivoting, a symmetric matrix is positive definite exactly when all the pivots are positive.
    """
    size = len(matrix)
    index = jnp.arange(size)

    def clear(work: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
        if pivoting:
            best = jnp.argmax(jnp.where(index >= column, jnp.abs(work[:, column]), -1.0))
            work = work[jnp.where(index == column, best, jnp.where(index == best, column, index))]
        pivot = work[column, column]
        row = work[column] / pivot
        return jnp.where((index == column)[:, None], row, work - work[:, column, None] * row), pivot

    work, pivots = jax.lax.scan(
        clear, jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1), index
    )
    return work[:, size:], pivots


def determinant_factors(matrix: jax.Array) -> jax.Array:
    """Numbers whose product is the determinant, of a singular matrix too.

    Each pivot is the largest entry left, so that zeros come last, where they leave the derivative right.
    """
    index = jnp.arange(len(matrix))

    def swapped(first: jax.Array, second: jax.Array) -> jax.Array:
        return jnp.where(index == first, second, jnp.where(index == second, first, index))

    def clear(work: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        left = (index >= step)[:, None] & (index >= step)
        row, column = jnp.divmod(jnp.argmax(jnp.where(left, jnp.abs(work), -1.0)), len(matrix))
        work = work[swapped(step, row)][:, swapped(step, column)]
        pivot = work[step, step]
        cleared = work - jnp.outer(work[:, step], work[step]) / jnp.where(pivot == 0, 1.0, pivot)
        return cleared, jnp.where((row == step) == (column == step), pivot, -pivot)

    return jax.lax.scan(clear, matrix, index)[1]


@jax.custom_jvp
def invert(matrix: jax.Array) -> jax.Array:
    """The inverse of a square matrix, with rows scaled first so that pivoting ignores their units."""
    scale = 1 / jnp.abs(matrix).max(axis=1)
    return eliminate(matrix * scale[:, None])[0] * scale


@invert.defjvp
def _invert_tangent(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    inverse = invert(primals[0])
    return inverse, -inverse @ tangents[0] @ inverse
