"""A plain fit's score and profile intervals: what they need, their compiled search, and their warnings."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eqsolve._data.padding import filled, rounded_up
from eqsolve._data.sampling import Sampling
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._errors import DataError, listing
from eqsolve._inference.inversion import Inversion, Inverted
from eqsolve._inference.likelihood import TrueLikelihood
from eqsolve._jax.functions import HostFunction
from eqsolve._jax.runtime import Workload
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.root import TracedRoot
from eqsolve._solve.system import TracedSystem

PROFILE = "A profile interval"
UNBOUNDED, IN_PIECES = "A confidence set is unbounded", "A confidence set is in pieces"


def require_invertible(problem: Problem, options: FitOptions, method: str) -> None:
    """Raise, with the reason, if a fit can have no intervals by this `method`."""
    if method == "profile":
        TrueLikelihood(Estimate(problem, options, problem.plan.initial), PROFILE)
    if method != "score":
        return
    reasons = {
        "a step has a slope only near the estimate. Use small_sample=True or the bootstrap": (
            problem.needs_tuning
        ),
        "an estimate is on the bound of its constraint. Use profile_interval or the bootstrap": (
            problem.plan.bounds
        ),
        'a score test has no jackknife form. Use cov_type="HC0"': options.cov_type == "jackknife",
        "its likelihood is penalised. Use its profile intervals, or leave out firth()": (
            problem.plan.structure.is_penalised
        ),
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        raise DataError(f"This fit has no score intervals, because {reason}.")


def inverted(estimate: Estimate, options: FitOptions, inversion: Inversion, critical: np.ndarray) -> Inverted:
    problem = estimate.problem.interpolated(None)
    system, sampling, plan = problem.uncollapsed(), problem.sampling, problem.plan
    program, rows = system.program, system.program.rows
    # What the compiled code keeps must not hold the data. Replicate weights apply to the scores, with no
    # refit.
    options = options.of_covariance() if sampling.design is None else replace(options, cov_type="HC0")
    likelihood, density = None, None
    if inversion.method == "profile" or options.cov_type == "model":
        likelihood = TrueLikelihood(replace(estimate, problem=problem), PROFILE)
        density = problem.side_system(likelihood.block)[0]
    shape = Sampling(
        np.zeros(0),
        np.zeros(0),
        design=sampling.design and sampling.design.take(filled(np.arange(len(sampling.counts)), rows)),
        most_clusters=tuple(rounded_up(int(codes.max()) + 1) for codes in sampling.clusters),
        most_periods=rounded_up(sampling.most_periods),
    )
    function = partial(
        _searched,
        inversion,
        program,
        replace(plan, derived=(), findings=None, main_part=None),
        shape,
        options,
        likelihood and density and (likelihood.information, density.program),
    )
    if sampling.design:
        compiled: Any = HostFunction(function, Workload.BATCH)
    else:
        views = (each.digest(program.size) for each in (plan.structure.reported, *plan.structure.counted))
        sizes = tuple(plan.free), shape.most_clusters, shape.most_periods
        key = "inverted", inversion.key(program.size), *views, sizes, options, density and density.program
        compiled = program.compiled(key, function, workload=program.in_batch)
    by_row = (
        filled(sampling.counts, rows, 0.0),
        filled(sampling.weights, rows),
        tuple(filled(codes, rows) for codes in sampling.clusters),
        filled(sampling.periods, rows)
        if sampling.periods is not None and options.cov_type == "HAC"
        else None,
    )
    return compiled(estimate.theta, system.arguments, density and density.arguments, by_row, critical)


def _searched(
    inversion: Inversion,
    program: Program,
    plan: Plan,
    shape: Sampling,
    options: FitOptions,
    density: Any,
    theta: Any,
    arguments: Any,
    of_density: Any,
    by_row: Any,
    critical: Any,
) -> Inverted:
    counts, weights, clusters, periods = by_row
    sampling = replace(shape, counts=counts, weights=weights, clusters=clusters, periods=periods)
    root = TracedRoot(plan, TracedSystem(program, *arguments), sampling, options, theta, None)
    return inversion(root, density and density[0].traced(TracedSystem(density[1], *of_density)), critical)


def has_pieces(found: Inverted) -> Any:
    """For each value, whether the test keeps more beyond something that it rejects."""
    return ((found.changes == found.changes).sum(axis=-1) + found.is_open > 1).any(axis=-1)


def pieces_of(found: Inverted, at: int) -> list[tuple[float, float]]:
    """The intervals that make up one value's set, in order."""
    ends = np.concatenate([found.changes[at].ravel(), found.limits[at]])
    ends = np.unique(ends[~np.isnan(ends)]).tolist()
    if len(ends) % 2:  # a single point, or more changes than are kept
        ends = found.limits[at].tolist()
    return list(zip(ends[::2], ends[1::2], strict=True))


def cautions(found: Inverted, view: View, method: str) -> list[str]:
    """What the limits alone do not say."""
    test, messages = "score test" if method == "score" else "likelihood-ratio test", []
    are_split, are_lost = has_pieces(found), np.isnan(found.limits).any(axis=1)
    for at in np.flatnonzero(are_split & ~are_lost).tolist():
        pieces = " and ".join(f"({lower:.4g}, {upper:.4g})" for lower, upper in pieces_of(found, at))
        messages.append(
            f"{IN_PIECES}: for {view.labels[at]}, the {test} keeps {pieces}. The limits enclose them all. "
            "This happens when the data say little of it, as with a weak instrument or a denominator near 0."
        )
    if len(open_ended := np.flatnonzero(found.is_open.any(axis=1) & ~are_lost)):
        reached = [
            f"{view.labels[at]} out to "
            f"{' and '.join(f'{x:.3g}' for x in found.reached[at, found.is_open[at]])}"
            for at in open_ended.tolist()
        ]
        messages.append(
            f"{UNBOUNDED}: the {test} keeps the farthest values that were tried, which are "
            f"{listing(reached)}. The data do not limit it on that side. Report that, and not the Wald "
            "interval."
        )
    if are_lost.any():
        messages.append(
            f"An interval is missing: no fit was found that holds {listing(np.array(view.labels)[are_lost])} "
            f"near its limit, so the {test} cannot be inverted. Use small_sample=True or the bootstrap."
        )
    return messages
