"""`step`, and its replacement in a trace by a normal distribution function (Brown and Wang, 2005)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from eqsolve._errors import DataError
from eqsolve._jax import special
from eqsolve._jax.jaxprs import library_function, nested, piece, replaced
from eqsolve._jax.rewriting import simplified
from eqsolve._types import Array

SMOOTH, SHARP, PLUS_DEVIATION, PLUS_MOVING_DEVIATION = map(np.array, (0.0, 1.0, 2.0, 3.0))
MARKERS = ("_sharp_step", "_sharp_step_slope")


class Smoothing(NamedTuple):
    """A step is smoothed over the spread that θ with this `covariance` gives its argument.

    `sharpness` changes its value, but only `PLUS_MOVING_DEVIATION` its slope. The covariance is `widening`
    times the estimate's.
    """

    covariance: Array
    sharpness: Array
    widening: Array


def step(u: ArrayLike) -> jax.Array:
    """A step from 0 to 1, for an estimating function that jumps as the parameters move, as a quantile's does.

    The equations are solved with the step smoothed over one standard error of `u`. So there is no bandwidth
    to choose, and the sandwich variance holds.

    Args:
        u: A value that depends on the parameters.

    Returns:
        1.0 where `u` > 0, and otherwise 0.0.

    >>> import numpy as np
    >>> import eqsolve as eq
    >>> median = eq.Equations(lambda theta, row: eq.step(theta["median"] - row["y"]) - 0.5, {"median": 0})
    >>> round(float(median.fit({"y": np.arange(101.0)}).params["median"]), 6)
    50.0
    """
    return _sharp_step(jnp.asarray(u, float))


@jax.custom_jvp
def _sharp_step(u: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(u), u, u > 0)


@jax.custom_jvp
def _sharp_step_slope(u: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(u), u, 0.0)


_sharp_step.defjvp(lambda at, moves: (_sharp_step(at[0]), _sharp_step_slope(at[0]) * moves[0]))
_sharp_step_slope.defjvp(lambda at, moves: (_sharp_step_slope(at[0]), 0 * moves[0]))


@jax.jit
def _smooth_step(u: jax.Array, width: jax.Array, sharpness: jax.Array) -> jax.Array:
    smooth = (1 + special.erf(u / jnp.where(width > 0, width * math.sqrt(2), jnp.inf))) / 2
    # With the chance `smooth` of being 1, the sharp step would have this standard deviation.
    variance = smooth * (1 - smooth)
    unsure = jnp.sqrt(jnp.where(variance > 0, variance, 1.0)) * (
        (variance > 0) & (sharpness >= PLUS_DEVIATION)
    )
    added = jnp.where((width > 0) & (sharpness != SHARP), unsure, (u > 0) - smooth)
    return smooth + jnp.where(sharpness == PLUS_MOVING_DEVIATION, added, jax.lax.stop_gradient(added))


@jax.jit
def _smooth_step_slope(u: jax.Array, width: jax.Array, sharpness: jax.Array) -> jax.Array:
    width = jnp.where(width > 0, width, jnp.inf)
    return jnp.exp(-((u / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))


class Smoothed(NamedTuple):
    """`closed` takes a covariance and a sharpness last.

    `spreads` takes the original arguments, and gives the mean of u² and of ∇u∇u' for each step.
    """

    closed: core.ClosedJaxpr
    spreads: Callable[..., list[tuple[jax.Array, jax.Array]]]


def has_steps(closed: core.ClosedJaxpr) -> bool:
    return any(library_function(inner) in MARKERS for each in closed.jaxpr.eqns for inner in nested(each))


def smoothed(closed: core.ClosedJaxpr) -> Smoothed | None:
    """For a function whose first argument is θ. None if it has no step."""
    if not has_steps(closed):
        return None
    jaxpr = simplified(closed.jaxpr)
    sites = [each for each in jaxpr.eqns if library_function(each) in MARKERS]
    within = (inner for each in jaxpr.eqns if library_function(each) not in MARKERS for inner in nested(each))
    if any(library_function(inner) in MARKERS for inner in within):
        raise DataError(
            "eq.step is inside a JAX loop, branch, custom derivative or jitted helper, where its width "
            "cannot be found. Use a Python loop, jnp.where or a plain function there."
        )
    if not sites:
        return None
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    arguments_of = piece(jaxpr, inputs, jaxpr.eqns, [site.invars[0] for site in sites])

    def with_slopes(theta: jax.Array, *rest: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        slopes, values = jax.jacfwd(lambda at: [arguments_of(*closed.consts, at, *rest)] * 2, has_aux=True)(
            theta
        )
        return list(zip(values, slopes, strict=True))

    widths = {id(site): core.Var(site.outvars[0].aval) for site in sites}
    scalar = core.Var(jax.core.ShapedArray((), jnp.dtype(float)))
    smooth = dict(zip(MARKERS, (_smooth_step, _smooth_step_slope), strict=True))
    equations = [
        replaced(each, smooth[str(library_function(each))], [each.invars[0], widths[id(each)], scalar])
        if id(each) in widths
        else each
        for each in jaxpr.eqns
    ]
    assert not any(library_function(each) in MARKERS for each in equations)
    run = piece(jaxpr, [*inputs, *widths.values(), scalar], equations, jaxpr.outvars)

    def function(*arguments: jax.Array) -> list[jax.Array]:
        *own, covariance, sharpness = arguments
        slopes = [each for _, each in with_slopes(jax.lax.stop_gradient(own[0]), *own[1:])]
        squares = [jnp.abs(((each @ covariance) * each).sum(axis=-1)) for each in slopes]
        found = [jnp.sqrt(jnp.where(each == 0, 1.0, each)) * (each != 0) for each in squares]
        return run(*closed.consts, *own, *found, sharpness)

    def spreads(*arguments: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        flat = [(u.ravel(), slopes.reshape(u.size, -1)) for u, slopes in with_slopes(*arguments)]
        return [(u @ u / len(u), slopes.T @ slopes / len(u)) for u, slopes in flat]

    size = closed.in_avals[0].shape
    extra = (jax.ShapeDtypeStruct(shape, float) for shape in (size * 2, ()))
    result = jax.make_jaxpr(function)(*closed.in_avals, *extra)
    return Smoothed(core.ClosedJaxpr(simplified(result.jaxpr), result.consts), spreads)
