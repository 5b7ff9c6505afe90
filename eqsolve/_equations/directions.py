"""Jacobians a few directions at a time, to stay in the cache where the rows cannot go in blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

_Tree = TypeVar("_Tree")
_Other = TypeVar("_Other")


def forward(
    function: Callable[[jax.Array], tuple[Any, _Other]], x: jax.Array, most: int
) -> tuple[Any, _Other]:
    """`jacfwd` with `has_aux`, in up to `most` directions together."""
    if len(x) <= most:
        return jax.jacfwd(function, has_aux=True)(x)
    _, push, other = jax.linearize(function, x, has_aux=True)
    return jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), _along_axes(push, len(x), most)), other


def backward(function: Callable[[jax.Array], jax.Array], x: jax.Array, most: int) -> jax.Array:
    """`jacrev` of a vector, for up to `most` of its entries together."""
    value, pull = jax.vjp(function, x)
    return _along_axes(pull, len(value), most)[0]


def _along_axes(linear: Callable[[jax.Array], _Tree], size: int, most: int) -> _Tree:
    if (count := -(-size // most)) == 1:
        return jax.vmap(linear)(jnp.eye(size))
    together = -(-size // count)
    found = jax.lax.map(jax.vmap(linear), jnp.eye(count * together, size).reshape(count, together, size))
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:size], found)
