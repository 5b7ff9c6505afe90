"""Measures of performance, each with its Monte Carlo standard error (Morris, White and Crowther, 2019)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The normal quantile of a 95% interval.
Z_95 = 1.959963984540054


class Measure(NamedTuple):
    value: float
    mcse: float


_UNDEFINED = Measure(np.nan, np.nan)


def _mean(values: np.ndarray) -> Measure:
    if len(values) < 2 or np.isinf(values).any():
        return Measure(float(values.sum()) if len(values) else np.nan, np.nan)
    return Measure(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def _median(values: np.ndarray) -> Measure:
    """The error is McKean and Schrader's (1984), from the order statistics that make a 95% interval."""
    if (count := len(values)) < 2:
        return _mean(values)
    ordered, rank = np.sort(values), max(1, round((count + 1) / 2 - Z_95 * np.sqrt(count / 4)))
    return Measure(float(np.median(values)), float(ordered[-rank] - ordered[rank - 1]) / (2 * Z_95))


def _root(square: Measure) -> Measure:
    root = float(np.sqrt(square.value))
    return Measure(root, square.mcse / (2 * root) if root > 0 else square.mcse)


def share(holds: np.ndarray) -> Measure:
    if not len(holds):
        return _UNDEFINED
    return Measure(found := float(holds.mean()), float(np.sqrt(found * (1 - found) / len(holds))))


def _share_within(lower: np.ndarray, upper: np.ndarray, value: np.ndarray | float) -> Measure:
    """Of the replicates that have an interval."""
    has_one = ~np.isnan(lower + 0 * np.sign(value))
    return share(((lower <= value) & (value <= upper))[has_one])


def _complement(found: Measure) -> Measure:
    return Measure(1 - found.value, found.mcse)


def _squares(values: np.ndarray) -> np.ndarray:
    """Terms whose mean is the sample variance."""
    count = len(values)
    return (values - values.mean()) ** 2 * count / (count - 1) if count > 1 else values * np.nan


def _relative_error(standard_errors: np.ndarray, sd: float, count: int) -> Measure:
    """Of the root mean square standard error, as an estimate of the SD of `count` estimates."""
    model = _root(_mean(standard_errors**2))
    if not (sd > 0 and model.value > 0):
        return _UNDEFINED
    ratio = model.value / sd
    return Measure(ratio - 1, ratio * np.sqrt((model.mcse / model.value) ** 2 + 1 / (2 * (count - 1))))


def performance(columns: dict[str, np.ndarray], truth: np.ndarray, null: float) -> dict[str, Measure]:
    """`columns` has the statistics of the replicates that succeeded, and `truth` each one's true value."""
    estimates, lower, upper = columns["estimate"], columns["lower"], columns["upper"]
    errors, size = estimates - truth, _mean(truth).value
    # A parameter that one subject alone determines has an estimate, but perhaps no standard error.
    standard_errors = columns["std_error"][~np.isnan(columns["std_error"])]
    bias, sd = _mean(errors), _root(_mean(_squares(about_truth(estimates, truth))))
    measures = {
        "bias": bias,
        "relative_bias": Measure(bias.value / size, bias.mcse / abs(size)) if size else _UNDEFINED,
        "sd": sd,
        "ase": _mean(standard_errors),
        "rmse": _root(_mean(errors**2)),
        "coverage": _share_within(lower, upper, truth),
        "rejection": _complement(_share_within(lower, upper, null)),
        "median_bias": _median(errors),
        "relative_se_error": _relative_error(standard_errors, sd.value, len(estimates)),
        "bias_eliminated_coverage": _share_within(lower, upper, truth + bias.value),
        "width": _mean((upper - lower)[~np.isnan(lower)]),
    }
    if "bootstrap_se" in columns:
        limits = columns["bootstrap_lower"], columns["bootstrap_upper"]
        measures["bootstrap_ase"] = _mean(columns["bootstrap_se"])
        measures["bootstrap_coverage"] = _share_within(*limits, truth)
        measures["bootstrap_rejection"] = _complement(_share_within(*limits, null))
        measures["bootstrap_width"] = _mean(limits[1] - limits[0])
        measures["bootstrap_failed"] = _mean(columns["bootstrap_failed"])
    return measures


def about_truth(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """What has an estimator's spread: its errors if the truth varies, and otherwise its estimates."""
    return estimates - truth if len(truth) and np.ptp(truth) > 0 else estimates


def variance_ratio(numerator: np.ndarray, denominator: np.ndarray) -> Measure:
    """The error allows for the two estimators seeing the same data."""
    above, below = _squares(numerator), _squares(denominator)
    if len(above) < 2 or not below.any():
        return _UNDEFINED
    ratio = float(above.mean() / below.mean())
    return Measure(ratio, _mean((above - ratio * below) / below.mean()).mcse)
