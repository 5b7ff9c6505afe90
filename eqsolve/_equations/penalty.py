"""Firth's (1993) penalty: half the log determinant of a log-likelihood's observed information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from eqsolve._equations.plan import Block
from eqsolve._equations.row import Row
from eqsolve._equations.sample import Sample
from eqsolve._jax.elimination import eliminate

_NOT_CONCAVE = (
    "Firth's penalty is not defined, because the information is not positive definite: some terms are "
    "collinear, constant or empty, or the log-likelihood is not concave. Remove a redundant term, or give "
    "init nearer the estimate."
)
# A pivot that is a smaller share of its diagonal entry is only rounding.
_LEAST_PIVOT = 1e-12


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
    pivots = eliminate(information, pivoting=False)[1]
    is_definite = jax.lax.stop_gradient(pivots - _LEAST_PIVOT * jnp.abs(information.diagonal())) > 0
    row._insist(is_definite.all(), _NOT_CONCAVE)
    return (jnp.log(pivots) + jnp.where(is_definite, 0.0, jnp.nan)).sum() / (2 * subjects)
