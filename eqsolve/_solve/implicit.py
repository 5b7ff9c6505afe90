"""A root that JAX can differentiate, by the implicit function theorem and not through the solver's steps."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.plan import Plan
from eqsolve._jax.elimination import invert
from eqsolve._jax.lapack import without_batches
from eqsolve._solve.compiled_newton import Effort
from eqsolve._solve.solvers import solve_in_batch, unknowns_of
from eqsolve._solve.system import Arguments, TracedSystem
from eqsolve._types import Arrays


class _Attempt(NamedTuple):
    number: Any
    theta: Any
    succeeded: Any
    tuning_arrays: Arrays


def implicit_root(
    system: TracedSystem, plan: Plan, starts: np.ndarray, held: Mapping[int, Any], evaluations: int
) -> tuple[jax.Array, jax.Array, TracedSystem]:
    """θ, whether it is a root that violates no requirement, and the system that it is a root of.

    The rows of `starts` are tried in turn, and all but the first are roots of nearby problems. `held` gives
    other values to some of the plan's fixed positions.
    """
    program, (arrays, weights, squares) = system.program, system.arguments

    def with_held(theta: jax.Array) -> jax.Array:
        return theta.at[np.array(list(held), int)].set(jnp.array(list(held.values()), float))

    def solved(arguments: Arguments, starts: jax.Array) -> _Attempt:
        def attempt(last: _Attempt) -> _Attempt:
            effort = Effort(evaluations, last.number > 0)
            found, settled = solve_in_batch(
                TracedSystem(program, *arguments), plan, starts[last.number], effort
            )
            succeeded = found.clean & ~(found.violations & program.fatal).any()
            return _Attempt(
                last.number + 1, found.theta, succeeded, tuple(settled.arguments.arrays[program.columns :])
            )

        first = _Attempt(0, starts[0], False, tuple(arguments.arrays[program.columns :]))
        return jax.lax.while_loop(lambda last: ~last.succeeded & (last.number < len(starts)), attempt, first)

    inputs = system.arguments, jax.vmap(with_held)(jnp.asarray(starts))
    end = without_batches(solved)(*jax.lax.stop_gradient(inputs))
    settled = TracedSystem(program, (*arrays[: program.columns], *end.tuning_arrays), weights, squares)
    root, residual, placed = unknowns_of(settled, plan, with_held(end.theta))

    def solve_linear(linear: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
        return invert(jax.jacfwd(linear)(jnp.zeros(len(target)))) @ target

    if len(root):
        root = jax.lax.custom_root(without_batches(residual), root, lambda _, x: x, solve_linear)
    theta, settled = placed(root)
    return theta, end.succeeded, settled
