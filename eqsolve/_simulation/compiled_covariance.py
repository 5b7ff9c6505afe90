"""A simulated replicate's covariance, under `vmap`. It leaves the hard cases to a plain fit."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from eqsolve._data.sampling import UnitSums
from eqsolve._inference.covariance import bounded_inflation

_MOST_TERMS, _TOLERANCE = 1000, 1e-12


class Way(NamedTuple):
    """One of the clusterings whose covariances add up. `codes` is None for independent subjects."""

    codes: jax.Array | None
    groups: int
    sign: int


def ways_of(clusters: tuple[jax.Array, ...], groups: list[int]) -> list[Way]:
    ways = [Way(codes, count, 1) for codes, count in zip(clusters, groups, strict=True)]
    if len(ways) == 2:
        pairs, rows = clusters[0].astype(int) * groups[1] + clusters[1], len(clusters[0])
        if groups[0] * groups[1] <= 8 * rows:
            return [*ways, Way(pairs, groups[0] * groups[1], -1)]
        return [*ways, Way(jnp.searchsorted(jnp.sort(pairs), pairs), rows, -1)]
    return ways or [Way(None, 0, 1)]


def inflated(scores: UnitSums[jax.Array], leverage: jax.Array, cov_type: str) -> UnitSums[jax.Array]:
    """Each unit's scores times (I − H)⁻¹, or its square root, as a power series in the leverage H.

    They are NaN if a leverage is near 1. A unit has no score in that direction, so a probe looks for it.
    """
    if cov_type == "fay-graubard":
        return scores._replace(sums=scores.sums * bounded_inflation(leverage, jnp))
    power = 1.0 if cov_type == "HC3" else 0.5
    # The units go last, where the processor can take several at once.
    matrices, own = leverage.transpose(1, 2, 0), scores.sums.T
    spread = jnp.sqrt(own**2 @ scores.counts)[:, None]
    probe = jnp.broadcast_to(1e-6 * spread * jnp.sqrt(2.0 + jnp.arange(len(own)))[:, None], own.shape)

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[0] < _MOST_TERMS) & (jnp.abs(state[1]) > _TOLERANCE * spread).any()

    def add_term(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        order, terms, total = state
        if len(own) <= 8:
            product = sum((matrices[:, at] * terms[:, None, at] for at in range(len(own))), jnp.zeros(()))
        else:
            product = (matrices * terms[:, None]).sum(axis=2)
        terms = product * ((order + power) / (order + 1))
        return order + 1, terms, total + terms[0]

    start: tuple[jax.Array, ...] = (jnp.zeros(()), jnp.stack([own, probe]), own)
    order, _, total = jax.lax.while_loop(goes_on, add_term, start)
    return scores._replace(sums=jnp.where(order < _MOST_TERMS, total.T, jnp.nan))
