"""Efron's averages over k < d of functions of r = 1 − kq/d, the share of a risk set that remains.

Their cost does not grow with d. The last few terms are taken one by one, and the rest by the Euler–Maclaurin
formula, which is then right to about 1e-10.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

_ONE_BY_ONE = 6
# The midpoint rule's coefficients of the first, third, fifth and seventh derivatives.
_MIDPOINT = (-1 / 24, 7 / 5760, -31 / 967680, 127 / 154828800)
_FOR_LOG, _FOR_INVERSE = (
    [each * math.factorial(2 * order + shift) for order, each in enumerate(_MIDPOINT)] for shift in (0, 1)
)
# Stirling's series for log Γ(x + 1) − (x + ½) log x + x, in 1/x.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def _last_few(step: Array, events: Array) -> list[Array]:
    """The last values of r, filled up with 1."""
    return [1 - step * jnp.maximum(events - back, 0) for back in range(1, _ONE_BY_ONE + 1)]


def _odd_series(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.zeros(())
    for coefficient in reversed(coefficients):
        total = total * x**2 + coefficient
    return total * x


def mean_log_remaining(share: Array, events: Array) -> Array:
    each, end = 1 / events, jnp.maximum(events - _ONE_BY_ONE, 0) - 0.5
    step = share * each
    remaining = 1 - end * step
    upper = -remaining * jnp.log1p(-end * step) / step - end - _odd_series(_FOR_LOG, step / remaining)
    # At the lower end the formula is Stirling's, and needs no logarithm.
    rest = jnp.where(end > 0, upper + _odd_series(_STIRLING, step), 0.0)
    return (jnp.log(math.prod(_last_few(step, events))) + rest) * each


def mean_inverse_remaining(share: Array, events: Array) -> Array:
    step = share / events

    def antiderivative(k: Array) -> Array:
        remaining = 1 - k * step
        return -jnp.log1p(-k * step) / step - k + _odd_series(_FOR_INVERSE, step / remaining) / remaining

    rest = antiderivative(jnp.maximum(events - _ONE_BY_ONE, 0) - 0.5) - antiderivative(jnp.array(-0.5))
    return 1 + (sum(1 / each - 1 for each in _last_few(step, events)) + rest) / events
