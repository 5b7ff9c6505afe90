"""Runs the bootstrap of a fit, and warns of what its reader should know."""

from __future__ import annotations

import numpy as np

from eqsolve._errors import check_count, warn
from eqsolve._inference.small_samples import coefficient_count, few_clusters
from eqsolve._jax.runtime import in_float64
from eqsolve._replicates.checkpoint import EDITION
from eqsolve._replicates.runner import Running, checked_seed, run_jobs
from eqsolve._replicates.store import require_room
from eqsolve._resampling.refitter import Refitter
from eqsolve._resampling.schemes import BLOCK, RAO_WU, Resamples, Resampling, resamples_of
from eqsolve._results.bootstrap import Bootstrap, counted
from eqsolve._results.estimates import Results, ResultsT
from eqsolve._solve.newton import Status
from eqsolve._solve.options import FitOptions

# The share of a variance that subjects alone in their strata may hide without a warning.
_LONE_SHARE = 0.05


@in_float64
def bootstrap(
    fit: ResultsT, replicates: int, seed: int | None, resampling: Resampling, running: Running
) -> Bootstrap[ResultsT]:
    seeds = (checked_seed(seed, running),)
    job = job_for(fit, replicates, seeds, resampling)
    store = run_jobs([job], replicates, running, "bootstrap")
    if 0 < store.edition < EDITION:
        job = resamples_of(fit._estimate, resampling, seeds, store.edition)
    result = Bootstrap(fit, job, store, running)
    units = result._resamples.refitter.units
    if units.clustered and resampling.cluster is not None and resampling.strata is None:
        few = few_clusters(len(units.sizes), coefficient_count(fit._estimate), FitOptions())
        if few:
            warn(f"{few} These are options of fit; a bootstrap has the same fault.")
    if result.failed:
        remedy = 'scheme="bayesian" keeps every subject in every replicate.'
        if Status.DIVERGED.value in result.failures:
            remedy = "The estimator's firth() stays finite under separation, and " + remedy
        if result.scheme in (RAO_WU, BLOCK):
            remedy = "Merge rare categories, or use the fit's own intervals."
        warn(
            f"{result.failed:,} of {replicates:,} bootstrap replicates failed and were left out, so the "
            f"standard errors and intervals may be too narrow. {counted(result.failures)} {remedy}"
        )
    if len(result.warnings):
        warn(f"Some bootstrap replicates were kept with a warning. {counted(result.warnings)}")
    return result


def job_for(fit: Results, replicates: int, seed: tuple[int, ...], resampling: Resampling) -> Resamples:
    check_count("replicates", replicates, 2)
    require_room(replicates, len(fit._estimate.theta) + len(fit._view.labels))
    if (
        fit.lags is not None
        and resampling.scheme in (None, BLOCK)
        and all(each is None for each in resampling[1:])
    ):
        resampling = Resampling(BLOCK, length=fit.lags + 1)
    job = resamples_of(fit._estimate, resampling, seed)
    if resampling.strata is not None:
        _warn_of_lone_units(job.refitter, fit)
    return job


def _warn_of_lone_units(refitter: Refitter, fit: Results) -> None:
    units = refitter.units
    alone = (np.bincount(units.strata, units.sizes) == 1)[units.strata]
    squares = units.sizes[:, None] * (refitter.influence @ fit._linear.slopes.T) ** 2
    if alone.any() and (
        units.clustered or (squares[alone].sum(axis=0) > _LONE_SHARE * squares.sum(axis=0)).any()
    ):
        unit = "cluster" if units.clustered else "subject"
        warn(
            f"A {unit} that is alone in its stratum is never resampled, so the standard errors leave out its "
            f"variation. That is so for {alone.sum():,} of the strata. Merge each with a similar one."
        )
