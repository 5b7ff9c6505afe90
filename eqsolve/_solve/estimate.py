"""A solved problem and its linearisation, from which all inference starts."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from eqsolve._data.sampling import Sampling
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Block, Kind, Plan, Structure
from eqsolve._equations.sums import Linear, Sums
from eqsolve._errors import (
    DataError,
    EqsolveError,
)
from eqsolve._jax.runtime import in_float64
from eqsolve._solve import linear
from eqsolve._solve.diagnose import check_held, verify
from eqsolve._solve.newton import error_scale
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.rebasing import rebased
from eqsolve._solve.root import Root, with_slopes
from eqsolve._solve.stages import solve
from eqsolve._solve.system import System


@dataclass(frozen=True, eq=False)
class Estimate(Root):
    """The root of a plain fit, with its whole `problem`."""

    problem: Problem
    options: FitOptions
    theta: np.ndarray
    sums: Sums[np.ndarray] | None = None

    @property
    def plan(self) -> Plan:
        return self.problem.plan

    @property
    def system(self) -> System:
        return self.problem.system

    @property
    def sampling(self) -> Sampling:
        return self.problem.sampling

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        return self.problem.by_subject(values)

    def require(self, holds: Any, error: Callable[[], EqsolveError]) -> None:
        if not holds:
            raise error()

    def inverse(self, matrix: np.ndarray, *, definite: bool = False) -> np.ndarray:
        found = None if definite and not linear.is_negative_definite(-matrix) else linear.inverse(matrix)
        return matrix * np.nan if found is None else found

    @property
    def structure(self) -> Structure:
        return self.problem.plan.structure

    @property
    def as_built(self) -> Plan:
        """A plan whose derived columns and findings hold for this data."""
        return self.problem.plan

    @property
    def subjects(self) -> int:
        return int(self.problem.sampling.counts.sum())

    @property
    def step(self) -> np.ndarray:
        """The Newton step from θ, which is nil unless θ was given rather than solved for."""
        return self.bread @ (self.sums.residual if self.sums else self.system.residual(self.theta))

    @property
    def distance_to_root(self) -> float:
        """The length of the Newton step from θ, in standard errors."""
        return float(np.abs(self.step / error_scale(self.theta, self.bread, self.meat)).max())

    def evaluate(self, view: View, theta: np.ndarray | None = None) -> Linear:
        theta = self.theta if theta is None else theta
        if view.positions is not None:
            return Linear(theta[list(view.positions)], np.eye(len(theta))[list(view.positions)])
        return self.compiled(view, "value and slope", partial(with_slopes, view))(theta)

    def evaluate_many(self, view: View, thetas: np.ndarray) -> np.ndarray:
        """A view's values at each row of `thetas`."""
        if view.positions is not None:
            return thetas[:, list(view.positions)]
        return self.compiled(view, "values", jax.vmap(view.function))(thetas)

    def along(self, view: View, theta: np.ndarray, direction: np.ndarray) -> Linear:
        """A view's values at `theta`, and their slopes in one direction."""
        both = self.compiled(view, "along", lambda at, move: jax.jvp(view.function, (at,), (move,)))
        return Linear(*both(theta, direction))

    @in_float64
    def compiled(self, view: View, purpose: str, function: Callable[..., object]) -> Callable[..., Any]:
        """A function of a view, compiled once."""
        return self.problem.system.program.compiled((purpose, view.digest(len(self.theta))), function)

    def multipliers(self, count: int, of: Block | None = None) -> np.ndarray:
        """For each row, the product of the outermost so many factors of its weight in `of`, or the last."""
        block = of or self.structure.blocks[-1]
        block = replace(block, multipliers=block.multipliers[:count])
        if block.unit and block.unit.weighs_records:
            by_record = replace(block, unit=block.unit._replace(gives_records=True))
            return self.by_row(lambda theta, row: row.weights, by_record)[:, 0]
        return self.by_row(lambda theta, row: 1.0, block)[:, 0]

    def by_row(self, function: Callable[..., Any], block: Block) -> np.ndarray:
        """A function that sees what the block's does, times the block's factors of the weight."""
        unit = block.unit if block.unit and block.unit.is_whole else None
        block = replace(block, function=function, kind=Kind.VALUES, start=None, piloted_by=(), unit=unit)
        return self.problem.side_system(block)[0].each_row(0, self.theta).terms

    def able_to_hold(self, positions: Collection[int]) -> Estimate:
        """The same estimate, in coordinates among which are the parameters at `positions`."""
        return (
            self
            if all(map(self.plan.is_own_coordinate, positions))
            else self.rebased({*self.plan.fixed, *positions})
        )

    def rebased(self, held: Collection[int]) -> Estimate:
        problem = rebased(self.problem, self.theta, held)
        theta = problem.plan.from_original(self.problem.plan.to_original(self.theta))
        return Estimate(problem, self.options, theta)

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
        faults = {
            "a survey design": sampling.design,
            "sampling weights": sampling.weighted,
            "clusters": sampling.stated_clusters,
            "weighted_by": self.problem.plan.structure.has_estimated_weights,
        }
        if fault := next((name for name, is_present in faults.items() if is_present), None):
            raise DataError(
                f"{what} is not valid with {fault}. Use "
                "the sandwich variance with wald_test or score_test, or the bootstrap."
            )
