"""Normal regressions that are linear in each other's responses, given what a subject shows of them.

With x = a + Bx + e, the missing responses are normal with precision Λ, their block of (I − B)' D⁻¹ (I − B).
Only that block is factorised, so the work for a subject grows with how many it lacks.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eqsolve.models._common.integrals import Normals


class Linear(NamedTuple):
    """For each regression: a, its row of B and its variance; and its response, filled unless `seen`."""

    rest: Array
    slopes: Array
    variance: Array
    seen: Array
    value: Array

    def integrated(self, forms: Array, room: int) -> tuple[Array, Normals]:
        """The log-density of what is seen, and the distribution of `forms` @ x given that.

        A subject who lacks more than `room` gets NaN, which sends a simulated data set to a fit of its own.
        """
        mixing, missing = np.eye(len(self.rest)) - self.slopes, 1 - self.seen
        residuals = mixing @ self.value - self.rest
        places = missing * (jnp.cumsum(missing) == np.arange(1, room + 1)[:, None])
        at, is_used = places.argmax(axis=1), places.any(axis=1)
        precision = (mixing.T / self.variance @ mixing)[at[:, None], at]
        border = places @ jnp.column_stack([(residuals / self.variance) @ mixing, forms.T])
        log_determinant, products = _eliminated(
            jnp.where(is_used[:, None] & is_used, precision, np.eye(room)), border
        )
        squares = residuals**2 @ (1 / self.variance) - products[0, 0]
        constant = jnp.log(self.variance).sum() + self.seen.sum() * np.log(2 * np.pi)
        log_density = jnp.where(missing.sum() <= room, -(squares + log_determinant + constant) / 2, jnp.nan)
        return log_density, Normals(forms @ self.value - products[0, 1:], products[1:, 1:])


def _eliminated(matrix: Array, border: Array) -> tuple[Array, Array]:
    """The log determinant of a positive definite matrix, and border' matrix⁻¹ border."""
    size = len(matrix)

    def peel(work: Array, place: Array) -> tuple[Array, tuple[Array, Array]]:
        line = place @ work
        pivot = line[:size] @ place
        return work - jnp.outer(line[:size], line / pivot), (pivot, line[size:])

    # In a loop, the time to compile does not grow with the size.
    pivots, lines = jax.lax.scan(peel, jnp.hstack([matrix, border]), jnp.eye(size))[1]
    return jnp.log(pivots).sum(), lines.T / pivots @ lines
