"""The compiled solve of one chunk of resamples."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp

from eqsolve._data.sampling import subjects_in
from eqsolve._equations.plan import Plan
from eqsolve._equations.program import Program
from eqsolve._jax.arrays import in_groups
from eqsolve._resampling.units import Weighting
from eqsolve._solve.broyden import Anchor, Refits, broyden, is_regular_root
from eqsolve._solve.solvers import solve_in_batch
from eqsolve._solve.system import TracedSystem
from eqsolve._types import Array, Arrays, ArrayT


class Shared(NamedTuple):
    """What every replicate reads, and so stays on the device. Only steps need the rule for `counting`."""

    anchor: Anchor
    arrays: Arrays
    weighting: Weighting
    counting: Array | None


def squares_of(weights: ArrayT, counting: Array, xp: ModuleType) -> ArrayT:
    return weights**2 / xp.maximum(subjects_in(weights, counting, xp), 1.0)


def refit_chunk_with_steps(
    program: Program, plan: Plan, batch_size: int, drawn: jax.Array, wanted: jax.Array, shared: Shared
) -> Refits[jax.Array]:
    """Solve resamples of equations that use `eq.step`. Each finds its own smoothing."""
    anchor, arrays, weighting, counting = shared
    assert counting is not None

    def one(drawn: jax.Array) -> Refits[jax.Array]:
        weights = weighting.row_weights(drawn, program.rows)
        system = TracedSystem(program, arrays, weights, squares_of(weights, counting, jnp))
        theta, clean, violations, _ = solve_in_batch(system, plan, anchor.theta)[0]
        return Refits(theta, clean, jnp.array(False), violations)

    return in_groups(one, drawn, batch_size)


def refit_chunk(
    program: Program,
    exact: Program,
    batch_size: int,
    check_size: int,
    starts_in_float32: bool,
    drawn: jax.Array,
    wanted: jax.Array,
    shared: Shared,
) -> Refits[jax.Array]:
    """Unless `check_size` is 0, each root is checked with its Jacobian, that many at a time."""
    anchor, arrays, weighting, _ = shared

    def weights_of(members: jax.Array) -> jax.Array:
        if weighting.of_rows is None and weighting.membership is None:
            # Every step reads them again, and as small whole numbers they take far less memory.
            return drawn[members]
        return jax.vmap(lambda each: weighting.row_weights(each, program.rows))(drawn[members])

    def passing(check: Callable[[jax.Array, jax.Array], jax.Array], together: int) -> jax.Array:
        together = min(together, len(drawn))

        def check_group(group: jax.Array, passed: jax.Array) -> jax.Array:
            members = jnp.minimum(group * together + jnp.arange(together), len(drawn) - 1)
            return passed.at[members].set(jax.vmap(check)(theta[members], weights_of(members)))

        last = (wanted * jnp.arange(len(drawn))).max()
        return jax.lax.fori_loop(0, last // together + 1, check_group, jnp.zeros(len(drawn), bool))

    def is_exact(theta: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.abs(anchor.precondition @ exact.residual(theta, arrays, weights).value).max() < 1e-6

    theta, clean, faded, violations = broyden(
        program, anchor, arrays, weights_of, wanted, batch_size, starts_in_float32
    )
    if check_size:
        clean &= passing(partial(is_regular_root, program, anchor, arrays), check_size)
    if exact is not program:
        clean &= passing(is_exact, 1)
    return Refits(theta, clean, faded, violations & (clean[:, None] | program.data_only))
