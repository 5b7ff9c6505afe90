"""Exponential families and links, as functions of one subject's outcome y and linear predictor η."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, log, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

_RARE = 1e-4


def bernoulli(y: ArrayLike, log_odds: Array) -> Array:
    """The log-probability of y, B(y, η) = yη − log(1 + e^η)."""
    return y * log_odds - jax.nn.softplus(log_odds)


def barrier(log_chance: Array) -> Array:
    """A working model's penalty, which holds a chance near 1e-4 that would otherwise go to 0."""
    return _RARE * jax.nn.softplus(log(_RARE) - log_chance)


def bernoulli_with_barrier(y: ArrayLike, log_odds: Array) -> Array:
    return bernoulli(y, log_odds) - barrier(log_odds) - barrier(-log_odds)


class Link(NamedTuple):
    """η as a function of the mean μ, and μ, its `slope`, log μ and log(1 − μ) as stable functions of η."""

    predictor: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    log_mean: Callable[[Array], Array]
    log_complement: Callable[[Array], Array] | None = None
    zero_is_valid: bool = True
    slope: Callable[[Array], Array] = jnp.ones_like


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, jnp.log, lambda eta: jnp.log1p(-eta), False),
    "log": Link(jnp.log, jnp.exp, lambda eta: eta, lambda eta: jnp.log(-jnp.expm1(eta)), slope=jnp.exp),
    "logit": Link(
        special.logit,
        jax.nn.sigmoid,
        jax.nn.log_sigmoid,
        slope=lambda eta: jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta),
    ),
    "probit": Link(
        special.ndtri,
        special.ndtr,
        special.log_ndtr,
        lambda eta: special.log_ndtr(-eta),
        slope=lambda eta: jnp.exp(-(eta**2) / 2) / (2 * pi) ** 0.5,
    ),
    "cloglog": Link(
        lambda mu: jnp.log(-jnp.log1p(-mu)),
        lambda eta: -jnp.expm1(-jnp.exp(eta)),
        lambda eta: jnp.log(-jnp.expm1(-jnp.exp(eta))),
        lambda eta: -jnp.exp(eta),
        slope=lambda eta: jnp.exp(eta - jnp.exp(eta)),
    ),
    "inverse": Link(
        lambda mu: 1 / mu, lambda eta: 1 / eta, lambda eta: -jnp.log(eta), None, False, lambda eta: -(eta**-2)
    ),
    "sqrt": Link(jnp.sqrt, jnp.square, lambda eta: 2 * jnp.log(eta), None, False, lambda eta: 2 * eta),
}


class Family(NamedTuple):
    """A distribution. Its first link is the canonical one, and `means` is the range of its mean.

    `kernel(y, η, link)` is the part of the log-density that involves η, at unit dispersion, and
    `density(y, kernel, dispersion)` is all of it. `dispersion(y, μ, dispersion)` is the likelihood
    equation of the dispersion, if there is one, and `variance(μ)` the variance at unit dispersion.
    """

    links: tuple[str, ...]
    support: str
    means: tuple[float, float]
    allows: Callable[[Array], Array]
    kernel: Callable[[Array, Array, Link], Array]
    density: Callable[[Array, Array, Array], Array]
    variance: Callable[[Array], Array]
    dispersion: Callable[[Array, Array, Array], Array] | None = None


def _binomial_kernel(y: Array, eta: Array, link: Link) -> Array:
    if link.log_complement is None:
        return bernoulli(y, eta)
    return y * link.log_mean(eta) + (1 - y) * link.log_complement(eta)


def _gamma_density(y: Array, kernel: Array, dispersion: Array) -> Array:
    shape = 1 / dispersion
    return shape * (kernel + jnp.log(shape * y)) - jnp.log(y) - special.gammaln(shape)


def _gamma_dispersion(y: Array, mu: Array, dispersion: Array) -> Array:
    return y / mu - 1 - jnp.log(y / mu) + jnp.log(dispersion) + special.digamma(1 / dispersion)


FAMILIES = {
    "gaussian": Family(
        links=("identity", "log", "inverse"),
        support="finite",
        means=(-inf, inf),
        allows=jnp.isfinite,
        kernel=lambda y, eta, link: -0.5 * (y - link.mean(eta)) ** 2,
        density=lambda y, kernel, variance: kernel / variance - 0.5 * jnp.log(2 * jnp.pi * variance),
        variance=jnp.ones_like,
        dispersion=lambda y, mu, variance: (y - mu) ** 2 - variance,
    ),
    "binomial": Family(
        links=("logit", "probit", "cloglog", "log", "identity"),
        support="between 0 and 1",
        means=(0, 1),
        allows=lambda y: (y >= 0) & (y <= 1),
        kernel=_binomial_kernel,
        density=lambda y, kernel, _: kernel,
        variance=lambda mu: mu * (1 - mu),
    ),
    "poisson": Family(
        links=("log", "identity", "sqrt"),
        support="0 or more",
        means=(0, inf),
        allows=lambda y: y >= 0,
        kernel=lambda y, eta, link: y * link.log_mean(eta) - link.mean(eta),
        density=lambda y, kernel, _: kernel - special.gammaln(y + 1),
        variance=lambda mu: mu,
    ),
    "gamma": Family(
        links=("inverse", "log", "identity"),
        support="above 0",
        means=(0, inf),
        allows=lambda y: y > 0,
        kernel=lambda y, eta, link: -y / link.mean(eta) - link.log_mean(eta),
        density=_gamma_density,
        variance=jnp.square,
        dispersion=_gamma_dispersion,
    ),
}
