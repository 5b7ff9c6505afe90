"""A solved problem and its linearisation, from which all inference starts."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd

from eqsolve._data.frame import Data
from eqsolve._data.splitting import Split
from eqsolve._equations import interpolation
from eqsolve._equations.fingerprint import cache_key
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Plan, Stage
from eqsolve._equations.program import Sums
from eqsolve._errors import (
    DataError,
    EqsolveError,
    IdentificationError,
    check_choice,
    check_count,
    listing,
    warn,
)
from eqsolve._solve import linear, totals
from eqsolve._solve.diagnose import check_held, verify
from eqsolve._solve.newton import Status, error_scale
from eqsolve._solve.problem import Problem, prepare
from eqsolve._solve.rebasing import needs_basis, rebased
from eqsolve._solve.system import DEFAULT_MAX_STEPS, Solution, solve, solve_in_one_call

_COV_TYPES = ("HC0", "HC1", "HC2", "HC3", "fay-graubard", "jackknife", "model")


@dataclass(frozen=True)
class FitOptions:
    """The keyword arguments of `Estimator.fit`."""

    weights: Any = None
    freq_weights: Any = None
    cluster: Any = None
    missing: str = "keep"
    fixed: Mapping[str, Any] | None = None
    at: Any = None
    cov_type: str = "HC0"
    cluster_correction: bool | None = None
    use_t: bool = False
    optimizer: Any = None
    max_steps: int = DEFAULT_MAX_STEPS

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_choice("cov_type", self.cov_type, _COV_TYPES)
        for name in ("weights", "freq_weights", "cluster"):
            # The result keeps its options for refits, so they must not follow the caller's later edits.
            if isinstance(value := getattr(self, name), np.ndarray | pd.Series | list):
                object.__setattr__(self, name, value.copy())


@dataclass(frozen=True)
class Estimate:
    """θ̂ on the free scale. `sums` are the solver's last, when they already hold the whole sandwich.

    An `uncorrected` estimate has the variances of the first release, to extend one of its checkpoints.
    """

    problem: Problem
    options: FitOptions
    theta: np.ndarray
    sums: Sums | None = None
    uncorrected: bool = False

    @property
    def subjects(self) -> int:
        return int(self.problem.sampling.counts.sum())

    @cached_property
    def _linearised(self) -> tuple[np.ndarray, ...]:
        return self.problem.system.run("linearise", self.theta)

    @cached_property
    def _excess(self) -> np.ndarray | None:
        system = self.problem.system
        if not system.program.uses_total or self.uncorrected:
            return None
        residual, _, scores, _ = self._linearised
        excess = system.weights @ scores - residual
        return excess if totals.grows_with_sample(excess, (scores.T * system.squares) @ scores) else None

    @property
    def grows_with_sample(self) -> bool:
        return self._excess is not None

    @property
    def scores(self) -> np.ndarray:
        """∂U/∂w for each row in use, in a sample of fixed size."""
        scores = self.problem.by_subject(self._linearised[2])
        return scores if self._excess is None else totals.centred(scores, self._excess, self.problem.sampling)

    @property
    def meat(self) -> np.ndarray:
        """Σψψ' over independent subjects."""
        if self.sums:
            return self.sums.meat
        scores, squares = self._linearised[2], self.problem.system.squares
        if self.grows_with_sample:
            scores, squares = self.scores, self.problem.sampling.counts * self.problem.sampling.weights**2
        return (scores.T * squares) @ scores

    @property
    def jacobian(self) -> np.ndarray:
        return self.sums.jacobian if self.sums else self._linearised[1]

    @cached_property
    def bread(self) -> np.ndarray:
        """-(∂U/∂θ)⁻¹, with zeros for parameters that are not estimated."""
        plan = self.problem.plan
        free = np.s_[:, :] if len(plan.free) == len(self.theta) else np.ix_(plan.free, plan.free)
        jacobian = self.jacobian[free]
        if not (np.isfinite(jacobian.sum() + self.meat[free].sum())):
            raise DataError(
                "The derivatives needed for the variance are not finite at the estimate. Look for sqrt, log "
                "or a division at 0, also in the unselected branch of jnp.where, and make that argument "
                "safe."
            )
        inverse = linear.inverse(jacobian)
        if inverse is None:
            names = listing([plan.label(at) for at in plan.free[linear.undetermined(jacobian)]])
            raise IdentificationError(
                f"The Jacobian is singular in {names} at these values. Hold a parameter with fixed=."
            )
        bread = np.zeros((len(self.theta),) * 2)
        bread[free] = -inverse
        return bread

    @property
    def step(self) -> np.ndarray:
        """The Newton step from θ, which is nil unless θ was given rather than solved for."""
        return self.bread @ (self.sums.residual if self.sums else self._linearised[0])

    @property
    def distance_to_root(self) -> float:
        """That step's length in standard errors."""
        return float(np.abs(self.step / error_scale(self.theta, self.bread, self.meat)).max())

    def evaluate(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """A view's values at θ̂, and their derivatives in θ."""
        if view.positions is not None:
            return self.theta[list(view.positions)], np.eye(len(self.theta))[list(view.positions)]
        both = self.compiled(
            view, "value and slope", lambda theta: (view.function(theta), jax.jacfwd(view.function)(theta))
        )
        return jax.tree.map(np.asarray, both(self.theta))

    def evaluate_many(self, view: View, thetas: np.ndarray) -> np.ndarray:
        """A view's values at each row of `thetas`."""
        if view.positions is not None:
            return thetas[:, list(view.positions)]
        return np.asarray(self.compiled(view, "values", jax.vmap(view.function))(thetas))

    @cached_property
    def leave_one_out(self) -> list[Any]:
        from eqsolve._batch.jackknife import leave_one_out

        return leave_one_out(self)

    def compiled(self, view: View, purpose: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of a view, compiled once."""
        return self.problem.system.program.compiled((purpose, cache_key(view.function)), function)

    def able_to_hold(self, positions: Collection[int]) -> Estimate:
        """The same estimate, in coordinates among which are the parameters at `positions`."""
        plan, rows = self.problem.plan, list(positions)
        if plan.basis is None or (plan.basis.matrix[rows] == np.eye(len(self.theta))[rows]).all():
            return self
        return self.rebased({*plan.fixed, *positions})

    def rebased(self, held: Collection[int]) -> Estimate:
        problem = rebased(self.problem, self.theta, held)
        theta = problem.plan.from_original(self.problem.plan.to_original(self.theta))
        return replace(self, problem=problem, theta=theta, sums=None)

    def held(self, plan: Plan) -> np.ndarray:
        """The solution under `plan`, which holds more parameters fixed."""
        problem = replace(self.problem.interpolated(None), plan=plan)
        solution = solve(problem.system, plan, warm=self.theta)
        if not solution.succeeded(problem.system.program):
            solution = solve(problem.system, plan)
        if not solution.succeeded(problem.system.program):
            verify(problem, solution)
        check_held(problem, solution.theta)
        return solution.theta

    def require_independent_subjects(self, what: str) -> None:
        sampling = self.problem.sampling
        if sampling.weighted or sampling.clusters:
            raise DataError(
                f"{what} is not valid with {'sampling weights' if sampling.weighted else 'clusters'}. Use "
                "the sandwich variance with wald_test or score_test, or the bootstrap."
            )


class Planner(Protocol):
    """What fitting needs of an estimator."""

    _handles_gaps: bool

    def _plan(self, data: Data) -> Plan: ...

    def _split(self, data: Data) -> Split | None: ...


def bind(estimator: Planner, data: Data, options: FitOptions) -> Problem:
    return prepare(
        lambda rows: estimator._plan(rows).fixing(options.fixed or {}),
        data,
        estimator._split(data),
        weights=options.weights,
        freq_weights=options.freq_weights,
        cluster=options.cluster,
        missing=options.missing,
        handles_gaps=estimator._handles_gaps,
    )


def estimate(estimator: Planner, data: Data, options: FitOptions, *, uncorrected: bool = False) -> Estimate:
    """Bind, solve and verify."""
    problem = bind(estimator, data, options)
    result = _solved(problem, options) if options.at is None else _at_given_values(problem, options)
    if uncorrected:
        return replace(result, uncorrected=True)
    if result.grows_with_sample:
        totals.refuse_local_totals(result.problem, result.theta, next(iter(problem.sampling.clusters), None))
    return result


def _solved(problem: Problem, options: FitOptions) -> Estimate:
    for nodes in problem.compiler.node_counts(problem.sources):
        problem, solution = _in_a_good_basis(problem.interpolated(nodes), {}, options)
        if solution.succeeded(problem.system.program) and _is_exact(
            quick := Estimate(problem, options, solution.theta)
        ):
            verify(problem, solution)
            return quick
    problem, solution = _in_a_good_basis(problem.interpolated(None), {}, options)
    verify(problem, solution)
    program = problem.system.program
    complete = len(solution.outcome.x) == program.size and not program.uses_sample
    return Estimate(problem, options, solution.theta, solution.outcome.sums if complete else None)


def _at_given_values(problem: Problem, options: FitOptions) -> Estimate:
    known = problem.plan.holding(_by_label(options.at, problem.plan)).fixed
    problem, solution = _in_a_good_basis(problem, known, options)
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


class _Attempt(NamedTuple):
    problem: Problem
    solution: Solution


def _in_a_good_basis(problem: Problem, known: Mapping[int, float], options: FitOptions) -> _Attempt:
    """Solve with `known` held too, starting again in other coordinates at most once for each stage."""
    tried: set[int | None] = set()

    def is_mended_by_basis(stage: Stage, theta: np.ndarray) -> bool:
        numbers = problem.system.program.solved if stage.block is None else [stage.block]
        return stage.block not in tried and needs_basis(problem, numbers, theta)

    while True:
        plan = replace(problem.plan, fixed={**problem.plan.fixed, **known}) if known else problem.plan
        by_default = options.optimizer is None and options.max_steps == DEFAULT_MAX_STEPS
        solution = solve_in_one_call(problem.system, plan) if by_default else None
        solution = solution or solve(
            problem.system,
            plan,
            optimizer=options.optimizer,
            max_steps=options.max_steps,
            needs_basis=is_mended_by_basis,
        )
        if solution.outcome.status is not Status.NEEDS_BASIS:
            return _Attempt(problem, solution)
        tried.add(solution.stage.block)
        problem = rebased(problem, solution.theta, plan.fixed)


def _is_exact(result: Estimate) -> bool:
    """Whether an estimate from interpolated averages also solves the exact equations."""
    try:
        step = result.bread @ result.problem.interpolated(None).system.run("residual", result.theta)[0]
    except EqsolveError:
        return False
    scale = error_scale(result.theta, result.bread, result.meat)
    return bool((np.abs(step) <= interpolation.TOLERANCE * scale).all())


def _by_label(values: Any, plan: Plan) -> Mapping[str, Any]:
    if isinstance(values, Mapping | pd.Series):
        return dict(values)
    labels, flat = plan.structure.reported.labels, np.ravel(values)
    if len(flat) != len(labels):
        raise DataError(
            f"at= has {len(flat)} values for {len(labels)} parameters ({listing(labels)}). Give one for each."
        )
    return dict(zip(labels, flat, strict=True))
