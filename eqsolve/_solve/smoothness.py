"""Checks, for a function that compares or loops, that JAX's derivatives describe how it really moves."""

from __future__ import annotations

import numpy as np

from eqsolve._equations.plan import Kind
from eqsolve._errors import NotSmoothError, listing
from eqsolve._jax.dependence import Mark
from eqsolve._jax.errors import ROOT_REMEDY
from eqsolve._solve import linear
from eqsolve._solve.newton import error_scale, is_finite
from eqsolve._solve.problem import Problem
from eqsolve._solve.stages import Solution

_STEP = (
    "Write the jump with eq.step, as in eq.step(theta - y) for (y < theta), which gives a median or a "
    "quantile a variance that holds. For an absolute loss, use models.Quantile."
)
_KINK = (
    "The log-likelihood has a kink, as from jnp.maximum or abs, so its gradient jumps. Round the kink off, "
    "as in h * jax.nn.softplus(u / h) for jnp.maximum(u, 0); or give the gradient to eq.Equations, with "
    "eq.step(u) for its jump. For an absolute loss, use models.Quantile."
)

_PENALTY = (
    "An L1 (lasso) penalty does this at 0, where no standard error is valid. Use a ridge penalty, or a "
    "smooth one such as jnp.sqrt(beta**2 + 1e-4); or choose the terms with a lasso package, and fit them "
    "to other data."
)


def _remedy(problem: Problem) -> str:
    program = problem.system.program
    if any(Mark.PENALTY in traced.marks for traced in program.traced):
        return _PENALTY
    rough = [n for n in program.solved if program.traced[n].marks & (Mark.JUMP | Mark.KINK)]
    return _KINK if all(program.blocks[n].kind is Kind.LIKELIHOOD for n in rough) else _STEP


def check_smooth(problem: Problem, solution: Solution) -> None:
    """Raise for a jump in any subject's estimating function, or a slope that its derivative misses."""
    system, sums, free = problem.system, solution.outcome.sums, list(solution.stage.free)
    moving = [at for at in problem.plan.free if not free or at <= free[-1]]
    _, jacobian, scores = system.linearise(solution.theta)
    jacobian, scores = jacobian[np.ix_(moving, moving)], scores[:, moving]
    if not (is_finite(sums) and np.isfinite(scores).all() and np.isfinite(jacobian).all() and moving):
        return
    inverse, x = linear.inverse(jacobian), solution.theta[moving]
    if inverse is not None:
        reaches = [3 * error_scale(x, inverse, (scores.T * system.squares) @ scores)]
    else:
        # Without standard errors there is no natural scale. Only a parameter with no slope is suspect.
        flat = ~jacobian.any(axis=0) | ~jacobian.any(axis=1)
        reaches = [flat * (1 + np.abs(x)) * size for size in (1.0, 1e3, 1e6, 1e12) if flat.any()]
    for reach in reaches:
        direction = np.zeros(len(solution.theta))
        direction[moving] = reach * np.random.default_rng(0).uniform(0.5, 1.0, len(moving))
        jumps = _find_jump(problem, solution.theta, direction, moving)
        if jumps.any():
            labels = listing([problem.plan.label(at) for at in np.array(moving)[jumps]])
            raise NotSmoothError(
                f"The equation for {labels} is not smooth in the parameters: it jumps, so its Jacobian and "
                f"the sandwich variance would be wrong. {_remedy(problem)}"
            )
        if reach is reaches[0] and (wrong := _misses_slopes(problem, solution, moving, reach)).any():
            labels = listing([problem.plan.label(at) for at in np.array(moving)[wrong]])
            raise NotSmoothError(
                f"The function's derivatives in {labels} do not match how it changes, so the estimate or its "
                "variance would be wrong. JAX cannot see through a search such as bisection, a loop that "
                f"stops early, or a wrong custom_jvp. {ROOT_REMEDY} In a likelihood, remove any "
                "stop_gradient: the earlier parts of a stack are held anyway, and a score that is no "
                "gradient belongs in eq.Equations."
            )


def _misses_slopes(problem: Problem, solution: Solution, moving: list[int], reach: np.ndarray) -> np.ndarray:
    """Compares with central differences. A kink near θ can upset those of one length, but not of both."""
    system, theta, plan = problem.system, solution.theta, problem.plan
    _, jacobian, scores = system.linearise(theta)
    spread = np.sqrt(system.squares @ scores**2)
    wrong = np.ones(len(theta), bool)
    for length in 3e-3, 3e-5:
        move = np.zeros(len(theta))
        move[moving] = length * reach * np.random.default_rng(0).uniform(0.5, 1.0, len(moving))
        above, below = (system.linearise(theta + side * move).residual for side in (1, -1))
        allowed = 0.01 * np.abs(jacobian) @ np.abs(move) + 1e-7 * spread
        missed = np.abs((above - below) / 2 - jacobian @ move) > allowed
        for stage in plan.stages[: plan.stages.index(solution.stage) + 1]:
            if stage.maximises and stage.decisive and stage.free:
                free, own = list(stage.free), np.zeros(len(theta))
                own[free] = move[free]
                up, here, down = (system.sums(stage, theta + side * own) for side in (1, 0, -1))
                gap = abs((up.objective - down.objective) / 2 - here.residual @ move[free])
                missed[free] |= gap > 0.01 * spread[free] @ np.abs(move[free]) + 1e-12 * abs(here.objective)
        wrong &= missed
        if not wrong[moving].any():
            break
    return wrong[moving]


def _find_jump(problem: Problem, theta: np.ndarray, direction: np.ndarray, moving: list[int]) -> np.ndarray:
    def scores(at: float) -> np.ndarray:
        return problem.system.linearise(theta + at * direction).scores[:, moving]

    points = np.linspace(-1.0, 1.1, 5)
    values = np.stack([scores(at) for at in points])
    scale = np.sqrt(np.mean(np.nan_to_num(values[2], posinf=0, neginf=0) ** 2, axis=0))
    scale = np.fmax(scale, np.abs(values[4] - values[0]).mean(axis=0)) + 1e-300
    for _ in range(30):
        # A jump keeps its size in the second difference as the interval halves; a kink or a curve fades.
        bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=0)) / scale, posinf=0).max(axis=1)
        side = 0 if bends[0].max() >= bends[2].max() else 2
        if bends[side].max() < 1e-4:
            return np.zeros(len(moving), dtype=bool)
        points = np.linspace(points[side], points[side + 2], 5)
        values = np.stack(
            [values[side], scores(points[1]), values[side + 1], scores(points[3]), values[side + 2]]
        )
    return bends[side] >= 1e-4
