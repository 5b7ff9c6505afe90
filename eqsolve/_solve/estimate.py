"""A solved problem and its linearisation, from which all inference starts."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from eqsolve._data.columns import Column
from eqsolve._equations.fingerprint import cache_key
from eqsolve._equations.parameters import View
from eqsolve._equations.plan import Block, Kind, Plan, Structure
from eqsolve._equations.sums import Linear, Linearisation, Sums
from eqsolve._errors import (
    DataError,
    IdentificationError,
    listing,
)
from eqsolve._solve import linear, totals
from eqsolve._solve.diagnose import check_held, verify
from eqsolve._solve.newton import error_scale
from eqsolve._solve.options import FitOptions
from eqsolve._solve.problem import Problem
from eqsolve._solve.rebasing import rebased
from eqsolve._solve.stages import solve


@dataclass(frozen=True, eq=False)
class Estimate:
    """θ̂ on the free scale. `sums` are the solver's last, when they already hold the whole sandwich."""

    problem: Problem
    options: FitOptions
    theta: np.ndarray
    sums: Sums[np.ndarray] | None = None

    @property
    def structure(self) -> Structure:
        return self.problem.plan.structure

    @property
    def derived(self) -> tuple[Column, ...]:
        return self.problem.plan.derived

    @property
    def subjects(self) -> int:
        return int(self.problem.sampling.counts.sum())

    @cached_property
    def _linearised(self) -> Linearisation[np.ndarray]:
        return self.problem.system.for_variance(self.theta)

    def linearised_as(self, known: Linearisation[np.ndarray]) -> Estimate:
        vars(self)["_linearised"] = known
        return self

    @cached_property
    def _excess(self) -> np.ndarray | None:
        system = self.problem.system
        if not system.program.uses_total:
            return None
        residual, _, scores = self._linearised
        excess = system.weights @ scores - residual
        spread = np.einsum("i,ij,ij->j", system.squares, scores, scores)
        return excess if totals.grows_with_sample(excess, spread) else None

    @property
    def grows_with_sample(self) -> bool:
        return self._excess is not None

    @property
    def scores(self) -> np.ndarray:
        """∂U/∂w for each row in use. A survey centres them itself, in its strata and beyond its domain."""
        if self.problem.sampling.design:
            return self.problem.by_subject(self._linearised.scores)
        return self.centred_scores

    @property
    def centred_scores(self) -> np.ndarray:
        """The scores in a sample of fixed size, where they add up to U."""
        scores = self.problem.by_subject(self._linearised.scores)
        return scores if self._excess is None else totals.centred(scores, self._excess, self.problem.sampling)

    @cached_property
    def meat(self) -> np.ndarray:
        """Σψψ' over independent subjects."""
        if self.sums:
            return self.sums.meat
        scores, squares = self._linearised.scores, self.problem.system.squares
        if self.grows_with_sample:
            sampling = self.problem.sampling
            scores, squares = self.centred_scores, sampling.counts * sampling.weights**2
        # NumPy halves the work for a matrix times its own transpose.
        weighted = scores * np.sqrt(squares)[:, None]
        return weighted.T @ weighted

    @property
    def jacobian(self) -> np.ndarray:
        return self.sums.jacobian if self.sums else self._linearised.jacobian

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
        if self.problem.system.program.has_steps:
            return self.bread @ self.problem.system.residual(self.theta)
        return self.bread @ (self.sums.residual if self.sums else self._linearised.residual)

    @property
    def distance_to_root(self) -> float:
        """That step's length in standard errors."""
        return float(np.abs(self.step / error_scale(self.theta, self.bread, self.meat)).max())

    def evaluate(self, view: View) -> Linear:
        """A view's values at θ̂, and their derivatives in θ."""
        if view.positions is not None:
            return Linear(self.theta[list(view.positions)], np.eye(len(self.theta))[list(view.positions)])
        both = self.compiled(
            view, "value and slope", lambda theta: (view.function(theta), jax.jacfwd(view.function)(theta))
        )
        return Linear(*map(np.asarray, both(self.theta)))

    def evaluate_many(self, view: View, thetas: np.ndarray) -> np.ndarray:
        """A view's values at each row of `thetas`."""
        if view.positions is not None:
            return thetas[:, list(view.positions)]
        return np.asarray(self.compiled(view, "values", jax.vmap(view.function))(thetas))

    def along(self, view: View, theta: np.ndarray, direction: np.ndarray) -> Linear:
        """A view's values at `theta`, and their slopes in one direction."""
        both = self.compiled(view, "along", lambda at, move: jax.jvp(view.function, (at,), (move,)))
        return Linear(*map(np.asarray, both(theta, direction)))

    def compiled(self, view: View, purpose: str, function: Callable[..., object]) -> Callable[..., Any]:
        """A function of a view, compiled once."""
        return self.problem.system.program.compiled((purpose, cache_key(view.function)), function)

    def multipliers(self, count: int, of: Block | None = None) -> np.ndarray:
        """For each row, the product of the outermost so many factors of its weight in `of`, or the last."""
        last = of or self.problem.plan.structure.blocks[-1]
        block = replace(
            last,
            function=lambda theta, row: 1.0,
            kind=Kind.VALUES,
            start=None,
            piloted_by=(),
            multipliers=last.multipliers[:count],
            unit=last.unit if last.unit and last.unit.is_whole else None,
        )
        return self.problem.side_system(block)[0].each_row(0, self.theta).terms[:, 0]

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
