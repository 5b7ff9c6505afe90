"""Keeps batches of matrices away from LAPACK, where two such calls at once can block the CPU for ever.

The common factorisations are written out, by LAPACK's own methods. Any other takes one matrix at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from eqsolve._jax.jaxprs import kind_of, replaced, shape_of, with_equations
from eqsolve._jax.runtime import platform

_Result = TypeVar("_Result")
# By primitive, the number of axes that its first operand has outside a batch.
_RANKS = {"tridiagonal_solve": 1} | dict.fromkeys(
    (
        *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr"),
        *("qr", "schur", "svd", "triangular_solve", "tridiagonal"),
    ),
    2,
)


def _cholesky(matrix: jax.Array) -> list[jax.Array]:
    index = jnp.arange(len(matrix))

    def peel(work: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor = jnp.where(index >= column, work[:, column], 0.0) / jnp.sqrt(work[column, column])
        return work - jnp.outer(factor, factor), factor

    factor = jax.lax.scan(peel, matrix, index)[1].T
    return [jnp.where((factor[index, index] > 0).all(), factor, jnp.nan)]


def _lu(matrix: jax.Array) -> list[jax.Array]:
    """With partial pivoting: both triangles in one matrix, the pivots' rows, and the order of the rows."""
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in matrix.shape)

    def clear(state: tuple[jax.Array, ...], at: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
        best = jnp.argmax(jnp.where(rows >= at, jnp.abs(state[0][:, at]), -1.0)).astype(jnp.int32)
        work, order = (each[jnp.where(rows == at, best, jnp.where(rows == best, at, rows))] for each in state)
        factors = (work[:, at] / jnp.where(work[at, at] == 0, 1.0, work[at, at]))[:, None]
        cleared = jnp.where(columns == at, factors, work - factors * work[at])
        return (jnp.where((rows > at)[:, None] & (columns >= at), cleared, work), order), best

    start: tuple[jax.Array, ...] = (matrix, rows)
    (work, order), pivots = jax.lax.scan(clear, start, rows[: len(columns)])
    return [work, pivots, order]


def _triangular_solve(
    matrix: jax.Array,
    target: jax.Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> list[jax.Array]:
    """By substitution, which keeps the residual small however ill conditioned the matrix is."""
    if transpose_a == left_side:
        matrix, lower = matrix.T, not lower
    index = jnp.arange(len(matrix))[:, None]

    def substitute(work: jax.Array, at: jax.Array) -> tuple[jax.Array, None]:
        solved = work[at] if unit_diagonal else work[at] / matrix[at, at]
        work = jnp.where(index > at if lower else index < at, work - matrix[:, at, None] * solved, work)
        return jnp.where(index == at, solved, work), None

    found = jax.lax.scan(substitute, target if left_side else target.T, index[:, 0], reverse=not lower)[0]
    return [found if left_side else found.T]


_WRITTEN_OUT: dict[str, tuple[Callable[..., list[jax.Array]], set[str]]] = {
    "cholesky": (_cholesky, set()),
    "lu": (_lu, set()),
    "triangular_solve": (
        _triangular_solve,
        {"left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"},
    ),
}


def unbatched(equation: core.JaxprEqn, _: core.Jaxpr) -> core.JaxprEqn:
    """The same step, in which LAPACK gets no batch."""
    primitive, params = equation.primitive, equation.params
    if primitive.name not in _RANKS:
        return equation
    batch = shape_of(equation.invars[0])[: -_RANKS[primitive.name]]
    if math.prod(batch) < 2:
        return equation
    written, known = _WRITTEN_OUT.get(primitive.name, (None, None))

    def over_batch(*operands: jax.Array) -> object:
        flat = [each.reshape(math.prod(batch), *each.shape[len(batch) :]) for each in operands]
        if written and known == set(params) and kind_of(equation.invars[0]) == "f":
            found = jax.vmap(partial(written, **params))(*flat)
        else:
            found = jax.lax.map(lambda each: primitive.bind(*each, **params), flat)
        return jax.tree.map(lambda each: each.reshape(*batch, *each.shape[1:]), found)

    return replaced(equation, jax.jit(over_batch), equation.invars)


def without_batches(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """The same protection for a function that the user will compile, and not the engine."""

    def protected(*arguments: object) -> _Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        found = core.jaxpr_as_fun(with_equations(closed, unbatched))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return protected if platform() == "cpu" else function
