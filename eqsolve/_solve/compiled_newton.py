"""Damped Newton iteration as one compiled loop, for `vmap` over simulated data sets.

It accepts only a clean convergence. Whatever it leaves is redone by the careful solver, which gives the
verdict.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.plan import Stage
from eqsolve._equations.program import Program
from eqsolve._equations.sums import Sums, restricted
from eqsolve._jax.arrays import as_index
from eqsolve._jax.elimination import eliminate, invert
from eqsolve._solve.newton import error_scale
from eqsolve._types import Arrays, ArrayT

_CONDITION_LIMIT = 1e10


class Effort(NamedTuple):
    """A loop under `vmap` runs until its slowest replicate ends, so by default hard cases are cut short.

    If the start `is_warm`, the estimator's own choice of starting values is passed over.
    """

    evaluations: int = 40
    is_warm: bool | jax.Array = False


QUICK = Effort()


class _State(NamedTuple):
    """`sums` were taken at `x`. `metric` turns a residual into a Newton step in standard errors."""

    evaluations: jax.Array
    x: jax.Array
    sums: Sums[jax.Array]
    step: jax.Array
    length: jax.Array
    metric: jax.Array
    size: jax.Array
    converged: jax.Array
    going: jax.Array


class Solved(NamedTuple, Generic[ArrayT]):
    """θ, whether every decisive stage converged, the conditions violated, and the last stage's sums."""

    theta: ArrayT
    clean: ArrayT
    violations: ArrayT
    sums: Sums[ArrayT] | None


class _Direction(NamedTuple):
    """The inverse Jacobian, a step, and whether the step is Newton's."""

    inverse: jax.Array
    step: jax.Array
    is_newtons: jax.Array


def solve_stages(
    program: Program,
    stages: Sequence[Stage],
    theta: jax.Array,
    arrays: Arrays,
    weights: jax.Array,
    squares: jax.Array,
    tolerance: float,
    effort: Effort,
) -> Solved[jax.Array]:
    converged, violations = jnp.array(True), jnp.zeros(len(program.conditions), bool)
    is_batched = sum(jnp.ravel(each)[0] for each in (theta, weights, *arrays)) > 0
    for stage in stages:
        free = as_index(stage.free)
        for block, positions in stage.starts:
            chosen = as_index(positions)
            found = program.start(block, theta, arrays, weights)
            theta = theta.at[chosen].set(jnp.where(effort.is_warm, theta, found)[chosen])

        def evaluate(
            x: jax.Array, stage: Stage = stage, free: slice | np.ndarray = free, theta: jax.Array = theta
        ) -> Sums[jax.Array]:
            moved = x if len(x) == len(theta) else theta.at[free].set(x)
            return restricted(program.sums(stage.block, moved, arrays, weights, squares), stage.local)

        if stage.free:
            end = _newton(
                evaluate,
                theta[free],
                len(program.conditions),
                stage.maximises,
                tolerance,
                effort.evaluations,
                is_batched,
            )
            clean, sums = end.converged, end.sums
            theta = theta.at[free].set(jnp.where(clean, end.x + end.step, theta[free]))
        else:
            clean, sums = jnp.array(True), evaluate(theta[free])
        if stage.decisive:
            # A condition on later stages means nothing once an earlier one has failed.
            violations |= (sums.violations > 0) & (program.data_only | (converged & clean))
            converged &= clean
    return Solved(theta, converged, violations, sums)


def _newton(
    evaluate: Callable[[jax.Array], Sums[jax.Array]],
    x: jax.Array,
    conditions: int,
    maximise: bool,
    tolerance: float,
    most_evaluations: int,
    batched_flag: jax.Array | bool,
) -> _State:
    """`batched_flag` is any flag that has its own value in each replicate of a batch."""

    def advance(old: _State) -> _State:
        move = old.length * old.step
        sums, first = evaluate(old.x + move), old.evaluations == 0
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
            old.evaluations + 1,
            old.x + move,
            sums,
            step,
            jnp.ones(()),
            inverse / scale[:, None],
            size,
            clean,
            going,
        )
        shortened = old._replace(evaluations=old.evaluations + 1, length=old.length * 0.4)
        refused = accepted._replace(converged=jnp.array(False), going=jnp.array(False))
        good = finite & (first | improves | (old.size < 1e-3))
        return jax.tree.map(
            lambda a, b, c: jnp.where(good, a, jnp.where(first, c, b)), accepted, shortened, refused
        )

    vector, matrix = jnp.zeros(len(x)), jnp.zeros((len(x),) * 2)
    empty = Sums(jnp.zeros(()), vector, matrix, matrix, vector, jnp.zeros(conditions))
    zero, no = jnp.zeros(()), jnp.array(False)
    start = _State(zero.astype(int), x, empty, vector, zero + 1, matrix, zero + jnp.inf, no, ~no)
    # Otherwise vmap traces the body again and again, to learn which parts of the state are batched.
    start = jax.tree.map(lambda leaf: jax.lax.select(batched_flag, leaf, leaf), start)
    return jax.lax.while_loop(
        lambda state: state.going & (state.evaluations < most_evaluations), advance, start
    )


def _direction(sums: Sums[jax.Array], maximise: bool) -> _Direction:
    if not maximise:
        inverse = invert(sums.jacobian)
        return _Direction(inverse, -inverse @ sums.residual, jnp.array(True))
    # Where the likelihood is not concave, the outer product of the scores stands in for the information.
    stand_in = sums.meat + 1e-8 * jnp.diag(sums.meat.diagonal())
    inverses, pivots = jax.vmap(lambda matrix: eliminate(matrix, pivoting=False))(
        jnp.stack([-sums.jacobian, stand_in])
    )
    concave = (pivots[0] > 0).all()
    return _Direction(-inverses[0], jnp.where(concave, inverses[0], inverses[1]) @ sums.residual, concave)
