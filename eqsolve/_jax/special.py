"""Special functions whose derivatives, as JAX has them, would take most of a fit's time.

These forms are equal to rounding. They use only arithmetic that a processor does on whole vectors.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SINE, _COSINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(12)] for odd in (1, 0))
_ERF = [2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(13)]
_CENTRE = 3.75

_Elementwise = Callable[[jax.Array], jax.Array]


def _with_slope(function: _Elementwise, slope: _Elementwise) -> _Elementwise:
    result = jax.custom_jvp(lambda x: function(x))
    result.defjvp(lambda primals, tangents: (result(primals[0]), slope(primals[0]) * tangents[0]))
    return result


def _polynomial(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """Estrin's scheme, because in Horner's each step waits for the last."""
    terms: list[jax.Array | float] = list(coefficients)
    while len(terms) > 1:
        unpaired = terms[-1:] if len(terms) % 2 else []
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [*(jax.lax.add(jax.lax.mul(x, odd), even) for even, odd in pairs), *unpaired]
        x = jax.lax.mul(x, x)
    return jnp.asarray(terms[0])


@functools.cache
def _tail_coefficients() -> list[float]:
    """(1 + 2u) exp(u²) erfc(u) is nearly constant in (u − c) / (u + c) (Shepherd and Laframboise, 1981)."""
    from scipy.special import erfcx

    def smooth(t: np.ndarray) -> np.ndarray:
        u = _CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * u) * erfcx(u)

    points = np.polynomial.chebyshev.chebpts1(400)
    return np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebfit(points, smooth(points), 22)
    ).tolist()


def _scaled_tail(x: jax.Array) -> jax.Array:
    """exp(x² / 2) Φ(−|x|)."""
    u = jnp.abs(x) * math.sqrt(0.5)
    return _polynomial(_tail_coefficients(), 1 - 2 * _CENTRE / (u + _CENTRE)) / (2 + 4 * u)


def _log_ndtr(x: jax.Array) -> jax.Array:
    tail, half_square = _scaled_tail(x), jnp.abs(x) ** 2 / 2
    return jnp.where(x < 0, jnp.log(tail) - half_square, jnp.log1p(-tail * jnp.exp(-half_square)))


def _inverse_mills(x: jax.Array) -> jax.Array:
    """φ(x) / Φ(x)."""
    tail, bell = _scaled_tail(x), jnp.exp(-(jnp.abs(x) ** 2) / 2)
    return jnp.where(x < 0, 1.0, bell) / (math.sqrt(2 * math.pi) * jnp.where(x < 0, tail, 1 - bell * tail))


def _erf(x: jax.Array) -> jax.Array:
    return jnp.where(
        jnp.abs(x) < 0.5, x * _polynomial(_ERF, x * x), jnp.sign(x) * (1 - jax.lax.erfc(jnp.abs(x)))
    )


def _digamma(x: jax.Array) -> jax.Array:
    """Ten steps of the recurrence, in pairs, reach the range of the asymptotic series."""
    reflected = x < 0
    z = jnp.where(reflected, 1 - x, x)
    bounded = jnp.minimum(z, 1e50)
    steps = (2 * bounded + 9) * sum(1 / ((bounded + k) * (bounded + (9 - k))) for k in range(5))
    inverse = 1 / (z + 10)
    series = _polynomial([b / (2 * k + 2) for k, b in enumerate(_BERNOULLI)], inverse**2) * inverse**2
    angle = math.pi * jnp.where(reflected, x - jnp.floor(x + 0.5), 0.25)
    cotangent = _polynomial(_COSINE, angle**2) / (angle * _polynomial(_SINE, angle**2))
    value = jnp.log(z + 10) - inverse / 2 - series - steps - jnp.where(reflected, math.pi * cotangent, 0.0)
    return jnp.where((angle == 0) | (x == 0), jnp.nan, value)


def _slope_of_digamma(x: jax.Array) -> jax.Array:
    return jax.jvp(_digamma, (x,), (jnp.ones_like(x),))[1]


# JAX's own rule for `logaddexp` costs two exponentials and a logarithm, which is most of a logistic fit.
log1pexp = _with_slope(lambda x: jnp.logaddexp(0.0, x), jax.nn.sigmoid)
inverse_mills: _Elementwise = _with_slope(
    _inverse_mills, lambda x: -(ratio := inverse_mills(x)) * (x + ratio)
)
log_ndtr = _with_slope(_log_ndtr, inverse_mills)
erf = _with_slope(_erf, lambda x: 2 / math.sqrt(math.pi) * jnp.exp(-x * x))
digamma = _with_slope(_digamma, _slope_of_digamma)
lgamma = _with_slope(jax.lax.lgamma, digamma)
