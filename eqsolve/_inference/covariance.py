"""Sandwich covariances of the free-scale parameters, with their small-sample corrections."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqsolve._data.frame import group_codes
from eqsolve._data.sampling import Sampling
from eqsolve._errors import DataError, warn
from eqsolve._inference.estimate import Estimate, FitOptions
from eqsolve._machine import require_memory
from eqsolve._solve import linear

_FAY_GRAUBARD_BOUND = 0.75
# The fewest clusters that need no warning: with no small-sample correction, with one, and with both.
_ENOUGH_CLUSTERS, _ENOUGH_FOR_ONE_PARAMETER = (30, 10, 5), 20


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


def few_clusters(clusters: int, coefficients: int, options: FitOptions) -> str | None:
    """The warning, if any, that this many clusters call for."""
    if options.cov_type == "model":
        return None
    corrections = (options.cov_type not in ("HC0", "HC1")) + options.use_t
    if clusters <= coefficients:
        return (
            f"There are too few clusters for the coefficients: {clusters:,} for {coefficients:,}. Their "
            "covariance is then singular, and the standard error of anything that varies only between "
            "clusters can be far too small. Use finer clusters or fewer coefficients, or analyse one summary "
            "of each cluster."
        )
    if clusters >= _ENOUGH_CLUSTERS[corrections] or (
        coefficients == 1 and clusters >= _ENOUGH_FOR_ONE_PARAMETER
    ):
        return None
    remedy = 'Use cov_type="HC3" with use_t=True.'
    if corrections == 2 or clusters < _ENOUGH_CLUSTERS[2]:
        remedy = "No correction is reliable with so few. Use finer clusters, or analyse one summary of each."
    return (
        f"There are few clusters: with {clusters}, intervals are too short and p-values too small. {remedy}"
    )


def unit_sums(
    values: np.ndarray, sampling: Sampling, clusters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted per-row values for each independent unit, and how many such units there are of each."""
    shape = (-1,) + (1,) * (values.ndim - 1)
    if clusters is None:
        return values * sampling.weights.reshape(shape), sampling.counts
    sums = np.zeros((clusters.max() + 1, *values.shape[1:]))
    np.add.at(sums, clusters, values * (sampling.weights * sampling.counts).reshape(shape))
    return sums, np.ones(len(sums))


def cluster_terms(sampling: Sampling) -> list[tuple[np.ndarray | None, int]]:
    """The clusterings whose covariances add up, with their signs: two ways count their overlap twice."""
    if len(sampling.clusters) == 2:
        return [*((codes, 1) for codes in sampling.clusters), (group_codes(list(sampling.clusters))[0], -1)]
    return [(next(iter(sampling.clusters), None), 1)]


def coefficient_count(estimate: Estimate) -> int:
    """The k of n − k: estimated parameters, leaving out nuisance parameters such as a dispersion."""
    plan = estimate.problem.plan
    slopes = estimate.evaluate(plan.structure.reported)[1]
    if plan.original:
        theta = plan.to_original(estimate.theta)
        slopes = replace(estimate, theta=theta).evaluate(plan.original.reported)[1]
    return int(slopes[:, plan.free].any(axis=0).sum())


def residual_degrees(estimate: Estimate) -> int:
    """Degrees of freedom for t intervals: the number of clusters less one, or else n − k."""
    clusters = estimate.problem.sampling.clusters
    if clusters:
        return min(int(codes.max()) for codes in clusters)
    return _spare_subjects(estimate)


def _spare_subjects(estimate: Estimate) -> int:
    spare = estimate.subjects - coefficient_count(estimate)
    if spare < 1:
        raise DataError(
            "There are no more subjects than parameters, so no correction is possible. Fit fewer parameters."
        )
    return spare


def corrects_clusters(options: FitOptions) -> bool:
    return options.cov_type == "HC1" if options.cluster_correction is None else options.cluster_correction


def sandwich(estimate: Estimate, options: FitOptions) -> Covariance:
    bread, sampling = estimate.bread, estimate.problem.sampling
    lost: list[np.ndarray] = []
    if options.cluster_correction and not sampling.clusters:
        raise DataError("cluster_correction=True needs clusters. Pass cluster= to fit.")
    if options.cov_type in ("HC0", "HC1") and not sampling.clusters:
        covariance = bread @ estimate.meat @ bread.T
        factor = estimate.subjects
    else:
        covariance, factor = np.zeros_like(bread), estimate.subjects - 1
        for clusters, sign in cluster_terms(sampling):
            scores, counts = unit_sums(estimate.scores, sampling, clusters)
            if options.cov_type not in ("HC0", "HC1"):
                scores, directions = _inflated(estimate, scores, clusters, options.cov_type)
                lost += directions
            influence = scores @ bread.T
            correction = len(counts) / (len(counts) - 1) if corrects_clusters(options) else 1.0
            covariance += sign * correction * (influence.T * counts) @ influence
    if options.cov_type == "HC1":
        covariance *= factor / _spare_subjects(estimate)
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
    shares = problem.by_subject(problem.system.run("each_jacobian", estimate.theta))
    leverage = (unit_sums(shares, problem.sampling, clusters)[0] @ -estimate.bread)[:, free][:, :, free]
    inflated = np.zeros_like(scores)
    if cov_type == "fay-graubard":
        bounded = np.minimum(np.diagonal(leverage, axis1=1, axis2=2), _FAY_GRAUBARD_BOUND)
        inflated[:, free] = scores[:, free] / np.sqrt(1 - bounded)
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
