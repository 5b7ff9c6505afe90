"""Small-sample factors, degrees of freedom and warnings, for single fits and compiled replicates alike."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from eqsolve._data.periods import is_short
from eqsolve._errors import DataError, listing
from eqsolve._jax.arrays import as_index, namespace
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import Root
from eqsolve._solve.totals import has_few_neighbours
from eqsolve._types import Number

# The fewest clusters that need no warning: with no small-sample correction, with one, and with both.
_ENOUGH_CLUSTERS, _ENOUGH_FOR_ONE_PARAMETER = (30, 10, 5), 20
_LEAST_SANDWICH = 0.6
SMALL_SANDWICH = (
    "A standard error is far too small for Firth's estimate: under separation the residuals are all near 0, "
    'and only the likelihood shows the uncertainty. Use cov_type="model" with interval="profile", which need '
    "independent subjects without weights; or else remove or merge the category."
)


class Sizes(NamedTuple):
    """`coefficients` is the k of n − k. `clusters` is None if there are none."""

    subjects: Number
    coefficients: Number
    clusters: Number | None

    @property
    def spare(self) -> Number:
        spare = self.subjects - self.coefficients
        # A compiled replicate with none to spare has no finite result, and so gets a plain fit.
        if isinstance(spare, int) and spare < 1:
            raise DataError(
                "There are no more subjects than parameters, so no correction is possible. Fit fewer "
                "parameters."
            )
        return spare

    @property
    def degrees(self) -> Number:
        """Of freedom, for t intervals."""
        return self.spare if self.clusters is None else self.clusters - 1

    def factor(self, options: FitOptions) -> Number:
        """What the sandwich is multiplied by."""
        factor: Number = 1.0
        if self.clusters is not None and corrects_clusters(options):
            factor = self.clusters / (self.clusters - 1)
        if options.cov_type == "HC1":
            factor = factor * (self.subjects if self.clusters is None else self.subjects - 1) / self.spare
        return factor


def cluster_count(root: Root) -> Any:
    """The number of clusters, or None if there are none. With two ways of clustering it is the smaller."""
    sampling = root.sampling
    if not sampling.clusters:
        return None
    counts = [sampling.unit_sums(sampling.counts, way).counts.sum() for way in sampling.clusterings()[:2]]
    return whole(root.xp.stack(counts).min())


def sizes_of(root: Root) -> Sizes:
    return Sizes(whole(root.sampling.counts.sum()), coefficient_count(root), cluster_count(root))


def degrees_of(estimate: Estimate) -> int:
    """Of freedom, for t intervals and F tests."""
    if design := estimate.problem.sampling.design:
        return residual_degrees(
            design.degrees, coefficient_count(estimate), estimate.structure.blocks[-1].is_descriptive
        )
    return int(sizes_of(estimate).degrees)


def residual_degrees(of_design: int, coefficients: int, is_descriptive: bool) -> int:
    """R's rule. Means and totals are not fitted against each other, so they use up none."""
    return of_design if is_descriptive else of_design + 1 - coefficients


def corrects_clusters(options: FitOptions) -> bool:
    return options.cov_type == "HC1" if options.cluster_correction is None else options.cluster_correction


def coefficient_count(root: Root) -> Any:
    """The estimated parameters on which the coefficients depend, so not a nuisance such as a dispersion."""
    plan, theta = root.plan, root.plan.to_original(root.theta)
    structure = plan.original or plan.structure
    slopes = root.xp.vstack(
        [root.evaluate(view, theta).slopes for view in structure.counted or [structure.reported]]
    )
    return whole((slopes[:, as_index(plan.free)] != 0).any(axis=0).sum())


def whole(count: Any) -> Any:
    """Convert a count to an int, unless it is traced."""
    return int(count) if namespace(count) is np else count


def dependent_units(estimate: Estimate) -> str | None:
    """The warning, if any, that the function averages within small groups which the variance ignores."""
    problem, program = estimate.problem, estimate.problem.system.program
    named = [
        problem.sources.variables(each.read.sources)
        for each in problem.small_groups
        if any(block.is_partial or not block.is_built_in for block in each.blocks)
    ]
    over_pairs = [
        number
        for number in program.solved
        if program.traced[number].has_pairs and not estimate.structure.blocks[number].is_built_in
    ]
    if named:
        groups = f"the small groups of {listing(list(map(repr, named[0])))}"
    elif any(has_few_neighbours(problem, estimate.theta, number) for number in over_pairs):
        groups = "small groups"
    else:
        return None
    remedy = (
        "give the survey ids= that hold whole groups" if problem.sampling.design else "pass them as cluster="
    )
    return (
        f"The subjects are not independent: the function averages within {groups}, so its standard errors "
        f"and bootstrap can be far too small. If they are matched sets or families, {remedy}; if they are "
        "strata, merge them."
    )


def few_periods(periods: int, lags: int) -> str | None:
    if not is_short(periods, lags + 1):
        return None
    return (
        f"The series is short for its lags: with {periods:,} periods and {lags:,} lags, intervals are far "
        "too short. Take fewer lags, and put the dependence into the model, as with a lagged outcome."
    )


def is_sandwich_too_small(root: Root, covariance: Any) -> Any:
    """For a fit with Firth's penalty: whether a standard error is far below what its curvature implies."""
    spans = [block.span for block in root.plan.structure.blocks if block.is_penalised and not block.pilot]
    implied = root.bread.diagonal() * root.system.squares.sum() / root.system.weights.sum()
    is_small = covariance.diagonal() < _LEAST_SANDWICH**2 * implied
    return root.xp.concatenate([is_small[span] for span in spans]).any()


def few_clusters(clusters: int, coefficients: int, options: FitOptions) -> str | None:
    """The warning, if any, that this many clusters call for."""
    if options.cov_type == "model":
        return None
    corrections = (options.cov_type not in ("HC0", "HC1")) + options.uses_t
    corrections = 2 if options.interval == "score" else corrections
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
    remedy = "Use small_sample=True."
    if corrections == 2 or clusters < _ENOUGH_CLUSTERS[2]:
        remedy = "No correction is reliable with so few. Use finer clusters, or analyse one summary of each."
    return (
        f"There are few clusters: with {clusters}, intervals are too short and p-values too small. {remedy}"
    )
