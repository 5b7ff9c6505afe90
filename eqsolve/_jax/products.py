"""Writes small batched matrix products as sums of elementwise ones.

XLA's CPU back end calls a library for each matrix of a batch, which for thin ones is up to ten times slower
than a loop that it can vectorise and fuse. It also multiplies by the identity matrix with which a Jacobian
begins, so that product becomes a transposition.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from eqsolve._jax.interpreter import Interpreted
from eqsolve._jax.jaxprs import Atom, depending_on, dtype_of, retraced, shape_of, unnamed

# A product is thin if each matrix of its result has so few entries, each a sum of so many terms.
_FEW_ENTRIES, _MANY_TERMS = 16, 32
# A smaller identity costs less than tracing the program again.
_LEAST_IDENTITY = 8

_Axes = tuple[tuple[int, ...], tuple[int, ...]]


def with_thin_products_fused(traced: jax.stages.Traced, arguments: tuple[object, ...]) -> jax.stages.Traced:
    return retraced(traced, arguments, _fused)


def _fused(equation: core.JaxprEqn, within: core.Jaxpr) -> core.JaxprEqn:
    if equation.primitive.name != "dot_general":
        return equation
    shapes = tuple(map(shape_of, equation.invars))
    if set(map(dtype_of, (*equation.invars, *equation.outvars))) != {jnp.dtype(float)}:
        return equation
    (summed, batch), call = equation.params["dimension_numbers"], None
    if not batch[0] and len(summed[0]) == 1 and _is_identity(equation.invars[0], within):
        call = _traced_call(lambda _, other: jnp.moveaxis(other, summed[1][0], 0), shapes)
    call = call or _call(shapes, (summed, batch))
    return equation.replace(primitive=call.primitive, params=call.params) if call else equation


def _is_identity(atom: Atom, within: core.Jaxpr) -> bool:
    shape = shape_of(atom)
    if len(shape) != 2 or not shape[0] == shape[1] >= _LEAST_IDENTITY or not isinstance(atom, core.Var):
        return False
    if atom in depending_on(within, [*within.constvars, *within.invars]):
        return False
    try:
        (value,) = Interpreted(core.Jaxpr([], [], [atom], within.eqns, within.effects, unnamed(within)))()
    except NotImplementedError:
        return False
    return np.array_equal(value, np.eye(shape[0]))


def _traced_call(function: Callable[..., jax.Array], shapes: Sequence[tuple[int, ...]]) -> core.JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(function))(*(jax.ShapeDtypeStruct(each, float) for each in shapes)).eqns
    return call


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

    return _traced_call(product, shapes)
