"""The times at which a curve is estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

import eqsolve as eq

# Each time is a parameter, so a curve with more events than this is evaluated at some of them.
MOST_TIMES = 200
_ROUNDING = 1e-12


def time_list(times: ArrayLike, *, in_order: bool = True) -> np.ndarray:
    try:
        found = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if found.ndim > 1 or not found.size or np.isnan(found).any():
        raise eq.DataError("times= takes a time or a list of times, with no gaps.")
    return np.unique(found) if in_order else found


def time_labels(times: np.ndarray) -> list[str]:
    """With enough digits to tell them apart."""
    for digits in 6, 12:
        if len(set(labels := [f"{each:.{digits}g}" for each in times])) == len(times):
            return labels
    return list(map(repr, times.tolist()))


def round_times(exits: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Up to six round times that every group is followed to."""
    first, last = min(exits.min(), 0.0), pd.Series(exits).groupby(groups).max().min()
    if not first < last < np.inf:
        raise eq.DataError("Some group has no follow-up, or an endless one. Check the times, or give times=.")
    steps = 10.0 ** np.floor(np.log10((last - first) / 6)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax((last - first) / steps < 7)]
    return np.array(
        [float(f"{step * at:.12g}") for at in range(int(first // step) + 1, int(last / step + 1e-9) + 1)]
    )


def thinned(times: np.ndarray, most: int) -> np.ndarray:
    return times[np.linspace(0, len(times) - 1, min(len(times), most)).round().astype(int)]


def is_by(row: eq.Row, times: Any) -> Array:
    """Whether the subject's time is at or before each of these, but for rounding."""
    return row["time"] <= times + _ROUNDING * abs(times)


def is_followed(sample: eq.Sample, cells: Sequence[str], time: float) -> Array:
    return ~sample.is_empty(cells, lambda other: other["time"] >= time - _ROUNDING * abs(time))


def beyond_follow_up(time: float) -> str:
    return f"The time {time:g} is beyond follow-up, where the curve is not known. Give earlier times."


class Chosen(eq.Column):
    """Exit times from which the curve's times were chosen, so that other data need their own build."""

    stateful = True

    def __init__(self, exits: eq.Column) -> None:
        self._exits, self.variables = exits, exits.variables

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._exits.values(data)


def options_for_curves(fit: eq.Fit) -> dict[str, Any]:
    """Those of a refit with many parameters: the sandwich, with this fit's small-sample or series rule."""
    # None keeps a survey's degrees of freedom, and means the normal distribution otherwise.
    use_t = False if fit.df_resid is None else None
    errors: Mapping[str, Any] = {"cov_type": "HC0", "cluster_correction": False, "use_t": use_t}
    if fit.small_sample:
        errors = {"small_sample": True}
    elif fit.lags is not None:
        errors = {**errors, "cov_type": "HAC", "lags": fit.lags}
    return {**errors, "interval": "wald", "at": None}
