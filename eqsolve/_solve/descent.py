"""Optax optimisers: L-BFGS as the fallback for hard likelihoods, or one that the user chose."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.plan import Stage
from eqsolve._errors import DataError
from eqsolve._solve.options import Optimizer
from eqsolve._solve.system import System
from eqsolve._types import Arrays


class _State(NamedTuple):
    steps: int | jax.Array
    x: jax.Array
    of_optimizer: Any
    best: jax.Array
    lowest: float | jax.Array
    going: bool | jax.Array


def descend(
    system: System, stage: Stage, theta: np.ndarray, optimizer: Optimizer | None, steps: int
) -> np.ndarray:
    """The best values of the stage's parameters that `steps` updates reach. None for `optimizer` is L-BFGS.

    The loss is minus the mean log-likelihood, or for equations the squared standardised residual.
    """
    import optax

    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise DataError(
            f"optimizer= must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}."
        )
    program, free = system.program, np.array(stage.free)
    spread = np.sqrt(system.sums(stage, theta).meat.diagonal() * system.effective_rows)
    spread = np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)
    # L-BFGS gets unit-free coordinates. A user's learning rate refers to the user's own.
    units = system.weights.sum() / spread if optimizer is None else np.ones(len(free))
    solver = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def run(
        theta: jax.Array, units: jax.Array, spread: jax.Array, arrays: Arrays, weights: jax.Array
    ) -> jax.Array:
        def loss(scaled: jax.Array) -> jax.Array:
            moved = theta.at[free].set(scaled * units)
            if stage.maximises and stage.block is not None:
                return -program.objective(stage.block, moved, arrays, weights) / weights.sum()
            return jnp.sum((program.residual(moved, arrays, weights).value[free] / spread) ** 2)

        def update(old: _State) -> _State:
            value, slope = jax.value_and_grad(loss)(old.x)
            change, kept = solver.update(
                slope, old.of_optimizer, old.x, value=value, grad=slope, value_fn=loss
            )
            best, lowest = jnp.where(value < old.lowest, old.x, old.best), jnp.fmin(value, old.lowest)
            going = jnp.isfinite(value) & (jnp.abs(slope).max() > 1e-9)
            return _State(old.steps + 1, old.x + change, kept, best, lowest, going)

        x = theta[free] / units
        start = _State(0, x, solver.init(x), x, jnp.inf, True)
        return (
            jax.lax.while_loop(lambda state: (state.steps < steps) & state.going, update, start).best * units
        )

    compiled = program.compiled(("descend", stage, steps, optimizer), run, calls=None)
    return np.asarray(compiled(theta, units, spread, *system.arguments[:2]))
