"""Firth's (1993) penalty: half the log determinant of a log-likelihood's observed information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from eqsolve._equations.plan import Block
from eqsolve._equations.row import Row
from eqsolve._equations.sample import Sample

_NOT_CONCAVE = (
    "Firth's penalty is not defined, because the information is not positive definite: some terms are "
    "collinear, constant or empty, or the log-likelihood is not concave. Remove a redundant term, or give "
    "init nearer the estimate."
)
# A pivot that is a smaller share of its diagonal entry has too few correct digits.
_LEAST_PIVOT = 1e-9


def firth_share(
    block: Block, loglik: Callable[[Block, Row, Sample], jax.Array], row: Row, sample: Sample
) -> jax.Array:
    """One subject's equal share of the penalty. `loglik(block, row, sample)` is a subject's own term.

    The information is that of the parameters as they are written, and not of their free scale, on which a
    concave function need not be so. Sampling weights count as if their mean were 1.
    """
    own, subjects = block.own, jnp.maximum(sample.count(), 1.0)
    # Other axes change the determinant by a constant, but these keep raw units from being squared.
    axes = block.basis.matrix[block.span, block.span] if block.basis else None

    def mean_at(move: jax.Array) -> jax.Array:
        shift = move if axes is None else axes @ move
        moved = replace(block, own=replace(own, function=lambda flat: own.function(flat) + shift))

        def term(other: Row) -> jax.Array:
            return loglik(moved, quiet := other._with(_is_muted=True), sample.at(quiet))

        return sample.mean(term)

    information = -subjects * jax.hessian(mean_at)(jnp.zeros(block.size))
    # Unlike `diagonal()`, indexing can be interpreted.
    pivots, least = _pivots(information), _LEAST_PIVOT * jnp.abs(information[jnp.diag_indices(block.size)])
    row._insist((pivots > least).all(), _NOT_CONCAVE)
    # The engine's own stop hides θ, so that the floor is not taken for a jump. The requirement must not.
    is_definite = jax.lax.stop_gradient(pivots - least) > 0
    # On the way to the estimate a floor keeps it finite, so that the solver can find a better basis.
    return jnp.log(jnp.where(is_definite, pivots, least)).sum() / (2 * subjects)


def _pivots(matrix: jax.Array) -> jax.Array:
    """Their product is the determinant, and all are positive if a symmetric matrix is positive definite."""
    pivots = [matrix[0, 0]]
    while len(matrix) > 1:
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / pivots[-1])
        pivots.append(matrix[0, 0])
    return jnp.stack(pivots)
