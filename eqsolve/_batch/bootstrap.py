"""Sets up and runs a bootstrap: its scheme, strata and clusters."""

from __future__ import annotations

from typing import Any

import numpy as np

from eqsolve._batch.bootstrap_jobs import Resamples
from eqsolve._batch.bootstrap_results import Bootstrap, counted
from eqsolve._batch.refitter import Refitter
from eqsolve._batch.resampling import Draws
from eqsolve._batch.runner import Running, checked_seed, run_jobs
from eqsolve._batch.store import require_room
from eqsolve._data.frame import group_codes
from eqsolve._data.sampling import cluster_ways, read_groups
from eqsolve._errors import DataError, check_choice, check_count, warn
from eqsolve._inference.fit import Fit
from eqsolve._runtime import in_float64


@in_float64
def bootstrap(fit: Fit, replicates: int, *, seed: Any, running: Running, **design: Any) -> Bootstrap:
    """Run the bootstrap and warn of anything that went wrong in it."""
    result = resample(fit, replicates, (checked_seed(seed, running),), running, **design)
    if result.failed:
        warn(
            f"{result.failed:,} of {replicates:,} bootstrap replicates failed and were left out, so the "
            f"standard errors and intervals may be too narrow. {counted(result.failures)} "
            'scheme="bayesian" keeps every subject in every replicate.'
        )
    if len(result.warnings):
        warn(f"Some bootstrap replicates were kept with a warning. {counted(result.warnings)}")
    return result


def resample(
    fit: Fit,
    replicates: int,
    seed: tuple[int, ...],
    running: Running,
    scheme: str | None = None,
    strata: Any = None,
    cluster: Any = None,
) -> Bootstrap:
    check_count("replicates", replicates, 2)
    problem = fit._estimate.problem
    require_room(replicates, len(fit._estimate.theta) + len(fit._view.labels))
    clusters = [
        read_groups(problem.data, problem.subset(way), "the cluster")
        for way in cluster_ways(cluster, len(problem.source))
    ]
    clusters = clusters or list(problem.sampling.clusters)
    scheme = scheme or ("cluster" if clusters else "ordinary" if strata is None else "stratified")
    check_choice("scheme", scheme, ("ordinary", "stratified", "cluster", "bayesian"))
    if scheme == "ordinary" and (strata is not None or cluster is not None):
        raise DataError('scheme="ordinary" ignores strata and clusters. Leave scheme= out to use them.')
    if scheme == "bayesian" and strata is not None:
        raise DataError('scheme="bayesian" takes no strata. Use scheme="stratified".')
    if (scheme == "stratified" and strata is None) or (scheme == "cluster" and not clusters):
        raise DataError(
            f"scheme={scheme!r} needs {'strata' if scheme == 'stratified' else 'cluster'}=, a column name "
            "or an array."
        )
    if scheme == "ordinary":
        clusters = []
    if len(clusters) > 1:
        raise DataError(
            "The bootstrap resamples one way of clustering. Choose it with bootstrap(cluster=...)."
        )
    refitter = Refitter(fit._estimate, _read_strata(fit, strata), next(iter(clusters), None))
    if np.bincount(refitter.units.strata, refitter.units.sizes).max() < 2:
        raise DataError(
            "Every resample would be the data itself: no stratum has two subjects or clusters. Use coarser "
            "strata."
        )
    job = Resamples(refitter, Draws(refitter.units, seed, bayesian=scheme == "bayesian"), scheme)
    return Bootstrap(fit, job, run_jobs([job], replicates, running, "bootstrap"), running)


def _read_strata(fit: Fit, strata: Any) -> np.ndarray | None:
    if strata is None:
        return None
    problem = fit._estimate.problem
    named = isinstance(strata, list | tuple) and len(strata) != len(problem.source)
    codes, count = group_codes(
        [read_groups(problem.data, problem.subset(s), "a stratum") for s in (strata if named else [strata])]
    )
    if (np.bincount(codes, problem.sampling.counts) == 1).sum() > 0.2 * fit.nobs:
        raise DataError(
            f"strata= has {count:,} cells for {fit.nobs:,} subjects, and a subject alone in a cell is never "
            "resampled. If it is continuous, group it into a few categories."
        )
    return codes
