"""Chooses the solver, so that its callers need not know whether the equations have steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

from eqsolve._equations.plan import Plan
from eqsolve._equations.sums import among_all
from eqsolve._solve.compiled_newton import QUICK, Effort, Solved, solve_stages
from eqsolve._solve.smoothing import settled_in_batch, solve_smoothed
from eqsolve._solve.stages import Solution
from eqsolve._solve.system import System, TracedSystem


def solve_alone(
    system: System, plan: Plan, solve: Callable[..., Solution], *, often: bool = False
) -> tuple[Solution, System]:
    """The solution by the careful solver `solve(system, plan)`, and the system that it is a root of."""
    if not system.program.has_steps:
        return solve(system, plan), system
    solution, smoothing = solve_smoothed(system, plan, solve, often=often)
    return solution, system.smoothed(smoothing)


def solve_in_batch(
    system: TracedSystem, plan: Plan, start: Any, effort: Effort = QUICK, *, keeps_sums: bool = False
) -> tuple[Solved[jax.Array], TracedSystem]:
    """The same under `vmap`. With `keeps_sums`, the result has any sums that can give the sandwich."""
    program = system.program
    arrays, weights, squares = system.arguments
    if program.has_steps:
        theta, clean, arrays = settled_in_batch(program, plan.free, start, arrays, weights, squares)
        violations = (program.residual(theta, arrays, weights).violations > 0) & (clean | program.data_only)
        return Solved(theta, clean, violations, None), TracedSystem(program, arrays, weights, squares)
    keeps_sums &= len(plan.stages) == 1
    # Newton's last step is taken, which squares the error. Only the sums are a step behind.
    tolerance = 1e-5 if not keeps_sums else 1e-7 if plan.basis else 1e-9
    found = solve_stages(program, plan.stages, start, arrays, weights, squares, tolerance, effort)
    return found._replace(
        sums=among_all(found.sums, plan.free, program.size) if keeps_sums and found.sums else None
    ), system
