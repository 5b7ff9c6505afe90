"""A plain fit's sandwich or jackknife covariance, with the directions in which it has none."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from eqsolve._data.periods import period_count, require_time_order
from eqsolve._data.sampling import Sampling, UnitSums
from eqsolve._equations.parameters import View
from eqsolve._errors import DataError, warn
from eqsolve._inference.leverage import WITH_LEVERAGE, inflated
from eqsolve._inference.sandwich import sandwich, semi_definite
from eqsolve._inference.satterthwaite import Satterthwaite
from eqsolve._jax.arrays import embedded
from eqsolve._jax.runtime import accelerator_memory
from eqsolve._machine import require_memory
from eqsolve._resampling.jackknife import LeftOut, leave_one_out
from eqsolve._solve import linear
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import Root

# Enough for a leverage of 0.6. The leverages add up to the number of parameters, so few are higher.
_MOST_TERMS = 60


class Covariance(NamedTuple):
    """Each row of `lost` is a direction with no variance, because one unit alone determines it."""

    matrix: np.ndarray
    lost: np.ndarray | None = None

    def is_lost(self, slopes: np.ndarray) -> np.ndarray:
        """For each row of `slopes`, whether that function of θ moves in such a direction."""
        if self.lost is None:
            return np.zeros(len(slopes), bool)
        return (np.abs(slopes @ self.lost.T) > 1e-7 * np.abs(slopes) @ np.abs(self.lost.T)).any(axis=1)

    def masked(self, matrix: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        lost = self.is_lost(slopes)
        return np.where(lost[:, None] | lost, np.nan, matrix) if lost.any() else matrix

    def of(self, slopes: np.ndarray) -> np.ndarray:
        """The covariance of the functions of θ that have these slopes."""
        return self.masked(slopes @ self.matrix @ slopes.T, slopes)

    def errors_of(self, slopes: np.ndarray) -> np.ndarray:
        variances = ((slopes @ self.matrix) * slopes).sum(axis=1).clip(0)
        return np.where(self.is_lost(slopes), np.nan, np.sqrt(variances))

    def without_negative_variances(self) -> Covariance:
        """Two-way clustering subtracts a covariance, so its result can be indefinite."""
        kept = np.ix_(*[~self.is_lost(np.eye(len(self.matrix)))] * 2)
        matrix = self.matrix.copy()
        matrix[kept], is_mended = semi_definite(matrix[kept])
        if not is_mended:
            return self
        warn(
            "The two-way cluster covariance is not positive semi-definite, so its negative eigenvalues were "
            "set to 0. This happens with few clusters; consider clustering one way."
        )
        return self._replace(matrix=matrix)


def sandwich_covariance(estimate: Estimate, options: FitOptions) -> Covariance:
    """A plain fit's sandwich. It also settles the few units of high leverage that a batch would not."""
    rows, size, clusters = len(estimate.problem.data), len(estimate.theta), estimate.sampling.clusters
    if options.cluster_correction and not clusters:
        raise DataError("cluster_correction=True needs clusters. Pass cluster= to fit.")
    if options.cov_type in WITH_LEVERAGE:
        require_memory(
            (96 if options.small_sample else 48) * rows * size**2,
            f"{options.cov_type} for {rows:,} rows and {len(estimate.plan.free):,} parameters",
            'Use cov_type="HC1", which differs little in large samples.',
            accelerator_memory(),
        )
    if options.cov_type == "HAC":
        check_series(estimate.sampling, options.lags)
    lost: list[np.ndarray] = []
    matrix = sandwich(estimate, options, partial(_inflated, lost, options.small_sample))
    result = Covariance(matrix, np.array(lost) if lost else None)
    return result.without_negative_variances() if len(clusters) == 2 else result


def check_series(sampling: Sampling, lags: int | None) -> None:
    require_time_order(sampling, 'cov_type="HAC"')
    if lags is not None and lags + 1 >= (periods := period_count(sampling)):
        raise DataError(f"lags={lags} leaves no variance with {periods:,} periods. Take far fewer lags.")


def degrees_of_freedom(estimate: Estimate) -> Satterthwaite:
    """It holds a few matrices for each unit, so it is made when needed and not kept."""
    return Satterthwaite(estimate, partial(_inflated, [], True))


def _inflated(
    lost: list[np.ndarray],
    small_sample: bool,
    root: Root,
    vectors: np.ndarray,
    leverage: np.ndarray,
    cov_type: str,
) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = inflated(root, vectors, leverage, cov_type, _MOST_TERMS)
    for unit in np.flatnonzero(np.isnan(found).any(axis=(1, 2))):
        found[unit] = _inflation(root, leverage[unit], cov_type, lost, small_sample) @ vectors[unit]
    return found


def _inflation(
    root: Root, leverage: np.ndarray, cov_type: str, lost: list[np.ndarray], small_sample: bool
) -> np.ndarray:
    """One unit's factor, by its definition. A direction in which its leverage is 1 is added to `lost`."""
    from scipy.linalg import sqrtm

    bread = root.of_free(root.bread)
    scale, units = linear.balance(bread)
    retained = np.eye(len(bread)) - leverage * units[:, None] / units
    if (np.abs(np.linalg.eigvals(retained)) < 1e-8).any():
        # The unit's score is 0 in these directions, so any factor there leaves the other parameters alone.
        left, right = linear.null_spaces(retained, 1e-8)
        retained += right @ np.linalg.pinv(left.T @ right) @ left.T
        direction = linear.any_combination(bread @ (right / units[:, None]) / scale[:, None]) * scale
        lost.append(embedded(direction, root.plan.free, len(root.theta)))
    if np.linalg.eigvals(retained).real.min() < 1e-8:
        if not small_sample:
            raise DataError(
                f"{cov_type} is not defined here: a subject or cluster has a leverage above 1. Use "
                'small_sample=True, or cov_type="jackknife", "fay-graubard" or "HC1".'
            )
        # Leaving the unit out moves θ by its influence over 1 − h, and only the size of that matters.
        retained = sqrtm(retained @ retained).real
    return np.linalg.inv(retained if cov_type == "HC3" else sqrtm(retained).real) / units[:, None] * units


def refit_deviations(estimate: Estimate, refits: LeftOut, view: View | None) -> UnitSums[np.ndarray]:
    """Each refit less their mean, or for a survey less the estimate unless it asks for the mean."""
    thetas, design = np.vstack([estimate.theta, refits.theta]), estimate.problem.sampling.design
    values = thetas if view is None else estimate.evaluate_many(view, thetas)
    centre, values = values[0], values[1:]
    if len(values) and not (design and design.survey.mse):
        centre = refits.sizes @ values / refits.sizes.sum()
    return UnitSums(values - centre, refits.scales)


def jackknife_covariance(estimate: Estimate, view: View | None) -> Covariance:
    """The scaled sum of squares of the refits, of θ or of a view of it."""
    terms = leave_one_out(estimate)
    total = np.sum([refit_deviations(estimate, refits, view).squares for refits in terms], axis=0)
    lost = np.vstack([refits.lost for refits in terms])
    if view is not None:
        affected = Covariance(total, lost).is_lost(estimate.evaluate(view).slopes)
        lost = np.eye(len(total))[affected]
    result = Covariance(total, lost if len(lost) else None)
    return result.without_negative_variances() if len(terms) > 1 else result
