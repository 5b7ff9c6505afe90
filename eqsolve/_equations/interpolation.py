"""Replaces a sum over all subjects by one over a few, when the summand is smooth in one variable.

The summand is interpolated by a polynomial through some subjects' values. The sum stays linear in the
weights, so influence functions and resampling work unchanged, and a sum over pairs costs O(n).
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

# Node counts are tried in this order, while the variable has this many distinct values for each node.
NODE_COUNTS, VALUES_PER_NODE = (32, 48, 128, 384), 3
# An interpolated root counts only if the exact sums put it within this many standard errors of theirs.
TOLERANCE = 1e-8


def quadrature(variable: jax.Array, weights: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """`count` subjects and weights for them that give the same total for every polynomial of lower degree.

    Each is the subject where the polynomial that vanishes at the earlier ones is largest (a Leja point),
    which keeps the interpolation stable however the values are spread.
    """

    def add_node(polynomial: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        node = jnp.argmax(jnp.abs(polynomial))
        peak = polynomial[node]
        return polynomial / peak * (variable - variable[node]), (node, peak, polynomial @ weights / peak)

    nodes, peaks, moments = jax.lax.scan(add_node, jnp.ones(len(variable)), length=count)[1]
    points = variable[nodes]

    def at_nodes(polynomial: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return polynomial / step[0] * (points - step[1]), polynomial / step[0]

    triangle = jax.lax.scan(at_nodes, jnp.ones(count), (peaks, points))[1]

    def substitute(solved: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        row, moment, unit = step
        return solved + unit * (moment - row @ solved), None

    return nodes, jax.lax.scan(
        substitute, jnp.zeros(count), (triangle, moments, jnp.eye(count)), reverse=True
    )[0]
