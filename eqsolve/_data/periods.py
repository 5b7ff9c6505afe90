"""Rows in time order: Newey and West's variance of their total, and the lags that it allows for."""

from __future__ import annotations

from typing import Any

import numpy as np

from eqsolve._data.sampling import Sampling
from eqsolve._errors import DataError
from eqsolve._jax.arrays import by_row, namespace, sum_by

# The series should be this many times as long as the lags or the blocks.
_FEWEST_STRETCHES = 5


def require_time_order(sampling: Sampling, what: str) -> None:
    """Raise unless each row that was given is a period."""
    others = {
        "a survey": sampling.design,
        "unit=": sampling.heads is not None,
        "clusters or matched sets": sampling.clusters,
    }
    if other := next((name for name, is_present in others.items() if is_present), None):
        raise DataError(
            f"{what} takes the rows as one series in time order, so it does not apply with {other}, whose "
            "variance already allows for any dependence within a group. Leave one of them out."
        )


def _by_period(sampling: Sampling, values: Any) -> Any:
    """A period whose row was left out keeps its place, with 0."""
    return values if sampling.periods is None else sum_by(values, sampling.periods, sampling.most_periods)


def period_count(sampling: Sampling) -> Any:
    return (_by_period(sampling, sampling.counts) > 0).sum()


def usual_lags(periods: Any) -> Any:
    """Newey and West's (1994) rule for Bartlett's weights."""
    return namespace(periods).floor(4 * (periods / 100) ** (2 / 9) + 1e-9).astype(int)


def lags_of(sampling: Sampling, given: int | None) -> Any:
    return usual_lags(period_count(sampling)) if given is None else given


def is_short(periods: Any, length: Any) -> Any:
    """Whether stretches of this `length` leave too few that are independent."""
    return periods < _FEWEST_STRETCHES * length


def newey_west(sampling: Sampling, values: Any, given_lags: int | None) -> Any:
    """The covariance of the weighted total of `values`, with Bartlett's weights 1 − lag / (lags + 1).

    That is the mean square of the sums over every window of lags + 1 periods.
    """
    xp, lags = namespace(values), lags_of(sampling, given_lags)
    series = _by_period(sampling, values * by_row(sampling.counts * sampling.weights, values))
    most = int(usual_lags(np.array(len(series)))) if given_lags is None else given_lags
    running = xp.cumsum(xp.pad(series, ((1, most), (0, 0))), axis=0)
    windows = running - running[xp.maximum(xp.arange(len(running)) - lags - 1, 0)]
    return windows.T @ windows / (lags + 1)
