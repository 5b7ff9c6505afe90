"""Solves equations with steps, each smoothed over the standard error of its own argument.

θ and its covariance are iterated together. The sharp terms jump as θ moves, so with their meat the iteration
could cycle. It uses that meat's mean over the smoothing instead. The variance that is reported uses the sharp
terms themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._jax.arrays import as_index
from eqsolve._jax.elimination import invert
from eqsolve._jax.steps import PLUS_DEVIATION, PLUS_MOVING_DEVIATION, SHARP, SMOOTH, Smoothing
from eqsolve._solve.newton import Status, error_scale
from eqsolve._solve.stages import Solution
from eqsolve._solve.system import System
from eqsolve._types import Array, Arrays, ArrayT

_TIED = "Many subjects are tied at a step. "
JITTERED = _TIED + (
    "It was smoothed over {factor} standard errors rather than one, so the estimate is like that of "
    "jittered data, and its standard error is rough. Consider a model for a discrete outcome."
)
AT_MASS_POINT = _TIED + (
    "The estimate is their value, a mass point such as the cap of a top-coded outcome. Its standard error "
    "is rough, since it comes from smoothing over {factor} standard errors rather than one."
)
UNSETTLED = (
    "The width of a step did not settle. It was smoothed over {factor} standard errors rather than one, so "
    "the standard errors are rough. Look for a rounded or capped outcome, or for extreme covariates."
)
_TOLERANCE = 1e-7
_MOST_ROUNDS, _MOST_BATCHED_ROUNDS, _WIDENINGS = 3000, 80, 9
# The share of its covariance that a round keeps: enough to narrow gently, and more if it oscillates.
_KEPT, _KEPT_WHEN_SLOW, _SLOW_AFTER = 0.25, 0.7, 40


class Search(NamedTuple, Generic[ArrayT]):
    """`covariance` is 0 for parameters that enter no step, and `change` is how far it and θ still move.

    `near` counts the rounds that barely moved it, and `idle` those of them since the `least` change so far.
    """

    theta: ArrayT
    covariance: ArrayT
    near: ArrayT
    idle: ArrayT
    change: ArrayT
    least: ArrayT
    has_collapsed: ArrayT


def _begun(theta: Array, covariance: Array) -> Search:
    return Search(theta, covariance, np.zeros(()), np.zeros(()), np.ones(()), np.ones(()), np.array(False))


def _linearised(
    program: Program,
    free: Any,
    theta: Array,
    arrays: Arrays,
    weights: Array,
    squares: Array,
    deviation: Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The residual, the inverse Jacobian, and the mean of the sharp terms' meat over the smoothing."""
    theta, weights = jnp.asarray(theta), jnp.asarray(weights)
    residual, jacobian, scores = program.linearise(theta, arrays, weights)
    raised = program.smoothed(arrays, program.smoothing_in(arrays)._replace(sharpness=deviation))
    deviations = jnp.nan_to_num(program.linearise(theta, raised, weights).scores - scores)
    meat = sum(((each[:, free].T * squares) @ each[:, free] for each in (scores, deviations)), jnp.zeros(()))
    return residual[free], invert(jacobian[free][:, free]), meat


def unsettled(
    program: Program, free: Any, theta: Array, arrays: Arrays, weights: Array, squares: Array
) -> jax.Array:
    """How far the smoothing's covariance is from the estimate's own, in a form that has exact derivatives."""
    _, inverse, meat = _linearised(program, free, theta, arrays, weights, squares, PLUS_MOVING_DEVIATION)
    present, _, widening = program.smoothing_in(arrays)
    enters = present[free][:, free].diagonal() > 0
    return widening * inverse @ meat @ inverse.T * jnp.outer(enters, enters) - present[free][:, free]


