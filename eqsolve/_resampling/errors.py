"""Standard errors within resamples that are already solved, for the studentized interval."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._equations.parameters import View
from eqsolve._equations.program import Program
from eqsolve._replicates.job import Checksum
from eqsolve._replicates.store import Chunk
from eqsolve._resampling.chunks import Shared
from eqsolve._resampling.refitter import bucketed
from eqsolve._resampling.schemes import Resamples
from eqsolve._resampling.units import Weighting
from eqsolve._solve import linear
from eqsolve._solve.broyden import whitened_inverse
from eqsolve._types import Array


def spread_of(influence: Array, counts: Array) -> Array:
    """Standard errors from each unit's influence, which has mean 0 unless the estimate is a total."""
    return (counts @ (influence - counts @ influence / counts.sum()) ** 2) ** 0.5


class ReplicateErrors:
    """A job for the runner: the sandwich standard errors of `view`, at each replicate's row of `theta`."""

    def __init__(self, resamples: Resamples, theta: np.ndarray, view: View) -> None:
        self.resamples, self.refitter, self.theta, self.view = resamples, resamples.refitter, theta, view

    def chunk_size(self, replicates: int) -> int:
        return self.refitter.batch_size(with_jacobians=True)

    def checksum(self) -> Checksum:
        return self.resamples.checksum()

    def run(self, replicates: np.ndarray) -> Chunk:
        refitter, drawn, theta = self.refitter, self.resamples.draws(replicates), self.theta[replicates]
        program, free = refitter.program, refitter.plan.free
        key = ("errors", tuple(free), self.view.digest(program.size))
        compiled = program.compiled(
            key, partial(_all_errors, program, self.view, free), workload=program.in_batch
        )
        errors = np.array(compiled(bucketed(drawn), theta, refitter.shared.here()))
        for item in np.flatnonzero(np.isfinite(theta).all(axis=1) & ~np.isfinite(errors).all(axis=1)):
            _, jacobian, scores = refitter.system(np.asarray(drawn[item])).for_variance(theta[item])
            if (inverse := linear.inverse(jacobian[np.ix_(free, free)])) is not None:
                bread = np.eye(program.size)[:, free] @ inverse
                errors[item] = _errors(
                    self.view, refitter.weighting, drawn[item], theta[item], bread, scores[:, free]
                )
        return {"errors": errors}


def _errors(
    view: View, weighting: Weighting, drawn: Array, theta: Array, bread: Array, scores: Array
) -> Array:
    totals = weighting.unit_totals(jnp.asarray(scores), len(drawn))
    return spread_of(totals @ (jax.jacfwd(view.function)(theta) @ bread).T, drawn)


def _all_errors(
    program: Program, view: View, free: np.ndarray, drawn: jax.Array, theta: jax.Array, shared: Shared
) -> Array:
    anchor, arrays, weighting, _ = shared

    def one(drawn: jax.Array, theta: jax.Array) -> Array:
        _, jacobian, scores = program.for_variance(theta, arrays, weighting.row_weights(drawn, program.rows))
        bread = anchor.axes @ whitened_inverse(anchor, jacobian) @ anchor.precondition[:, free]
        return _errors(view, weighting, drawn, theta, bread, scores[:, free])

    return jax.vmap(one)(drawn, theta)
