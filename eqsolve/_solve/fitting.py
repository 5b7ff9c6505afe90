"""From an estimator and its data to an estimate: bind, solve in good coordinates, and verify."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eqsolve._data.frame import Data
from eqsolve._data.splitting import Split
from eqsolve._data.survey_reading import SurveyReader
from eqsolve._equations import interpolation
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.plan import Plan
from eqsolve._equations.sums import among_all
from eqsolve._errors import DataError, EqsolveError, host_lock, listing, warn
from eqsolve._jax.functions import begin_fit
from eqsolve._solve import linear, totals
from eqsolve._solve.diagnose import verify
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import Domain, FitOptions
from eqsolve._solve.problem import Problem, prepare
from eqsolve._solve.rebasing import solved_in_good_coordinates
from eqsolve._solve.root import is_negligible
from eqsolve._solve.stages import Solution, solve


class Planner(Protocol):
    """What fitting needs of an estimator."""

    _handles_gaps: bool

    def _whole_plan(self, data: Data) -> Plan: ...

    def _whole_split(self, data: Data) -> Split | None: ...

    def _missing(self, data: Data, chosen: str) -> str: ...

    def _in_domain(self, domain: Domain, data: Data) -> np.ndarray: ...


def survey_reader(estimator: Planner, data: Data, options: FitOptions) -> SurveyReader:
    assert options.survey is not None
    name = str(options.domain) if isinstance(options.domain, str | Domain) else None
    domain = (
        estimator._in_domain(options.domain, data) if isinstance(options.domain, Domain) else options.domain
    )
    return SurveyReader(options.survey, domain, name, data, options.freq_weights)


def bind(
    estimator: Planner,
    data: Data,
    options: FitOptions,
    planning: Callable[[Data], Plan] | None = None,
    known: Compiler | None = None,
) -> Problem:
    """`planning` may stand in for the estimator's own, and a `known` compiler for a new trace."""
    with host_lock:
        survey = None if options.survey is None else survey_reader(estimator, data, options)
        return prepare(
            lambda rows: (planning or estimator._whole_plan)(rows.holding(options.fixed)).fixing(
                options.fixed or {}
            ),
            data,
            estimator._whole_split(data),
            weights=options.weights,
            freq_weights=options.freq_weights,
            cluster=options.cluster,
            survey=survey,
            missing=estimator._missing(data, options.missing),
            handles_gaps=estimator._handles_gaps,
            known=known,
        )


def estimate(estimator: Planner, data: Data, options: FitOptions) -> Estimate:
    """Bind, solve and verify."""
    begin_fit()
    problem = bind(estimator, data, options)
    result = _solved(problem, options) if options.at is None else _at_given_values(problem, options)
    if result.grows_with_sample:
        totals.refuse_local_totals(result.problem, result.theta, problem.sampling.primary_clusters)
        if options.domain is not None and not problem.kept.all():
            totals.refuse_calibrated_domain(result)
    return result


def _solved(problem: Problem, options: FitOptions) -> Estimate:
    near: np.ndarray | None = None
    for nodes in problem.compiler.node_counts(problem.sources):
        problem, solution = _from_near(problem.interpolated(nodes), near, options)
        if solution.succeeded(problem.system.program):
            if _is_exact(quick := Estimate(problem, options, solution.theta)):
                verify(problem, solution)
                return quick
            near = solution.theta
    problem, solution = _from_near(problem.interpolated(None), near, options)
    verify(problem, solution)
    if (
        len(solution.outcome.x) < len(problem.plan.structure.estimated)
        or problem.system.program.uses_sample
        or problem.needs_tuning
        or problem.plan.bounds
    ):
        return Estimate(problem, options, solution.theta)
    return Estimate(
        problem,
        options,
        solution.theta,
        among_all(solution.outcome.sums, problem.plan.free, len(solution.theta)),
    )


def _at_given_values(problem: Problem, options: FitOptions) -> Estimate:
    known = problem.plan.holding(_by_label(options.at, problem.plan)).fixed
    if problem.needs_tuning:
        # The steps keep the widths that they have at the root.
        root = _solved(problem, options).problem
        if not root.tuning.keeps_theta:
            raise DataError(
                "at= cannot be used with eq.step on nearly collinear terms. Centre them, or leave at= out."
            )
        problem = root
    problem, solution = solved_in_good_coordinates(problem, known, options)
    verify(replace(problem, plan=replace(problem.plan, fixed=known)), solution)
    result, free = Estimate(problem, options, solution.theta), problem.plan.free
    if linear.is_ill_conditioned(result.jacobian[np.ix_(free, free)]):
        result = result.rebased(problem.plan.fixed)
    if result.distance_to_root > 0.01:
        warn(
            f"The values in at= do not solve the equations: the root is about {result.distance_to_root:.2g} "
            "standard errors away. Check that they come from the same model and data, or leave at= out to "
            "solve."
        )
    return result


def _from_near(problem: Problem, near: np.ndarray | None, options: FitOptions) -> tuple[Problem, Solution]:
    """Solve from the root of a coarser interpolation, if there is one and it serves."""
    if near is not None and not problem.needs_tuning:
        solution = solve(problem.system, problem.plan, warm=near, max_steps=options.max_steps)
        if solution.succeeded(problem.system.program):
            return problem.bounded_at(solution.theta), solution
    return solved_in_good_coordinates(problem, {}, options)


def _is_exact(result: Estimate) -> bool:
    """Whether an estimate from interpolated averages also solves the exact equations."""
    problem, theta = result.problem, result.theta
    residual = problem.interpolated(None).system.residual(theta)
    # A clear miss shows in the stages' own sums, which saves linearising the whole system.
    for stage in problem.plan.stages:
        if stage.decisive and (stage.block is None or problem.system.program.traced[stage.block].uses_sample):
            sums = problem.system.sums(stage, theta)
            gap = np.abs(residual[list(stage.free)] - sums.residual)
            if (
                gap
                > interpolation.TOLERANCE * np.sqrt(sums.meat.diagonal())
                + 1e-12 * np.abs(sums.jacobian) @ np.abs(theta[list(stage.free)])
            ).any():
                return False
    try:
        step = result.bread @ residual
    except EqsolveError:
        return False
    return bool(is_negligible(step, result))


def _by_label(values: Mapping[str, ArrayLike] | ArrayLike | None, plan: Plan) -> Mapping[str, ArrayLike]:
    if isinstance(values, Mapping | pd.Series):
        return dict(values)
    labels, flat = plan.structure.reported.labels, np.asarray(values).ravel()
    if len(flat) != len(labels):
        raise DataError(
            f"at= has {len(flat)} values for {len(labels)} parameters ({listing(labels)}). Give one for each."
        )
    return dict(zip(labels, flat, strict=True))