def _advance(
    program: Program,
    positions: np.ndarray,
    floor: Array,
    old: Search,
    arrays: Arrays,
    weights: Array,
    squares: Array,
) -> Search[jax.Array]:
    free, smoothing = as_index(positions), program.smoothing_in(arrays)._replace(covariance=old.covariance)
    smoothed = program.smoothed(arrays, smoothing)
    residual, inverse, meat = _linearised(
        program, free, old.theta, smoothed, weights, squares, PLUS_DEVIATION
    )
    step, present = -inverse @ residual, old.covariance[free][:, free]
    enters = present.diagonal() > 0
    scale = jnp.where(enters, jax.lax.rsqrt(jnp.where(enters, present.diagonal(), 1.0)), 0.0)
    wanted = smoothing.widening * inverse @ meat @ inverse.T * jnp.outer(enters, enters)
    now, then = (each * jnp.outer(scale, scale) for each in (present, wanted))
    precision = invert(now + jnp.diag(jnp.where(enters, 1e-10, 1.0)))
    # No argument moves by more than its width, and the widths wait until θ has caught up.
    length = jnp.sqrt(jnp.abs((step * scale) @ precision @ (step * scale)))
    growth = jnp.maximum(1.0, (precision * then).sum() / (4 * enters.sum() + 1e-300))
    kept = jnp.where(length > 1, 1.0, jnp.where(old.near < _SLOW_AFTER, _KEPT, _KEPT_WHEN_SLOW))
    size = jnp.abs(step / error_scale(old.theta[free], inverse, meat, jnp)).max()
    change = jnp.maximum(jnp.abs(then - now).max(), size)
    placing = np.eye(program.size)[:, positions]
    return Search(
        old.theta + placing @ step / jnp.maximum(length, 1.0),
        placing @ (kept * present + (1 - kept) * wanted / growth) @ placing.T,
        old.near + (change < 0.7),
        jnp.where(change < old.least, 0, old.idle + (change < 0.7)),
        change,
        jnp.minimum(change, old.least),
        # Where many subjects are tied, the width of some parameter or combination shrinks to nothing.
        (enters & (present.diagonal() < floor[free])).any() | (precision.diagonal().max() > 1e9),
    )


def _searched(
    program: Program,
    free: np.ndarray,
    most: int,
    start: Search,
    arrays: Arrays,
    weights: Array,
    squares: Array,
) -> Search[jax.Array]:
    def goes_on(state: tuple[jax.Array, Search[jax.Array]]) -> jax.Array:
        rounds, search = state
        is_lost = (search.idle > 4 * _SLOW_AFTER) | search.has_collapsed | _has_spread_out(search, start)
        return (rounds < most) & (search.change > _TOLERANCE) & ~is_lost

    floor = 1e-26 * (start.covariance.diagonal() + start.theta**2)
    return jax.lax.while_loop(
        goes_on,
        lambda state: (state[0] + 1, _advance(program, free, floor, state[1], arrays, weights, squares)),
        (jnp.array(0), jax.tree.map(jnp.asarray, start)),
    )[1]


def _has_spread_out(search: Search, start: Search) -> np.bool_ | Array:
    """Whether the widths keep growing, as they do if only a subject or two determine a parameter."""
    return (search.covariance.diagonal() > 1e4 * start.covariance.diagonal()).any()


def settled_in_batch(
    program: Program, free: np.ndarray, theta: Array, arrays: Arrays, weights: jax.Array, squares: jax.Array
) -> tuple[jax.Array, jax.Array, Arrays]:
    """From a nearby problem's solution, under `vmap`: θ, whether it converged, and the new arrays."""
    smoothing = program.smoothing_in(arrays)
    start = _begun(theta, 2 * smoothing.covariance)
    end = _searched(program, free, _MOST_BATCHED_ROUNDS, start, arrays, weights, squares)
    settled = program.smoothed(arrays, smoothing._replace(covariance=end.covariance))
    return end.theta, (end.change <= _TOLERANCE) & ~end.has_collapsed, settled


def widest(system: System, theta: np.ndarray, free: np.ndarray) -> Smoothing:
    """A smoothing under which every step is nearly a straight line."""
    information, covariance = system.step_information(theta), np.zeros((len(theta),) * 2)
    enters = free[information.diagonal()[free] > 0]
    square, scale = np.ix_(enters, enters), np.outer(*[information.diagonal()[enters] ** -0.5] * 2)
    covariance[square] = np.linalg.inv(information[square] * scale + 1e-10 * np.eye(len(enters))) * scale
    return Smoothing(covariance, SMOOTH, np.ones(()))


