"""Many reweighted copies of one solved problem, by Broyden's method from its solution.

A step costs one residual and no Jacobian. Coordinates are whitened, θ = θ̂ + axes·z, and residuals are
premultiplied by the full-sample inverse Jacobian, so each copy starts with a Jacobian near −I.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.program import Program
from eqsolve._equations.sums import Residual
from eqsolve._jax.arrays import by_row, packed, unpacked
from eqsolve._jax.elimination import invert
from eqsolve._jax.precision import in_float32
from eqsolve._solve.newton import error_scale
from eqsolve._types import Array, Arrays, ArrayT

# In standard errors. The last step is taken too, so the error left is smaller still.
_TOLERANCE = 1e-7
_MAX_STEPS = 60
# On a step, and on the inverse Jacobian relative to the full sample's.
_LIMIT = 1e3
# In standard errors. Single precision may err by this much, and is used only for far longer steps.
MOST_FLOAT32_ERROR = 3e-5

# The row weights of the replicates at some positions.
WeightsOf: TypeAlias = Callable[[jax.Array], jax.Array]


class Anchor(NamedTuple):
    """The full-sample solution.

    `precondition` turns a residual U into a step in z, and `influence` turns a resample's weights into its
    first step.
    """

    theta: Array
    axes: Array
    precondition: Array
    influence: Array

    @classmethod
    def at(
        cls, theta: np.ndarray, free: np.ndarray, bread: np.ndarray, meat: np.ndarray, scores: np.ndarray
    ) -> Anchor:
        scale = error_scale(theta, bread, meat)[free]
        # A parameter that is exactly 0 in every sample has no scale of its own.
        scale = np.where(scale > 1e-150, scale, 1.0)
        values, vectors = np.linalg.eigh(
            (bread @ meat @ bread.T)[np.ix_(free, free)] / np.outer(scale, scale)
        )
        # A direction without variance is an identity among the parameters, and keeps the common scale.
        lengths = np.sqrt(np.where(values > 1e-14, values, 1.0))
        axes = np.zeros((len(theta), len(free)))
        axes[free] = scale[:, None] * vectors * lengths
        precondition = (vectors / lengths).T @ (bread[free] / scale[:, None])
        return cls(theta, axes, precondition, scores @ precondition.T)


class Refits(NamedTuple, Generic[ArrayT]):
    """Each replicate's θ, whether it converged cleanly or its Jacobian faded, and its violations."""

    theta: ArrayT
    clean: ArrayT
    faded: ArrayT
    violations: ArrayT


class _Iterates(NamedTuple):
    """Each replicate's point, the step that led there, the residual before that step, and its −J⁻¹."""

    steps: jax.Array
    z: jax.Array
    step: jax.Array
    before: jax.Array
    inverse: jax.Array
    violations: jax.Array
    converged: jax.Array
    going: jax.Array


