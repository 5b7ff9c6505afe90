"""Tail areas and quantiles. Importing SciPy takes longer than a small fit, so the normal does without."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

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


def chi_squared_above(df: int, value: ArrayLike) -> np.ndarray:
    from scipy.special import chdtrc

    return chdtrc(df, value)


def f_above(df: int, df_denom: ArrayLike, value: ArrayLike) -> np.ndarray:
    from scipy.special import fdtrc

    return fdtrc(df, df_denom, value)
