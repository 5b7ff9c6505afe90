"""Chooses the solver, so that its callers need not know whether the equations have steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.plan import Plan
from eqsolve._equations.sums import among_all
from eqsolve._jax.arrays import as_index, embedded
from eqsolve._solve.compiled_newton import QUICK, Effort, Solved, solve_stages
from eqsolve._solve.newton import Status
from eqsolve._solve.smoothing import settled_in_batch, solve_smoothed, unsettled, widest
from eqsolve._solve.stages import Solution
from eqsolve._solve.system import System, TracedSystem


def solve_alone(
    system: System,
    plan: Plan,
    solve: Callable[..., Solution],
    *,
    near: np.ndarray | None = None,
    often: bool = False,
) -> tuple[Solution, System]:
    """The solution by the careful solver `solve(system, plan)`, and the system that it is a root of.

    It may start from the root of a problem that is `near`. If this is done `often`, it compiles at once.
    """
    if system.program.has_steps:
        solution, smoothing = solve_smoothed(system, plan, solve, often=often)
        return solution, system.smoothed(smoothing)
    solution = solve(system, plan, warm=near)
    if near is not None and solution.outcome.status in (
        Status.STALLED,
        Status.OUT_OF_STEPS,
        Status.NOT_FINITE,
    ):
        return solve(system, plan), system
    return solution, system


def differentiable(system: System, theta: np.ndarray, free: np.ndarray) -> System:
    """The system with any steps smoothed widely, so that it has slopes before it is solved."""
    return system.smoothed(widest(system, theta, free)) if system.program.has_steps else system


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


class Unknowns(NamedTuple):
    """`residual` is 0 at `root`, and `placed` turns any such vector into θ and its system."""

    root: jax.Array
    residual: Callable[[jax.Array], jax.Array]
    placed: Callable[[jax.Array], tuple[jax.Array, TracedSystem]]


def unknowns_of(system: TracedSystem, plan: Plan, theta: jax.Array) -> Unknowns:
    """All that was solved for to reach `theta`. With steps, that is their smoothing's covariance too."""
    program, free, size = system.program, as_index(plan.free), len(plan.free)
    arrays, weights, squares = system.arguments

    def placed(x: jax.Array) -> tuple[jax.Array, TracedSystem]:
        own = arrays
        if program.has_steps:
            covariance = embedded(x[size:].reshape(size, size), plan.free, program.size)
            own = program.smoothed(arrays, program.smoothing_in(arrays)._replace(covariance=covariance))
        return theta.at[free].set(x[:size]), TracedSystem(program, own, weights, squares)

    def residual(x: jax.Array) -> jax.Array:
        at, moved = placed(x)
        value = program.residual(at, *moved.arguments[:2]).value[free]
        return (
            jnp.append(value, unsettled(program, free, at, *moved.arguments)) if program.has_steps else value
        )

    widths = program.smoothing_in(arrays).covariance[free][:, free] if program.has_steps else jnp.zeros(0)
    return Unknowns(jnp.append(theta[free], widths), residual, placed)