def broyden(
    program: Program,
    anchor: Anchor,
    arrays: Arrays,
    weights_of: WeightsOf,
    wanted: jax.Array,
    batch_size: int,
    starts_in_float32: bool,
) -> Refits[jax.Array]:
    """A refit for each replicate that is `wanted`.

    They are solved `batch_size` at a time, to stay in the cache. A batch does not wait for its slowest few,
    which join the next. With `starts_in_float32`, the first steps are in single precision.
    """
    count, size = len(wanted), anchor.axes.shape[1]
    zeros = np.zeros(size)
    unviolated = np.zeros(len(program.conditions), bool)
    first = np.int64(0), zeros, zeros, zeros, np.eye(size), unviolated, np.False_
    start = _Iterates._make([*(jax.lax.broadcast(each, (count,)) for each in first), wanted])

    def advance_group(rows: jax.Array) -> jax.Array:
        going = unpacked(rows, start).going
        members = jax.lax.top_k(going.astype(jnp.float32), batch_size)[1]
        most_unfinished = jnp.where(going.sum() > batch_size, batch_size // 4, 0)
        group = _advanced(
            program,
            anchor,
            arrays,
            weights_of(members),
            unpacked(rows[members], start),
            most_unfinished,
            starts_in_float32,
        )
        return rows.at[members].set(packed(group))

    if count > batch_size:
        rows = jax.lax.while_loop(
            lambda rows: unpacked(rows, start).going.any(), advance_group, packed(start)
        )
        end = unpacked(rows, start)
    else:
        end = _advanced(program, anchor, arrays, weights_of(jnp.arange(count)), start, 0, starts_in_float32)
    faded = jnp.abs(end.inverse).max(axis=(1, 2)) >= _LIMIT
    return Refits(end.z @ anchor.axes.T + anchor.theta, end.converged, faded, end.violations)


def _advanced(
    program: Program,
    anchor: Anchor,
    arrays: Arrays,
    weights: jax.Array,
    group: _Iterates,
    most_unfinished: int | jax.Array,
    starts_in_float32: bool,
) -> _Iterates:
    """Step a group of resamples until at most `most_unfinished` have not ended."""

    def residual_at(z: jax.Array) -> Residual[jax.Array]:
        theta = anchor.theta + z @ anchor.axes.T
        residual, violations = jax.vmap(lambda t, w: program.residual(t, arrays, w, len(z)))(theta, weights)
        return Residual(residual @ anchor.precondition.T, violations > 0)

    def advance(old: _Iterates, residual: jax.Array, violations: jax.Array) -> _Iterates:
        steps, z, step, before, inverse, _, _, going = old
        mapped = (inverse * (residual - before)[:, None, :]).sum(axis=2)
        along = (inverse * step[:, :, None]).sum(axis=1)
        curvature = -(step * mapped).sum(axis=1)
        # With averages, the first residual was only a linear approximation, and gives no valid secant.
        usable = going & (curvature != 0) & ((steps > 0) | (not program.uses_sample))
        update = (step + mapped)[:, :, None] * along[:, None, :] / curvature[:, None, None]
        inverse = jnp.where(usable[:, None, None], inverse + update, inverse)
        step = (inverse * residual[:, None, :]).sum(axis=2)
        length = jnp.abs(step).max(axis=1)
        lost = ~((length < _LIMIT) & (jnp.abs(inverse).max(axis=(1, 2)) < _LIMIT) & (steps < _MAX_STEPS))
        moves, is_short = going & ~lost, length <= _TOLERANCE
        z = jnp.where(moves[:, None], z + step, z)
        violations = jnp.where(going[:, None], violations, old.violations)
        converged = old.converged | (moves & is_short)
        return _Iterates(steps + 1, z, step, residual, inverse, violations, converged, moves & ~is_short)

    def advance_in_float64(old: _Iterates) -> _Iterates:
        return advance(old, *residual_at(old.z))

    def advance_in_float32_if_far(old: _Iterates) -> _Iterates:
        is_far = old.going & _is_long(old.step)
        is_float32 = 2 * is_far.sum() > old.going.sum()
        new = advance(old, *jax.lax.cond(is_float32, in_float32(residual_at, old.z), residual_at, old.z))
        # A float32 step cannot end the solve, and a short one gives no secant. Setting it to 0 makes the next
        # step a float64 one.
        is_taken = ~is_float32 | (is_far & new.going)
        new = new._replace(
            violations=jnp.where(is_float32, old.violations, new.violations),
            step=jnp.where((~is_float32 | _is_long(new.step))[:, None], new.step, 0.0),
        )
        waiting = old._replace(step=jnp.where(is_far[:, None], 0.0, old.step))
        return jax.tree.map(lambda a, b: jnp.where(by_row(is_taken, a), a, b), new, waiting)

    first, fresh = weights @ anchor.influence, group.steps[:, None] == 0
    z, step, before = (jnp.where(fresh, first, each) for each in (group.z, group.step, group.before))
    start = group._replace(z=z, step=step, before=before)
    body = advance_in_float32_if_far if starts_in_float32 else advance_in_float64
    return jax.lax.while_loop(lambda state: state.going.sum() > most_unfinished, body, start)


def _is_long(steps: jax.Array) -> jax.Array:
    return jnp.abs(steps).max(axis=1) > 30 * MOST_FLOAT32_ERROR


def float32_error(program: Program, anchor: Anchor, arrays: Arrays, weights: jax.Array) -> jax.Array:
    """The step from the full-sample root that single precision would take, in standard errors."""
    root = jnp.asarray(anchor.theta)
    residual_at = in_float32(lambda theta: program.residual(theta, arrays, weights).value, root)
    return jnp.abs(residual_at(root) @ anchor.precondition.T).max()


def whitened_inverse(anchor: Anchor, jacobian: jax.Array) -> jax.Array:
    """−J⁻¹ in the anchor's coordinates, where it is near the identity."""
    return -invert(anchor.precondition @ jacobian @ anchor.axes)


def is_regular_root(
    program: Program, anchor: Anchor, arrays: Arrays, theta: jax.Array, weights: jax.Array
) -> jax.Array:
    """Whether the Jacobian at `theta` is well conditioned, and Newton's step from there is nil.

    Broyden's method can also stop on one of many roots, or far out under separation.
    """

    def residual(z: jax.Array) -> tuple[Array, Array]:
        value = anchor.precondition @ program.residual(theta + anchor.axes @ z, arrays, weights, len(z)).value
        return value, value

    jacobian, value = jax.jacfwd(residual, has_aux=True)(jnp.zeros(anchor.axes.shape[1]))
    inverse = invert(jacobian)
    return (jnp.abs(inverse).max() < 1e4) & (jnp.abs(inverse @ value).max() < 1e-5)
