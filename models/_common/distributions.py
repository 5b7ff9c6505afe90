"""One subject's distribution of the response among respondents, f(y | x), and its exponential tilts.

`cumulant(s)` is log E[exp(sY)], the paper's c at s = γ. `tilted_mean(s)` is the mean of the density
proportional to exp(sy) f(y), which at s = γ is that of the nonrespondents.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid, softplus
from jax.scipy.special import gammaln


def logsumexp(values: Array) -> Array:
    """JAX's own takes an absolute value, which makes the engine search for a kink that is not there."""
    peak = jax.lax.stop_gradient(values.max())
    return peak + jnp.log(jnp.exp(values - peak).sum())


class Distribution(Protocol):
    def log_density(self, y: Array) -> Array: ...
    def cumulant(self, tilt: Array | float) -> Array: ...
    def tilted_mean(self, tilt: Array | float) -> Array: ...
    def draw(self, key: Array) -> Array: ...


class Normal(NamedTuple):
    mean: Array
    log_variance: Array

    def log_density(self, y: Array) -> Array:
        return (
            -(jnp.log(2 * jnp.pi) + self.log_variance + (y - self.mean) ** 2 * jnp.exp(-self.log_variance))
            / 2
        )

    def cumulant(self, tilt: Array | float) -> Array:
        return tilt * self.mean + tilt**2 * jnp.exp(self.log_variance) / 2

    def tilted_mean(self, tilt: Array | float) -> Array:
        return self.mean + tilt * jnp.exp(self.log_variance)

    def draw(self, key: Array) -> Array:
        return self.mean + jnp.exp(self.log_variance / 2) * jax.random.normal(key)


class Bernoulli(NamedTuple):
    log_odds: Array

    def log_density(self, y: Array) -> Array:
        return y * self.log_odds - softplus(self.log_odds)

    def cumulant(self, tilt: Array | float) -> Array:
        return softplus(self.log_odds + tilt) - softplus(self.log_odds)

    def tilted_mean(self, tilt: Array | float) -> Array:
        return sigmoid(self.log_odds + tilt)

    def draw(self, key: Array) -> Array:
        return jax.random.bernoulli(key, sigmoid(self.log_odds)).astype(float)


class Poisson(NamedTuple):
    log_mean: Array

    def log_density(self, y: Array) -> Array:
        return y * self.log_mean - jnp.exp(self.log_mean) - gammaln(y + 1.0)

    def cumulant(self, tilt: Array | float) -> Array:
        return jnp.exp(self.log_mean) * jnp.expm1(tilt)

    def tilted_mean(self, tilt: Array | float) -> Array:
        return jnp.exp(self.log_mean + tilt)

    def draw(self, key: Array) -> Array:
        return jax.random.poisson(key, jnp.exp(self.log_mean)).astype(float)


class Gamma(NamedTuple):
    """The variance is dispersion × mean². The cumulant is NaN for a tilt of 1 / scale or more."""

    log_mean: Array
    log_dispersion: Array

    @property
    def shape(self) -> Array:
        return jnp.exp(-self.log_dispersion)

    @property
    def scale(self) -> Array:
        return jnp.exp(self.log_mean + self.log_dispersion)

    def log_density(self, y: Array) -> Array:
        return self.shape * jnp.log(y / self.scale) - y / self.scale - jnp.log(y) - gammaln(self.shape)

    def cumulant(self, tilt: Array | float) -> Array:
        return -self.shape * jnp.log1p(-tilt * self.scale)

    def tilted_mean(self, tilt: Array | float) -> Array:
        return self.shape * self.scale / (1 - tilt * self.scale)

    def draw(self, key: Array) -> Array:
        return self.scale * jax.random.gamma(key, self.shape)


class Grid(NamedTuple):
    """A quadrature rule. `cut` marks the nodes at which it stops short of the end of the support."""

    nodes: np.ndarray
    log_weights: np.ndarray
    cut: np.ndarray


class Tabulated:
    """Any density, with its integrals taken on a grid."""

    def __init__(self, log_density: Callable[[Array], Array], grid: Grid) -> None:
        self._log_density, self._grid = log_density, grid
        self._log_masses = jax.vmap(log_density)(jnp.asarray(grid.nodes)) + grid.log_weights

    def log_density(self, y: Array) -> Array:
        return self._log_density(y)

    def cumulant(self, tilt: Array | float) -> Array:
        return logsumexp(self._log_masses + tilt * self._grid.nodes) - self.log_total()

    def tilted_mean(self, tilt: Array | float) -> Array:
        return self._shares(tilt) @ self._grid.nodes

    def draw(self, key: Array) -> Array:
        return jax.random.choice(key, self._grid.nodes, p=self._shares(0.0))

    def log_total(self) -> Array:
        """0 when the density is normalised and the grid resolves it."""
        return logsumexp(self._log_masses)

    def share_at_cut(self, tilt: Array | float) -> Array:
        """Negligible unless the tilted density runs off the grid."""
        return self._shares(tilt) @ self._grid.cut

    def _shares(self, tilt: Array | float) -> Array:
        log_masses = self._log_masses + tilt * self._grid.nodes
        return jnp.exp(log_masses - logsumexp(log_masses))
