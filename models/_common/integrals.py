"""Integrals over missing covariates that are normal: their distribution, and a GLM averaged over it."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus
from scipy.special import roots_hermitenorm

from eqsolve.models._common.distributions import Normal, Poisson, logsumexp
from eqsolve.models._common.families import bernoulli

_NODES = 64
# Keeps the derivative of the square root finite when no normal covariate is left to integrate.
LEAST_VARIANCE = 1e-12
# A log-weight that removes a component and keeps derivatives finite.
IMPOSSIBLE = -1e30


class Normals(NamedTuple):
    """Jointly normal variables, along the last axis of `means`."""

    means: Array
    covariance: Array

    def given(self, place: Array | np.ndarray, seen: Array | float, value: Array) -> tuple[Array, Normals]:
        """Condition on the variable that `place` marks, if it was `seen`.

        It gives its log-density, and the rest.
        """
        mean, cross = self.means @ place, self.covariance @ place
        variance = cross @ place
        gain = seen * cross / variance
        means = self.means + (value - mean)[..., None] * gain
        log_density = seen * Normal(mean, jnp.log(variance)).log_density(value)
        return log_density, Normals(means, self.covariance - gain[:, None] * cross)


@cache
def _gauss_hermite(size: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = roots_hermitenorm(size)
    return nodes[weights > 0], np.log(weights[weights > 0] / weights.sum())


def quadrature(means: Array, variance: Array, size: int, count: Array | None = None) -> tuple[Array, Array]:
    """Values of a normal linear predictor η, along a new last axis, and their log-weights.

    A large Poisson `count` pins η near its logarithm, so the nodes are moved there, with weights to
    compensate.
    """
    standard, log_weights = _gauss_hermite(size)
    means, sd = means[..., None], jnp.sqrt(variance + LEAST_VARIANCE)
    if count is None:
        return means + sd * standard, jnp.asarray(log_weights)
    count = count + 0.5
    precision = 1 + count * sd**2
    nodes = sd * count * (jnp.log(count) - means) / precision + standard / jnp.sqrt(precision)
    return means + sd * nodes, log_weights + (standard**2 - nodes**2 - jnp.log(precision)) / 2


class Predictor(NamedTuple):
    """η is normal with mean `means[k]` and variance `variance` in component k. Links are canonical."""

    log_weights: Array
    means: Array
    variance: Array

    def link_of_mean(self, family: str) -> Array:
        """h⁻¹(E[h(η)]), for the inverse link h."""
        if family == "gaussian":
            return jnp.exp(self.log_weights) @ self.means
        if family == "poisson":
            return logsumexp(self.log_weights + self.means) + self.variance / 2
        values, log_weights = quadrature(self.means, self.variance, _NODES)
        log_failures = self.log_weights[:, None] + log_weights - softplus(values)
        return logsumexp(log_failures + values) - logsumexp(log_failures)

    def log_density(self, family: str, y: Array, dispersion: Array | float) -> Array:
        """log E[p(y | η)]."""
        if family == "gaussian":
            return logsumexp(
                self.log_weights + Normal(self.means, jnp.log(dispersion + self.variance)).log_density(y)
            )
        values, log_weights = quadrature(
            self.means, self.variance, _NODES, y if family == "poisson" else None
        )
        densities = bernoulli(y, values) if family == "binomial" else Poisson(values).log_density(y)
        return logsumexp(self.log_weights[:, None] + log_weights + densities)