def solve_smoothed(
    system: System, plan: Plan, solve: Callable[..., Solution], *, often: bool = False
) -> tuple[Solution, Smoothing]:
    """`solve(system, plan, warm=)` is the careful solver, which keeps a system's smoothing as it is.

    If this is done `often`, the search is compiled at once.
    """
    theta = plan.initial
    for block, positions in (start for stage in plan.stages for start in stage.starts):
        chosen = system.start(block, theta)
        theta[list(positions)] = chosen[list(positions)]
    # Until the earlier parts of a stack are solved, the size of a later step's argument is only a guess.
    for _ in range(3):
        smoothing = widest(system, theta, plan.free)
        solution = solve(system.smoothed(smoothing), plan)
        if (
            solution.outcome.status in (Status.CONVERGED, Status.ILL_CONDITIONED)
            or (solution.theta == theta).all()
        ):
            break
        theta = solution.theta
    if not solution.succeeded(program := system.program) or not len(plan.free):
        return solution, smoothing
    function = partial(_searched, program, plan.free, _MOST_ROUNDS)
    search = program.compiled(("search", tuple(plan.free), often), function, calls=None if often else 1)
    start, tie = _begun(solution.theta, smoothing.covariance), None
    for widening in 4.0 ** np.arange(_WIDENINGS):
        widened = smoothing._replace(widening=np.array(widening))
        found = search(start, *system.smoothed(widened).arguments)
        if _has_spread_out(found, start):
            break
        if found.has_collapsed:
            tie = tie or found
        elif found.change <= _TOLERANCE:
            widened = widened._replace(covariance=found.covariance)
            solution = solve(system.smoothed(widened), plan, warm=found.theta)
            caution = JITTERED if tie else UNSETTLED if widening > 1 else ""
            if tie and solution.succeeded(program) and not _is_on_a_grid(system, start, tie, found):
                solution, caution = solution._replace(theta=_exact(tie)), AT_MASS_POINT
            return solution._replace(caution=caution.format(factor=f"{np.sqrt(widening):.0f}")), widened
    return solution._replace(outcome=solution.outcome._replace(status=Status.NO_DENSITY)), smoothing


def _is_on_a_grid(system: System, start: Search, tie: Search, wide: Search) -> bool:
    """Whether a gap and then other subjects lie on each side of the tied ones, as with rounded values.

    Only then does a wide step act as jitter. At a mass point it would move the estimate, even out of the
    data.
    """
    enters = start.covariance.diagonal() > 0
    widest, narrow, settled = (each.covariance[np.ix_(enters, enters)] for each in (start, tie, wide))
    faint = 1e-7 * (settled.diagonal() / widest.diagonal()).min() * widest
    # Only the part of the difference along which the widths collapsed.
    move = np.zeros(len(enters))
    move[enters] = faint @ np.linalg.solve(narrow + faint, (wide.theta - tie.theta)[enters])
    lengths = [
        size / np.sqrt(move[enters] @ np.linalg.solve(metric, move[enters]) + 1e-300)
        for size, metric in ((0.01, settled), (0.3, settled), (10, widest))
    ]
    sharp = system.smoothed(Smoothing(wide.covariance, SHARP, np.ones(())))
    sums = [
        sharp.residual(tie.theta + each * move)[enters] for each in np.sort(np.outer([-1, 1], lengths), None)
    ]
    crossed = np.linalg.norm(np.diff(sums, axis=0) * np.sqrt(widest.diagonal()), axis=1)
    return bool(crossed[[1, 3]].max() < 0.002 * crossed[2] and crossed[[0, 4]].min() > 0.02 * crossed[2])


def _exact(tie: Search) -> np.ndarray:
    """θ without the last digits, which are left over from a width that has all but vanished."""
    widths = np.sqrt(tie.covariance.diagonal())
    digits = np.where(
        widths < 1e-10 * np.abs(tie.theta).max(initial=1.0), -np.log10(widths + 1e-300) - 2, 300
    )
    return np.array(
        [round(float(value), int(each)) + 0.0 for value, each in zip(tie.theta, digits, strict=True)]
    )
