"""The careful solve of a plan, stage by stage, with other starts where Newton's method fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from eqsolve._equations.plan import Plan, Stage
from eqsolve._equations.program import Program
from eqsolve._equations.sums import Sums
from eqsolve._solve import linear
from eqsolve._solve.approach import approach
from eqsolve._solve.bounds import on_bounds
from eqsolve._solve.descent import descend
from eqsolve._solve.newton import Outcome, Status, is_finite, newton, runs_on
from eqsolve._solve.options import DEFAULT_MAX_STEPS, Optimizer
from eqsolve._solve.system import System

_DESCENT_STEPS = 2000


class Solution(NamedTuple):
    """The end of a solve: θ, the last stage run and how it ended, and the conditions that were violated."""

    theta: np.ndarray
    stage: Stage
    outcome: Outcome
    violations: np.ndarray
    caution: str = ""

    def succeeded(self, program: Program) -> bool:
        return self.outcome.status is Status.CONVERGED and not (self.violations & program.fatal).any()


def solve(
    system: System,
    plan: Plan,
    *,
    warm: np.ndarray | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    starts_over: Callable[[Stage, np.ndarray], bool] | None = None,
) -> Solution:
    """Solve stage by stage, from `init` or from the `warm` solution of a nearby problem.

    It stops where a stage is ill conditioned, if `starts_over` says that other coordinates would mend that.
    """
    program = system.program
    theta = (
        plan.initial
        if warm is None
        else np.where(np.isin(range(len(warm)), list(plan.fixed)), plan.initial, warm)
    )
    for at in plan.bounded_at(theta).bounds:
        theta[at] = plan.initial[at]

    solved = partial(_within_bounds, system, plan, optimizer, max_steps, warm is None)
    stages = [stage for stage in plan.stages if warm is None or stage.decisive]
    violations = np.zeros(len(program.conditions), dtype=bool)
    for stage in stages:
        free = list(stage.free)
        for block, positions in stage.starts if warm is None else ():
            theta[list(positions)] = system.start(block, theta)[list(positions)]
        sums = system.sums(stage, theta)
        refused = (sums.violations > 0) & program.data_only & program.fatal
        if refused.any():
            return Solution(theta, stage, Outcome(Status.NOT_FINITE, theta[free], sums), refused)
        with np.errstate(all="ignore"):
            if starts_over and linear.is_ill_conditioned(sums.jacobian) and starts_over(stage, theta):
                return Solution(theta, stage, Outcome(Status.ILL_CONDITIONED, theta[free], sums), violations)
            outcome = solved(stage, theta, sums)
        if outcome.status is Status.CONVERGED or stage.decisive:
            theta[free] = outcome.x
        ended = outcome.status in (Status.CONVERGED, Status.SINGULAR) and not plan.bounded_at(theta).bounds
        if (
            starts_over
            and ended
            and linear.is_ill_conditioned(outcome.sums.jacobian)
            and starts_over(stage, theta)
        ):
            return Solution(theta, stage, outcome._replace(status=Status.ILL_CONDITIONED), violations)
        if stage.decisive and outcome.status is not Status.CONVERGED:
            return Solution(
                theta, stage, outcome, violations | ((sums.violations > 0) & program.explains_failure)
            )
        if stage.decisive:
            violations |= outcome.sums.violations > 0
    return Solution(theta, stage, outcome, violations)


def _within_bounds(
    system: System,
    plan: Plan,
    optimizer: Optimizer | None,
    max_steps: int,
    thorough: bool,
    stage: Stage,
    theta: np.ndarray,
    sums: Sums[np.ndarray] | None = None,
) -> Outcome:
    """Solve a stage. If it has no root inside its constraints, look for one on their bounds."""
    sums = sums or system.sums(stage, theta)
    outcome = _solve_stage(system, stage, theta, sums, optimizer, max_steps, thorough=thorough)
    if outcome.status in (Status.CONVERGED, Status.NOT_FINITE) or not stage.decisive:
        return outcome
    again = partial(_within_bounds, system, plan, optimizer, max_steps, thorough)
    return on_bounds(system, plan.ends, stage, theta, outcome, again) or outcome


def runs_off(system: System, plan: Plan, theta: np.ndarray) -> bool:
    """Whether there is no finite root, given that a solver came to `theta` while its Jacobian faded."""
    with np.errstate(all="ignore"):
        return any(
            runs_on(
                partial(_sums_at, system, stage, theta), theta[list(stage.free)], system.sums(stage, theta)
            )
            for stage in plan.stages
            if stage.decisive and stage.free
        )


def _moved(theta: np.ndarray, stage: Stage, x: np.ndarray) -> np.ndarray:
    moved = theta.copy()
    moved[list(stage.free)] = x
    return moved


def _sums_at(system: System, stage: Stage, theta: np.ndarray, x: np.ndarray) -> Sums[np.ndarray]:
    return system.sums(stage, _moved(theta, stage, x))


def _solve_stage(
    system: System,
    stage: Stage,
    theta: np.ndarray,
    sums: Sums[np.ndarray],
    optimizer: Optimizer | None,
    max_steps: int,
    *,
    thorough: bool,
) -> Outcome:
    free = list(stage.free)
    start = theta[free]
    if not free or not np.isfinite(sums.objective + (0 if stage.maximises else sums.residual.sum())):
        return Outcome(Status.CONVERGED if is_finite(sums) else Status.NOT_FINITE, start, sums)

    evaluate = partial(_sums_at, system, stage, theta)

    def residual_at(x: np.ndarray) -> np.ndarray:
        return system.residual(_moved(theta, stage, x))[free]

    def attempt(x: np.ndarray, sums: Sums[np.ndarray] | None = None) -> Outcome:
        return newton(
            evaluate,
            x,
            sums or evaluate(x),
            maximise=stage.maximises,
            max_steps=max_steps,
            rows=system.effective_rows,
            # The sums of coupled blocks take a linearisation of the whole system.
            residual_at=residual_at if stage.block is None else None,
        )

    if optimizer is None and max_steps >= DEFAULT_MAX_STEPS and system.has_costly_jacobian(stage):
        near = approach(residual_at, start, sums)
        outcome = None if near is None else attempt(near)
        if (
            outcome
            and outcome.status is Status.CONVERGED
            and outcome.sums.objective >= sums.objective
            and not _cancelling(evaluate, outcome.x, outcome.sums).any()
        ):
            return outcome
    if (cancels := _cancelling(evaluate, start, sums)).any():
        return Outcome(
            Status.SINGULAR, start, sums._replace(jacobian=sums.jacobian * ~cancels), cancels, cancel=True
        )
    first = (
        attempt(start, sums)
        if optimizer is None
        else attempt(descend(system, stage, theta, optimizer, _DESCENT_STEPS))
    )
    explained = first.status is Status.DIVERGED and (not thorough or not start.any())
    # An interpolated system that fails is dropped for a finer one, so it needs no second try.
    if first.status is Status.CONVERGED or explained or not stage.decisive or system.table.nodes:
        return first

    def other_starts() -> Iterator[np.ndarray]:
        yield from _nearby(start, sums, system.weights.sum())
        if stage.maximises and first.status is not Status.DIVERGED and max_steps >= DEFAULT_MAX_STEPS:
            yield descend(system, stage, theta, None, _DESCENT_STEPS)

    verdict = first
    for x in other_starts():
        outcome = attempt(x)
        # A maximum below a point already reached is not the estimate.
        lower = first.sums.objective - outcome.sums.objective > 1e-9 * abs(first.sums.objective)
        # Nor is a point where an equation vanishes for every subject, such as θ = 0 in θ·g(θ).
        degenerate = ((outcome.sums.meat.diagonal() == 0) & (first.sums.meat.diagonal() > 0)).any()
        if outcome.status is Status.CONVERGED and not lower and not degenerate:
            return outcome
        if outcome.status is verdict.status is Status.SINGULAR and not lower:
            return outcome
        if (
            outcome.status in (Status.DIVERGED, Status.SINGULAR)
            and not lower
            and verdict.status is not Status.DIVERGED
        ):
            verdict = outcome
    return verdict


def _cancelling(
    evaluate: Callable[[np.ndarray], Sums[np.ndarray]], start: np.ndarray, sums: Sums[np.ndarray]
) -> np.ndarray:
    """The parameters whose derivatives are only rounding, as an intercept's are in a partial likelihood.

    In suitable units such noise looks like any Jacobian. But it changes wholly with the slightest move.
    """

    def suspects(sums: Sums[np.ndarray]) -> np.ndarray:
        slopes = np.abs(sums.jacobian.diagonal())
        return (slopes >= 1e8 * sums.meat.diagonal()) | (slopes == 0)

    errors = np.sqrt(sums.meat.diagonal()) / np.abs(sums.jacobian.diagonal())
    if not is_finite(sums) or not (suspect := suspects(sums)).any():
        return np.zeros(len(start), bool)
    move = np.where(suspect, 1e-3 * (1 + np.abs(start)), 0.1 * errors)
    move *= np.random.default_rng(0).uniform(0.5, 1.0, len(start))
    here = evaluate(start + move)
    if not (suspect := suspect & suspects(here)).any():
        return suspect
    beside = evaluate(start + move * (1 + 1e-7))
    spread = np.sqrt(here.meat.diagonal())[:, None]
    first, second = (each.jacobian / np.where(spread > 0, spread, np.inf) for each in (here, beside))
    is_noise = np.abs(first - second).max(axis=0) > 1e-3 * np.abs(first).max(axis=0)
    # Or every subject's term is exactly 0, and only their sum, which is found in another order, is not.
    is_noise |= (here.meat.diagonal() == 0) & (np.abs(here.residual) + np.abs(beside.residual) > 1e-100)
    return suspect & is_noise


def _nearby(start: np.ndarray, sums: Sums[np.ndarray], total_weight: float) -> Iterator[np.ndarray]:
    """Starts that leave a special point, such as a saddle or a saturated curve."""
    unit = np.sqrt(total_weight / np.abs(sums.jacobian.diagonal()))
    unit = np.fmin(unit, 1 + np.abs(start))
    noise = np.random.default_rng(0).uniform(0.5, 1.0, (2, len(start)))
    yield start + 0.1 * unit * noise[0]
    if start.any():
        yield np.zeros_like(start)
    yield start + unit * noise[1] * (-1.0) ** np.arange(1, len(start) + 1)
