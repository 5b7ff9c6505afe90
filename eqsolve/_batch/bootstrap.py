"""Sets up and runs a bootstrap: its scheme, strata and clusters."""

from __future__ import annotations

from typing import Any

import numpy as np

from eqsolve._batch.bootstrap_jobs import Resamples
from eqsolve._batch.bootstrap_results import Bootstrap, counted
from eqsolve._batch.checkpoint import warn_of_correction
from eqsolve._batch.refitter import Refitter
from eqsolve._batch.resampling import Draws
from eqsolve._batch.runner import Running, checked_seed, run_jobs
from eqsolve._batch.store import require_room
from eqsolve._data.frame import group_codes
from eqsolve._data.sampling import cluster_ways, read_groups
from eqsolve._errors import DataError, check_choice, check_count, warn
from eqsolve._inference.covariance import coefficient_count, few_clusters
from eqsolve._inference.estimate import FitOptions
from eqsolve._inference.fit import Fit
from eqsolve._jax.runtime import in_float64
from eqsolve._solve.totals import refuse_local_totals

# The share of a variance that subjects alone in their strata may hide without a warning.
_LONE_SHARE = 0.05


UNRESCALED = "it resamples within strata without rescaling, which makes standard errors too small"


@in_float64
def bootstrap(fit: Fit, replicates: int, *, seed: Any, running: Running, **design: Any) -> Bootstrap:
    """Run the bootstrap and warn of anything that went wrong in it."""
    result = resample(fit, replicates, (checked_seed(seed, running),), running, running.uncorrected, **design)
    if running.uncorrected and design.get("strata") is not None:
        warn_of_correction(UNRESCALED)
    elif running.uncorrected and result.scheme == "bayesian":
        warn_of_correction("its first weights repeat the numbers of NumPy's generator with the same seed")
    units = result._resamples.refitter.units
    if units.clustered and design.get("cluster") is not None and design.get("strata") is None:
        few = few_clusters(len(units.sizes), coefficient_count(fit._estimate), FitOptions())
        if few:
            warn(f"{few} These are options of fit; a bootstrap has the same fault.")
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
    uncorrected: bool,
    scheme: str | None = None,
    strata: Any = None,
    cluster: Any = None,
) -> Bootstrap:
    check_count("replicates", replicates, 2)
    problem = fit._estimate.problem
    require_room(replicates, len(fit._estimate.theta) + len(fit._view.labels))
    clusters = [
        read_groups(problem.data, problem.subset(way), "the cluster")
        for way in cluster_ways(cluster, len(problem.given))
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
    grows = fit._estimate.grows_with_sample and not uncorrected
    if grows:
        refuse_local_totals(problem, fit._estimate.theta, next(iter(clusters), None))
    if strata is not None:
        _warn_of_lone_units(refitter, fit)
    bayesian = scheme == "bayesian"
    draws = Draws(
        refitter.units,
        seed,
        bayesian=bayesian,
        rescaled=strata is not None and not uncorrected,
        normalised=bayesian and grows,
        # A nested bootstrap's longer seed already sets it apart.
        own_stream=bayesian and len(seed) == 1 and not uncorrected,
    )
    job = Resamples(refitter, draws, scheme, uncorrected)
    return Bootstrap(fit, job, run_jobs([job], replicates, running, "bootstrap"), running)


def _warn_of_lone_units(refitter: Refitter, fit: Fit) -> None:
    units = refitter.units
    alone = (np.bincount(units.strata, units.sizes) == 1)[units.strata]
    squares = units.sizes[:, None] * (refitter.influence @ fit._linear[1].T) ** 2
    if alone.any() and (
        units.clustered or (squares[alone].sum(axis=0) > _LONE_SHARE * squares.sum(axis=0)).any()
    ):
        unit = "cluster" if units.clustered else "subject"
        warn(
            f"A {unit} that is alone in its stratum is never resampled, so the standard errors leave out its "
            f"variation. That is so for {alone.sum():,} of the strata. Merge each with a similar one."
        )


def _read_strata(fit: Fit, strata: Any) -> np.ndarray | None:
    if strata is None:
        return None
    problem = fit._estimate.problem
    named = isinstance(strata, list | tuple) and len(strata) != len(problem.given)
    codes, count = group_codes(
        [read_groups(problem.data, problem.subset(s), "a stratum") for s in (strata if named else [strata])]
    )
    if (np.bincount(codes, problem.sampling.counts) == 1).sum() > 0.2 * fit.nobs:
        raise DataError(
            f"strata= has {count:,} cells for {fit.nobs:,} subjects, and a subject alone in a cell is never "
            "resampled. If it is continuous, group it into a few categories."
        )
    return codes
