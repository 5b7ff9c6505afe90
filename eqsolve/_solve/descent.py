"""Optax optimisers: L-BFGS as the fallback for hard likelihoods, or one that the user chose."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.plan import Stage
from eqsolve._errors import DataError

if TYPE_CHECKING:
    from eqsolve._solve.system import System


def descend(system: System, stage: Stage, theta: np.ndarray, optimizer: Any, steps: int) -> np.ndarray:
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
        theta: jax.Array, units: jax.Array, spread: jax.Array, arrays: Any, weights: jax.Array
    ) -> jax.Array:
        def loss(scaled: jax.Array) -> jax.Array:
            moved = theta.at[free].set(scaled * units)
            if stage.maximises and stage.block is not None:
                return -program.objective(stage.block, moved, arrays, weights) / weights.sum()
            return jnp.sum((program.residual(moved, arrays, weights)[0][free] / spread) ** 2)

        def update(carry: Any) -> Any:
            count, x, state, best, lowest, _ = carry
            value, slope = jax.value_and_grad(loss)(x)
            change, state = solver.update(slope, state, x, value=value, grad=slope, value_fn=loss)
            better = value < lowest
            going = jnp.isfinite(value) & (jnp.abs(slope).max() > 1e-9)
            return (
                count + 1,
                x + change,
                state,
                jnp.where(better, x, best),
                jnp.where(better, value, lowest),
                going,
            )

        x = theta[free] / units
        start = (0, x, solver.init(x), x, jnp.inf, True)
        return jax.lax.while_loop(lambda carry: (carry[0] < steps) & carry[5], update, start)[3] * units

    compiled = program.compiled(("descend", stage, steps, optimizer), run)
    return np.asarray(compiled(theta, units, spread, system.table.on_device, system.weights))
