"""Damped Newton iteration as one compiled loop, for `vmap` over simulated data sets.

It accepts only a clean convergence. Whatever it leaves is redone by the careful solver, which gives the
verdict.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.plan import Stage
from eqsolve._equations.program import Program, Sums
from eqsolve._jax.elimination import eliminate, invert
from eqsolve._jax.hoisting import hoisted
from eqsolve._solve.newton import error_scale

# A loop under vmap runs until its slowest lane ends, so hard cases are cut short.
_MAX_EVALUATIONS = 40
_CONDITION_LIMIT = 1e10


class _State(NamedTuple):
    """`sums` were taken at `x`. `metric` turns a residual into a Newton step in standard errors."""

    count: Any
    x: Any
    sums: Sums
    step: Any
    length: Any
    metric: Any
    size: Any
    converged: Any
    going: Any


def solve_stages(
    program: Program,
    stages: Sequence[Stage],
    theta: jax.Array,
    arrays: Any,
    weights: jax.Array,
    squares: jax.Array,
    tolerance: float,
) -> tuple[jax.Array, jax.Array, jax.Array, Sums]:
    """θ, whether every decisive stage converged, the conditions violated, and the last stage's sums."""
    converged, violations = jnp.array(True), jnp.zeros(len(program.conditions), bool)
    for stage in stages:
        free = np.array(stage.free, dtype=int)
        for block, positions in stage.starts:
            chosen = np.array(positions, dtype=int)
            theta = theta.at[chosen].set(program.start(block, theta, arrays, weights)[chosen])

        def evaluate(
            x: jax.Array, stage: Stage = stage, free: np.ndarray = free, theta: jax.Array = theta
        ) -> Sums:
            moved = x if len(free) == len(theta) else theta.at[free].set(x)
            return program.sums(stage.block, moved, arrays, weights, squares).restricted(stage.local)

        if len(free):
            x, clean, sums = _newton(
                hoisted(evaluate, theta[free]),
                theta[free],
                len(program.conditions),
                stage.maximises,
                tolerance,
            )
            theta = theta.at[free].set(jnp.where(clean, x, theta[free]))
        else:
            clean, sums = True, evaluate(theta[free])
        if stage.decisive:
            # A condition on later stages means nothing once an earlier one has failed.
            violations |= (sums.violations > 0) & (program.data_only | (converged & clean))
            converged &= clean
    return theta, converged, violations, sums


def _newton(
    evaluate: Callable[[jax.Array], Sums], x: jax.Array, conditions: int, maximise: bool, tolerance: float
) -> Any:
    def advance(old: _State) -> _State:
        move = old.length * old.step
        sums, first = evaluate(old.x + move), old.count == 0
        finite = jnp.isfinite(sums.objective + sums.residual.sum() + sums.jacobian.sum() + sums.meat.sum())
        if maximise:
            improves = sums.objective - old.sums.objective >= 1e-4 * old.sums.residual @ move
        else:
            before, after = (jnp.linalg.norm(old.metric @ each.residual) for each in (old.sums, sums))
            improves = after < (1 - 1e-4 * old.length) * before
        inverse, step, regular = _direction(sums, maximise)
        scale = error_scale(old.x + move, inverse, sums.meat, jnp)
        size = jnp.where(regular & jnp.isfinite(scale).all(), jnp.abs(step / scale).max(), jnp.inf)
        growth = (jnp.abs(inverse) @ (jnp.abs(sums.jacobian) @ scale) / scale).max()
        # Under separation the Jacobian keeps fading, however small the residual gets.
        drift = jnp.abs((inverse @ (old.sums.jacobian @ move) - move) / scale).max()
        steady = first | (drift <= 0.3 * jnp.abs(move / scale).max())
        clean = (size <= tolerance) & steady & (growth < _CONDITION_LIMIT)
        going = (size > tolerance) & jnp.isfinite(step).all()
        accepted = _State(
            old.count + 1, old.x + move, sums, step, 1.0, inverse / scale[:, None], size, clean, going
        )
        shortened = old._replace(count=old.count + 1, length=old.length * 0.4)
        refused = accepted._replace(converged=False, going=False)
        good = finite & (first | improves | (old.size < 1e-3))
        return jax.tree.map(
            lambda a, b, c: jnp.where(good, a, jnp.where(first, c, b)), accepted, shortened, refused
        )

    vector, matrix = jnp.zeros(len(x)), jnp.zeros((len(x),) * 2)
    empty = Sums(jnp.zeros(()), vector, matrix, matrix, jnp.zeros(conditions))
    start = _State(0, x, empty, vector, 1.0, matrix, jnp.inf, False, True)
    end = jax.lax.while_loop(lambda state: state.going & (state.count < _MAX_EVALUATIONS), advance, start)
    return end.x + end.step, end.converged, end.sums


def _direction(sums: Sums, maximise: bool) -> tuple[jax.Array, jax.Array, Any]:
    """The inverse Jacobian, a step, and whether the step is Newton's."""
    if not maximise:
        inverse = invert(sums.jacobian)
        return inverse, -inverse @ sums.residual, True
    # Where the likelihood is not concave, the outer product of the scores stands in for the information.
    stand_in = sums.meat + 1e-8 * jnp.diag(sums.meat.diagonal())
    inverses, pivots = jax.vmap(lambda matrix: eliminate(matrix, pivoting=False))(
        jnp.stack([-sums.jacobian, stand_in])
    )
    concave = (pivots[0] > 0).all()
    return -inverses[0], jnp.where(concave, inverses[0], inverses[1]) @ sums.residual, concave
