"""A GLM with its canonical link, averaged over a linear predictor that is a mixture of normals."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus

from eqsolve.models._common.distributions import Normal, Poisson, logsumexp
from eqsolve.models._common.families import bernoulli

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())
# Keeps the derivative of the square root finite when no normal covariate is left to integrate.
_LEAST_VARIANCE = 1e-12


class Predictor(NamedTuple):
    """η is normal with mean `means[k]` and variance `variance` in component k."""

    log_weights: Array
    means: Array
    variance: Array

    def link_of_mean(self, family: str) -> Array:
        """h⁻¹(E[h(η)]), which is h⁻¹(μ) in equation (2.4)."""
        if family == "gaussian":
            return jnp.exp(self.log_weights) @ self.means
        if family == "poisson":
            return logsumexp(self.log_weights + self.means) + self.variance / 2
        values = self.means[:, None] + self._sd * _NODES
        log_failures = self.log_weights[:, None] + _LOG_WEIGHTS - softplus(values)
        return logsumexp(log_failures + values) - logsumexp(log_failures)

    def log_density(self, family: str, y: Array, dispersion: Array | float) -> Array:
        """log E[p(y | η)]."""
        if family == "gaussian":
            return logsumexp(
                self.log_weights + Normal(self.means, jnp.log(dispersion + self.variance)).log_density(y)
            )
        means, log_weights = self.means[:, None], self.log_weights[:, None] + _LOG_WEIGHTS
        if family == "binomial":
            return logsumexp(log_weights + bernoulli(y, means + self._sd * _NODES))
        # A large count pins η near log y, so the nodes are moved there, with weights to compensate.
        count = y + 0.5
        precision = 1 + count * self._sd**2
        nodes = self._sd * count * (jnp.log(count) - means) / precision + _NODES / jnp.sqrt(precision)
        log_weights += (_NODES**2 - nodes**2 - jnp.log(precision)) / 2
        return logsumexp(log_weights + Poisson(means + self._sd * nodes).log_density(y))

    @property
    def _sd(self) -> Array:
        return jnp.sqrt(self.variance + _LEAST_VARIANCE)
