"""Sandwich and jackknife covariances of the free-scale parameters."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np

from eqsolve._data.sampling import UnitSums
from eqsolve._equations.parameters import View
from eqsolve._errors import DataError, warn
from eqsolve._inference.small_samples import sizes_of
from eqsolve._machine import require_memory
from eqsolve._resampling.jackknife import LeftOut, leave_one_out
from eqsolve._solve import linear
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._types import ArrayT

_FAY_GRAUBARD_BOUND = 0.75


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
        matrix, scale = self.matrix.copy(), np.sqrt(np.abs(self.matrix[kept].diagonal()))
        scale = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
        values, vectors = np.linalg.eigh(matrix[kept] / scale)
        if (values > -1e-10).all():
            return self
        warn(
            "The two-way cluster covariance is not positive semi-definite, so its negative eigenvalues were "
            "set to 0. This happens with few clusters; consider clustering one way."
        )
        matrix[kept] = (vectors * values.clip(0)) @ vectors.T * scale
        return self._replace(matrix=matrix)


def sandwich(estimate: Estimate, options: FitOptions) -> Covariance:
    bread, sampling = estimate.bread, estimate.problem.sampling
    lost: list[np.ndarray] = []
    if options.cluster_correction and not sampling.clusters:
        raise DataError("cluster_correction=True needs clusters. Pass cluster= to fit.")
    is_plain = options.cov_type == "HC0" and not options.cluster_correction
    sizes = None if is_plain else sizes_of(estimate)
    covariance = np.zeros_like(bread)
    for clusters, sign in sampling.clusterings():
        if clusters is None and not sampling.design and options.cov_type in ("HC0", "HC1"):
            term = bread @ estimate.meat @ bread.T
        else:
            scores, counts = sampling.unit_sums(estimate.scores, clusters)
            if options.cov_type not in ("HC0", "HC1"):
                scores, directions = _inflated(estimate, scores, clusters, options.cov_type)
                lost += directions
            term = UnitSums(scores @ bread.T, counts).squares
        count = None if clusters is None else int(clusters.max()) + 1
        covariance += sign * term * (1.0 if sizes is None else sizes._replace(clusters=count).factor(options))
    covariance = (covariance + covariance.T) / 2
    result = Covariance(covariance, np.array(lost) if lost else None)
    return result.without_negative_variances() if len(sampling.clusters) == 2 else result


def _inflated(
    estimate: Estimate, scores: np.ndarray, clusters: np.ndarray | None, cov_type: str
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Scores corrected for the pull of each unit on the fit, H = Jᵢ J⁻¹, and the directions where H is 1."""
    problem, free = estimate.problem, estimate.problem.plan.free
    require_memory(
        48 * len(problem.data) * len(estimate.theta) ** 2,
        f"{cov_type} for {len(problem.data):,} rows and {len(free):,} parameters",
        'Use cov_type="HC1", which differs little in large samples.',
    )
    shares = problem.by_subject(problem.system.each_jacobian(estimate.theta))
    leverage = (problem.sampling.unit_sums(shares, clusters).sums @ -estimate.bread)[:, free][:, :, free]
    inflated = np.zeros_like(scores)
    if cov_type == "fay-graubard":
        inflated[:, free] = scores[:, free] * bounded_inflation(leverage)
        return inflated, []
    units = 1 / linear.balance(estimate.bread[np.ix_(free, free)])[1]
    retained = np.eye(len(free)) - leverage / units[:, None] * units
    lost, values = [], np.linalg.eigvals(retained)
    for unit in np.flatnonzero((np.abs(values) < 1e-8).any(axis=1)):
        # The unit's score is 0 in these directions, so any factor there leaves the other parameters alone.
        left, right = linear.null_spaces(retained[unit], 1e-8)
        retained[unit] += right @ np.linalg.pinv(left.T @ right) @ left.T
        lost.append(direction := np.zeros(len(estimate.theta)))
        moves = estimate.bread[np.ix_(free, free)] @ (right * units[:, None])
        scale = linear.balance(estimate.bread[np.ix_(free, free)])[0]
        direction[free] = linear.any_combination(moves / scale[:, None]) * scale
    if (np.linalg.eigvals(retained) if lost else values).real.min() < 1e-8:
        raise DataError(
            f"{cov_type} is not defined here: a subject or cluster has a leverage above 1. Use "
            'cov_type="jackknife", "fay-graubard" or "HC1".'
        )
    factor = np.linalg.inv(retained) if cov_type == "HC3" else _inverse_root(retained)
    inflated[:, free] = (factor @ (scores[:, free] / units)[:, :, None])[:, :, 0] * units
    return inflated, lost


def bounded_inflation(leverage: ArrayT, xp: ModuleType = np) -> ArrayT:
    """Fay and Graubard's factor for each unit's score in each equation."""
    return 1 / xp.sqrt(1 - xp.minimum(xp.diagonal(leverage, axis1=1, axis2=2), _FAY_GRAUBARD_BOUND))


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """Denman–Beavers iteration, which unlike an eigendecomposition copes with repeated eigenvalues."""
    root, inverse_root = matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    for _ in range(30):
        previous = inverse_root
        root, inverse_root = (
            (root + np.linalg.inv(inverse_root)) / 2,
            (inverse_root + np.linalg.inv(root)) / 2,
        )
        if np.abs(inverse_root - previous).max() < 1e-9:
            break
    return inverse_root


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
