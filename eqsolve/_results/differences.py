"""The covariance of the difference between two fits to the same data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from eqsolve._data.periods import newey_west
from eqsolve._data.sampling import Sampling, UnitSums
from eqsolve._errors import DataError
from eqsolve._inference.covariance import refit_deviations
from eqsolve._jax.runtime import in_float64
from eqsolve._resampling.jackknife import leave_one_out
from eqsolve._results.fit import Fit


@in_float64
def covariance_of_difference(pair: tuple[Fit, Fit], labels: pd.Index) -> np.ndarray:
    _require_same_rows(*pair)
    is_survey = any(fit._estimate.problem.sampling.design for fit in pair)
    return _spread_in_survey(pair, labels) if is_survey else _spread(pair, labels)


def _dfbetas(fit: Fit, labels: pd.Index) -> np.ndarray:
    """How far one subject of each row in use moves these parameters."""
    return fit._influence()[:, fit.params.index.get_indexer(labels)] / fit.nobs


def _spread(pair: tuple[Fit, Fit], labels: pd.Index) -> np.ndarray:
    sampling = _joint_sampling(*pair)
    influence = np.zeros((len(sampling.counts), len(labels)))
    for sign, fit in zip((1, -1), pair, strict=True):
        influence[fit._estimate.problem.kept] += sign * _dfbetas(fit, labels)
    if lags := [fit.lags for fit in pair if fit.lags is not None]:
        split = next(filter(None, (fit._estimate.problem.split for fit in pair)), None)
        in_time = replace(sampling, periods=split.rows, most_periods=len(split.given)) if split else sampling
        return newey_west(in_time, influence, max(lags))
    spread = np.zeros((len(labels),) * 2)
    for way in sampling.clusterings():
        spread += way.sign * sampling.unit_sums(influence, way).squares
    return spread


def _spread_in_survey(pair: tuple[Fit, Fit], labels: pd.Index) -> np.ndarray:
    """Over the whole design, of which each fit may use another domain."""
    first, second = (fit._estimate.problem.sampling.design for fit in pair)
    if first is None or second is None or not first.is_like(second):
        raise DataError(
            "The fits have different survey designs, so their difference has no variance. Fit both with the "
            "same strata, clusters and population sizes, or the same replicate weights."
        )
    if all(fit.cov_type == "replicate" and not fit.bse[labels].hasnans for fit in pair):
        left, right = (_replicated(fit, labels) for fit in pair)
        return left._replace(sums=left.sums - right.sums).squares
    dfbetas = [_dfbetas(fit, labels) * fit._estimate.problem.sampling.counts[:, None] for fit in pair]
    joint = replace(first, rows=np.concatenate([first.rows, second.rows]))
    return UnitSums(*joint.deviations(np.concatenate([dfbetas[0], -dfbetas[1]]))).squares


def _replicated(fit: Fit, labels: pd.Index) -> UnitSums[np.ndarray]:
    found = refit_deviations(fit._estimate, leave_one_out(fit._estimate)[0], fit._view)
    return found._replace(sums=found.sums[:, fit.params.index.get_indexer(labels)])


def _require_same_rows(*fits: Fit) -> None:
    first, second = (fit._estimate.problem.source for fit in fits)
    same = first.index.equals(second.index)
    for name in set(first.names) & set(second.names) if same else ():
        # One fit may see values that are masked for the other, so only values seen by both must agree.
        left, right = np.asarray(first[name], dtype=object), np.asarray(second[name], dtype=object)
        seen = ~(pd.isna(left) | pd.isna(right)) if left.shape == right.shape and left.ndim == 1 else None
        same = same and (seen is None or bool((left[seen] == right[seen]).all()))
    if not same:
        raise DataError(
            "A test of the difference needs fits to the same rows, in the same order. Fit both to one frame."
        )


def _joint_sampling(*fits: Fit) -> Sampling:
    """Counts and clusters over all the rows of the data that the fits share."""
    problems = [fit._estimate.problem for fit in fits]
    first = problems[0].source
    counts, both = np.zeros((2, len(first))), problems[0].kept & problems[1].kept
    for row, problem in zip(counts, problems, strict=True):
        row[problem.kept] = problem.sampling.counts
    ways = [len(problem.sampling.stated_clusters) for problem in problems]
    if len({unit and unit.name for unit in (problem.plan.structure.unit for problem in problems)}) > 1:
        raise DataError(
            "The fits differ in unit=, so their subjects differ. Stack the estimators, and use transform."
        )
    if ways[0] != ways[1] or (counts[0] != counts[1])[both].any():
        raise DataError("The fits differ in cluster= or freq_weights=. Fit both with the same ones.")
    clusters = []
    for way in range(ways[0]):
        codes = np.full((2, len(first)), -1)
        for row, problem in zip(codes, problems, strict=True):
            row[problem.kept] = problem.sampling.stated_clusters[way]
        pairs = np.unique(codes[:, both], axis=1)
        if (
            any(len(set(side)) < pairs.shape[1] for side in pairs)
            or not (both == problems[0].kept).all() | (both == problems[1].kept).all()
        ):
            raise DataError(
                "The fits have different clusters or rows. Fit both with the same cluster= on the same rows."
            )
        clusters.append(codes[int(problems[1].kept.sum() > problems[0].kept.sum())].clip(0))
    for problem in (each for each in problems if each.sampling.stated is not None):
        # One fit's matched sets are the units of both. A row outside it is a unit by itself.
        clusters = [len(first) + (clusters[0] if clusters else np.arange(len(first)))]
        clusters[0][problem.kept] = problem.sampling.clusters[0]
    return Sampling(counts.max(axis=0), np.ones(len(first)), tuple(clusters))
