"""Tail areas and quantiles. Importing SciPy takes longer than a small fit, so the normal does without."""

from __future__ import annotations

import math
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

_TERMS = 64
_quantile = np.vectorize(NormalDist().inv_cdf, [float])
_erfc = np.vectorize(math.erfc, [float])


def normal_quantile(levels: ArrayLike) -> np.ndarray:
    return _quantile(levels)


def normal_below(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _erfc(-values / math.sqrt(2)) / 2


def t_quantile(df: ArrayLike, level: float) -> np.ndarray:
    from scipy.special import stdtrit

    return stdtrit(df, level)


def t_below(df: ArrayLike, values: np.ndarray) -> np.ndarray:
    from scipy.special import stdtr

    return stdtr(df, values)


def chi_squared_above(df: float, value: ArrayLike) -> np.ndarray:
    from scipy.special import chdtrc

    return chdtrc(df, value)


def f_above(df: float, df_denom: ArrayLike, value: ArrayLike) -> np.ndarray:
    from scipy.special import fdtrc

    return fdtrc(df, df_denom, value)


def critical_table(alpha: float) -> np.ndarray:
    """JAX has no t quantile, so this is its logarithm as a Chebyshev series in 2/df − 1, for df ≥ 1."""
    return chebyshev.chebinterpolate(lambda x: np.log(-t_quantile(2 / (x + 1), alpha / 2)), _TERMS - 1)


def interpolated_critical(table: jax.Array, degrees: jax.Array) -> jax.Array:
    """The two-sided critical values of t, to about nine digits."""
    angles = jnp.arccos(jnp.clip(2 / degrees - 1, -1, 1))
    return jnp.exp(jnp.cos(angles[:, None] * np.arange(_TERMS)) @ table)
