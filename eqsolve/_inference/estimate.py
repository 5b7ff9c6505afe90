"""A solved problem and its linearisation, from which all inference starts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve._data.frame import Data
from eqsolve._equations import interpolation
from eqsolve._equations.fingerprint import fingerprint
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Plan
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
from eqsolve._solve import linear
from eqsolve._solve.diagnose import verify
from eqsolve._solve.newton import error_scale
from eqsolve._solve.problem import Problem, prepare
from eqsolve._solve.system import DEFAULT_MAX_STEPS, solve, solve_in_one_call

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
    """θ̂ on the free scale. `sums` are the solver's last, when they already hold the whole sandwich."""

    problem: Problem
    options: FitOptions
    theta: np.ndarray
    sums: Sums | None = None

    @property
    def subjects(self) -> int:
        return int(self.problem.sampling.counts.sum())

    @cached_property
    def _linearised(self) -> tuple[np.ndarray, ...]:
        return self.problem.system.run("linearise", self.theta)

    @property
    def scores(self) -> np.ndarray:
        """∂U/∂w for each row in use."""
        return self.problem.by_subject(self._linearised[2])

    @property
    def meat(self) -> np.ndarray:
        """Σψψ' over independent subjects."""
        if self.sums:
            return self.sums.meat
        scores = self._linearised[2]
        return (scores.T * self.problem.system.squares) @ scores

    @cached_property
    def bread(self) -> np.ndarray:
        """-(∂U/∂θ)⁻¹, with zeros for parameters that are not estimated."""
        plan = self.problem.plan
        free = np.s_[:, :] if len(plan.free) == len(self.theta) else np.ix_(plan.free, plan.free)
        jacobian = (self.sums.jacobian if self.sums else self._linearised[1])[free]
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
    def leave_one_out(self) -> list[tuple[np.ndarray, np.ndarray, int]]:
        from eqsolve._batch.jackknife import leave_one_out

        return leave_one_out(self)

    def compiled(self, view: View, purpose: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of a view, compiled once."""
        return self.problem.system.program.compiled((purpose, fingerprint(view)), function)

    def held(self, plan: Plan) -> np.ndarray:
        """The solution under `plan`, which holds more parameters fixed."""
        problem = replace(self.problem.interpolated(None), plan=plan)
        solution = solve(problem.system, plan, warm=self.theta)
        if not solution.succeeded(problem.system.program):
            solution = solve(problem.system, plan)
        if not solution.succeeded(problem.system.program):
            verify(problem, solution)
        return solution.theta

    def require_independent_subjects(self, what: str) -> None:
        sampling = self.problem.sampling
        if sampling.weighted or sampling.clusters:
            raise DataError(
                f"{what} is not valid with {'sampling weights' if sampling.weighted else 'clusters'}. Use "
                "the sandwich variance with wald_test or score_test, or the bootstrap."
            )


def bind(plan_for: Callable[[Data], Plan], data: Data, options: FitOptions, handles_gaps: bool) -> Problem:
    return prepare(
        lambda rows: plan_for(rows).holding(options.fixed or {}),
        data,
        weights=options.weights,
        freq_weights=options.freq_weights,
        cluster=options.cluster,
        missing=options.missing,
        handles_gaps=handles_gaps,
    )


def estimate(
    plan_for: Callable[[Data], Plan], data: Data, options: FitOptions, handles_gaps: bool
) -> Estimate:
    """Bind, solve and verify."""
    problem = bind(plan_for, data, options, handles_gaps)
    plan, program = problem.plan, problem.system.program
    given = plan if options.at is None else plan.holding(_by_label(options.at, plan))
    for nodes in problem.compiler.node_counts(problem.sources) if options.at is None else ():
        if quick := _interpolated_estimate(problem, nodes, options):
            return quick
    by_default = options.optimizer is None and options.max_steps == DEFAULT_MAX_STEPS
    solution = solve_in_one_call(problem.system, given) if by_default else None
    solution = solution or solve(
        problem.system, given, optimizer=options.optimizer, max_steps=options.max_steps
    )
    verify(replace(problem, plan=given), solution)
    complete = len(solution.outcome.x) == program.size and not program.uses_sample
    result = Estimate(problem, options, solution.theta, solution.outcome.sums if complete else None)
    if options.at is not None and result.distance_to_root > 0.01:
        warn(
            f"The values in at= do not solve the equations: the root is about {result.distance_to_root:.2g} "
            "standard errors away. Check that they come from the same model and data, or leave at= out to "
            "solve."
        )
    return result


def _interpolated_estimate(exact: Problem, nodes: int, options: FitOptions) -> Estimate | None:
    """The estimate from interpolated averages, if it also solves the exact equations."""
    problem = exact.interpolated(nodes)
    solution = solve(problem.system, problem.plan, optimizer=options.optimizer, max_steps=options.max_steps)
    if not solution.succeeded(problem.system.program):
        return None
    result = Estimate(problem, options, solution.theta)
    try:
        step = result.bread @ exact.system.run("residual", result.theta)[0]
    except EqsolveError:
        return None
    if not (
        np.abs(step) <= interpolation.TOLERANCE * error_scale(result.theta, result.bread, result.meat)
    ).all():
        return None
    verify(problem, solution)
    return result


def _by_label(values: Any, plan: Plan) -> Mapping[str, Any]:
    if isinstance(values, Mapping | pd.Series):
        return dict(values)
    labels, flat = plan.structure.reported.labels, np.ravel(values)
    if len(flat) != len(labels):
        raise DataError(
            f"at= has {len(flat)} values for {len(labels)} parameters ({listing(labels)}). Give one for each."
        )
    return dict(zip(labels, flat, strict=True))
