"""What a program computes from the subjects. The arrays are JAX's if traced, and otherwise NumPy's."""

from __future__ import annotations

from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._jax.arrays import embedded
from eqsolve._types import ArrayT

# So many rows make enough blocks that the squares of the blocks' own sums are a useful bound.
_MANY_ROWS = 1 << 18


class Sums(NamedTuple, Generic[ArrayT]):
    """A stage's objective, residual U, Jacobian, Σψψ', a bound on Σψ⁴, and violations of the conditions."""

    objective: ArrayT
    residual: ArrayT
    jacobian: ArrayT
    meat: ArrayT
    quartic: ArrayT
    violations: ArrayT


def powers(
    scores: jax.Array, weights: jax.Array, squares: jax.Array, rows: int
) -> tuple[jax.Array, jax.Array]:
    """`meat` and `quartic` for a block of a table of so many `rows`. A row may stand for several subjects."""
    meat = (scores.T * squares) @ scores
    if rows > _MANY_ROWS:
        return meat, meat.diagonal() ** 2
    of_subject = squares / jnp.where(weights != 0, weights, 1.0)
    return meat, (squares * of_subject**2) @ scores**4


def restricted(sums: Sums[ArrayT], kept: np.ndarray) -> Sums[ArrayT]:
    """The sums for some of the parameters."""
    if len(kept) == len(sums.residual):
        return sums
    square = np.ix_(kept, kept)
    return sums._replace(
        residual=sums.residual[kept],
        jacobian=sums.jacobian[square],
        meat=sums.meat[square],
        quartic=sums.quartic[kept],
    )


def among_all(sums: Sums[ArrayT], positions: np.ndarray, size: int) -> Sums[ArrayT]:
    """The sums of some parameters, among zeros for the others."""
    return sums._replace(
        **{name: embedded(getattr(sums, name), positions, size) for name in Sums._fields[1:5]}
    )


class Outline(NamedTuple, Generic[ArrayT]):
    """The part of `Sums` that needs no matrix. `spread` is the meat's diagonal."""

    objective: ArrayT
    residual: ArrayT
    spread: ArrayT


class Residual(NamedTuple, Generic[ArrayT]):
    """The whole system's U, and the violations."""

    value: ArrayT
    violations: ArrayT


class Linearisation(NamedTuple, Generic[ArrayT]):
    """The whole system's U, ∂U/∂θ, and ∂U/∂w with a row for each subject."""

    residual: ArrayT
    jacobian: ArrayT
    scores: ArrayT


class ByRow(NamedTuple, Generic[ArrayT]):
    """A block's terms for each row, their derivatives in θ, and the conditions that the row violates."""

    terms: ArrayT
    slopes: ArrayT
    violations: ArrayT


class Linear(NamedTuple):
    """Values, and on one more axis their derivatives."""

    values: Any
    slopes: Any
