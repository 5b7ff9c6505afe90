"""Many reweighted copies of one solved problem, by Broyden's method from its solution.

A step costs one residual and no Jacobian. Coordinates are whitened, θ = θ̂ + basis·z, and residuals are
premultiplied by the full-sample inverse Jacobian, so each copy starts with a Jacobian near −I.
"""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.program import Program
from eqsolve._equations.sums import Residual
from eqsolve._jax.elimination import invert
from eqsolve._jax.hoisting import hoisted
from eqsolve._solve.newton import error_scale
from eqsolve._types import Array, Arrays, ArrayT

# In standard errors. The last step is taken too, so the error left is smaller still.
_TOLERANCE = 1e-7
_MAX_STEPS = 30


class Anchor(NamedTuple):
    """The full-sample solution.

    `precondition` maps U to a step in z, and `leading` row weights to the first.
    """

    theta: Array
    basis: Array
    precondition: Array
    leading: Array

    @classmethod
    def at(
        cls, theta: np.ndarray, free: np.ndarray, bread: np.ndarray, meat: np.ndarray, scores: np.ndarray
    ) -> Anchor:
        scale = error_scale(theta, bread, meat)[free]
        values, vectors = np.linalg.eigh(
            (bread @ meat @ bread.T)[np.ix_(free, free)] / np.outer(scale, scale)
        )
        # A direction without variance is an identity among the parameters, and keeps the common scale.
        lengths = np.sqrt(np.where(values > 1e-14, values, 1.0))
        basis = np.zeros((len(theta), len(free)))
        basis[free] = scale[:, None] * vectors * lengths
        precondition = (vectors / lengths).T @ (bread[free] / scale[:, None])
        return cls(theta, basis, precondition, scores @ precondition.T)


class Refits(NamedTuple, Generic[ArrayT]):
    """For each replicate: θ, whether it converged cleanly, and the conditions violated."""

    theta: ArrayT
    clean: ArrayT
    violations: ArrayT


class _State(NamedTuple):
    """Each lane's point, the step that led there, the residual before that step, and its −J⁻¹."""

    steps: int | jax.Array
    z: jax.Array
    step: jax.Array
    before: jax.Array
    inverse: jax.Array
    going: jax.Array


def broyden(program: Program, anchor: Anchor, arrays: Arrays, weights: jax.Array) -> Refits[jax.Array]:
    """One refit for each row of `weights`."""
    lanes, size = len(weights), anchor.basis.shape[1]
    first = weights @ anchor.leading

    def evaluate(z: jax.Array) -> Residual[jax.Array]:
        theta = anchor.theta + z @ anchor.basis.T
        residual, violations = jax.vmap(lambda t, w: program.residual(t, arrays, w, lanes))(theta, weights)
        return Residual(residual @ anchor.precondition.T, violations)

    residual_at = hoisted(lambda z: evaluate(z).value, first)

    def advance(state: _State) -> _State:
        count, z, step, before, inverse, going = state
        residual = residual_at(z)
        mapped = (inverse * (residual - before)[:, None, :]).sum(axis=2)
        along = (inverse * step[:, :, None]).sum(axis=1)
        curvature = -(step * mapped).sum(axis=1)
        # With averages, the first residual was only a linear approximation, and gives no valid secant.
        usable = going & (curvature != 0) & ((count > 0) | (not program.uses_sample))
        update = (step + mapped)[:, :, None] * along[:, None, :] / curvature[:, None, None]
        inverse = jnp.where(usable[:, None, None], inverse + update, inverse)
        step = jnp.where(going[:, None], (inverse * residual[:, None, :]).sum(axis=2), 0.0)
        length = jnp.abs(step).max(axis=1)
        lost = ~(length < 1e3)
        z = jnp.where(lost[:, None], jnp.nan, z + step)
        return _State(count + 1, z, step, residual, inverse, going & ~lost & (length > _TOLERANCE))

    identities = jnp.broadcast_to(jnp.eye(size), (lanes, size, size))
    start = _State(0, first, first, first, identities, jnp.ones(lanes, bool))
    end = jax.lax.while_loop(lambda state: (state.steps < _MAX_STEPS) & state.going.any(), advance, start)
    clean = ~end.going & jnp.isfinite(end.z).all(axis=1) & (jnp.abs(end.inverse).max(axis=(1, 2)) < 1e3)
    return Refits(end.z @ anchor.basis.T + anchor.theta, clean, evaluate(end.z).violations > 0)


def whitened_inverse(anchor: Anchor, jacobian: jax.Array) -> jax.Array:
    """−J⁻¹ in the anchor's coordinates, where it is near the identity."""
    return -invert(anchor.precondition @ jacobian @ anchor.basis)


def is_regular_root(
    program: Program, anchor: Anchor, arrays: Arrays, theta: jax.Array, weights: jax.Array
) -> jax.Array:
    """Broyden's method also settles on one of many roots, or far out under separation.

    A Jacobian shows those.
    """
    residual, jacobian = program.residual_and_jacobian(theta, arrays, weights)
    inverse = whitened_inverse(anchor, jacobian)
    return (jnp.abs(inverse).max() < 1e4) & (jnp.abs(inverse @ anchor.precondition @ residual).max() < 1e-5)


def rests_on_few(influence: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether leaving out under 25 units could remove most of the information in some direction.

    If not, a resample loses a parameter or becomes separated with probability around e⁻²⁵, and needs no
    check. `influence` is that of one copy of each unit.
    """
    values, vectors = np.linalg.eigh((influence.T * sizes) @ influence)
    if values[0] <= 1e-6 * values[-1]:
        return True
    shares = influence @ (vectors / np.sqrt(values))
    leverage = (shares**2).sum(axis=1)
    # By Cauchy–Schwarz, m units hold at most sqrt(m × concentration) of any direction's variance.
    concentration = np.linalg.eigvalsh((shares.T * (sizes * leverage)) @ shares)[-1]
    return bool(np.sqrt(25 * concentration) > 0.7)
