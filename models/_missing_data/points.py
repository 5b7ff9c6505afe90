"""Fixed quasi-random points, for the integrals that have more than one dimension or a curved predictor."""

from __future__ import annotations

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from eqsolve.models._common.distributions import logsumexp


@cache
def _points(size: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol's points, and log-weights for each coordinate.

    They are spread wider than a standard normal, because an outcome can pull a missing value into a tail.
    """
    from scipy.stats import qmc

    width = 1 + 1 / dimensions
    standard = ndtri(qmc.Sobol(dimensions, scramble=False).random(size) + 0.5 / size)
    return width * standard, (1 - width**2) * standard**2 / 2


def standard_normals(size: int, missing: Array) -> tuple[Array, Array]:
    """Points in rows, and their log-weights for a subject who uses only the `missing` coordinates."""
    points, by_coordinate = _points(size, len(missing))
    log_weights = by_coordinate @ missing
    return jnp.asarray(points), log_weights - logsumexp(log_weights)


def loadings(covariance: Array, missing: Array) -> Array:
    """Rows that turn independent standard normals into the `missing` variables, by Cholesky's method."""
    rows = []
    for at in range(len(missing)):
        variance = jnp.where(missing[at] == 1, covariance[at, at], 1.0)
        rows.append(missing[at] * covariance[at] / jnp.sqrt(variance))
        covariance -= rows[-1][:, None] * rows[-1]
    return jnp.stack(rows)
