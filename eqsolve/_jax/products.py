"""Writes small batched matrix products as sums of elementwise ones.

XLA's CPU back end calls a library for each matrix of a batch, which for thin ones is up to ten times slower
than a loop that it can vectorise and fuse.
"""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
from jax.extend import core

from eqsolve._jax.jaxprs import dtype_of, retraced, shape_of

# A product is thin if each matrix of its result has so few entries, each a sum of so many terms.
_FEW_ENTRIES, _MANY_TERMS = 16, 32

_Axes = tuple[tuple[int, ...], tuple[int, ...]]


def with_thin_products_fused(traced: jax.stages.Traced, arguments: tuple[object, ...]) -> jax.stages.Traced:
    return retraced(traced, arguments, _fused)


def _fused(equation: core.JaxprEqn, _: core.Jaxpr) -> core.JaxprEqn:
    if equation.primitive.name != "dot_general":
        return equation
    shapes = tuple(map(shape_of, equation.invars))
    if set(map(dtype_of, (*equation.invars, *equation.outvars))) != {jnp.dtype(float)}:
        return equation
    call = _call(shapes, equation.params["dimension_numbers"])
    return equation.replace(primitive=call.primitive, params=call.params) if call else equation


@functools.lru_cache(maxsize=1024)
def _call(shapes: _Axes, numbers: tuple[_Axes, _Axes]) -> core.JaxprEqn | None:
    """The equation that stands in for a product, if it is thin."""
    summed, batch = numbers
    own = [
        [at for at in range(len(shapes[side])) if at not in (*summed[side], *batch[side])] for side in (0, 1)
    ]
    terms = math.prod(shapes[0][at] for at in summed[0])
    entries = math.prod(shapes[side][at] for side in (0, 1) for at in own[side])
    if not batch[0] or terms < _MANY_TERMS or entries > _FEW_ENTRIES:
        return None

    def product(*operands: jax.Array) -> jax.Array:
        first, second = (
            jax.lax.transpose(each, (*batch[side], *own[side], *summed[side]))
            for side, each in enumerate(operands)
        )
        start, middle = len(batch[0]), len(batch[0]) + len(own[0])
        first = jax.lax.expand_dims(first, range(middle, middle + len(own[1])))
        second = jax.lax.expand_dims(second, range(start, middle))
        return (first * second).sum(axis=tuple(range(-len(summed[0]), 0)))

    (call,) = jax.make_jaxpr(jax.jit(product))(*(jax.ShapeDtypeStruct(each, float) for each in shapes)).eqns
    return call
