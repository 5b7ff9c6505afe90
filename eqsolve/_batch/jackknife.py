"""The jackknife covariance: a refit without each subject or cluster, under `vmap`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eqsolve._batch.refitter import Refitter
from eqsolve._batch.runner import Running, Witness, run_jobs
from eqsolve._batch.store import Chunk
from eqsolve._equations.parameters import View
from eqsolve._errors import ConvergenceError
from eqsolve._inference.covariance import Covariance, cluster_terms
from eqsolve._inference.estimate import Estimate
from eqsolve._solve import linear
from eqsolve._solve.system import System


@dataclass
class _LeaveOneOut:
    refitter: Refitter
    occupied: np.ndarray
    jacobian: np.ndarray
    keeps_size: bool

    def chunk_size(self) -> int:
        return self.refitter.chunk_size()

    def design(self) -> dict[str, Any]:
        return {"kind": "jackknife"}

    def witness(self) -> Witness:
        return self.refitter.witness()

    def run(self, replicates: np.ndarray) -> Chunk:
        from scipy.linalg import qr

        drawn = np.tile(self.refitter.units.sizes, (len(replicates), 1))
        drawn[np.arange(len(replicates)), self.occupied[replicates]] -= 1
        if self.keeps_size:
            drawn *= self.refitter.units.sizes.sum() / drawn.sum(axis=1, keepdims=True)
        theta, free = self.refitter.anchor.theta, self.refitter.plan.free
        lost, square = np.zeros((len(replicates), len(theta))), np.ix_(free, free)
        rows, columns = linear.balance(self.jacobian[square])

        def to_hold(lane: int, system: System) -> dict[int, float]:
            """Holding what only the absent unit determined does not change the other estimates."""
            jacobian = system.run("linearise", theta)[1][square] / np.outer(rows, columns)
            if not np.isfinite(jacobian).all() or not (null := linear.null_spaces(jacobian, 1e-11)[1]).size:
                return {}
            lost[lane, free] = linear.any_combination(null) / columns
            return {int(at): theta[at] for at in free[qr(null.T, pivoting=True)[2][: null.shape[1]]]}

        return self.refitter.refit(drawn, to_hold) | {"lost": lost}


class Refits(NamedTuple):
    """For one clustering: θ without each distinct unit, the number of such units, and the term's sign.

    `lost` has the directions that were left undetermined.
    """

    theta: np.ndarray
    sizes: np.ndarray
    sign: int
    lost: np.ndarray


def leave_one_out(estimate: Estimate) -> list[Refits]:
    terms = []
    for clusters, sign in cluster_terms(estimate.problem.sampling):
        refitter = Refitter(estimate, None, clusters)
        occupied = np.flatnonzero(refitter.units.sizes)
        store = run_jobs(
            [_LeaveOneOut(refitter, occupied, estimate.jacobian, estimate.grows_with_sample)],
            len(occupied),
            Running(),
            "jackknife",
        )
        if causes := store.count(store.arrays[0]["cause"]):
            raise ConvergenceError(
                f"The jackknife is not defined: {sum(causes.values())} of its refits failed "
                f'({"; ".join(causes)}). Merge rare categories, or use cov_type="HC1".'
            )
        theta, lost = store.arrays[0]["theta"], store.arrays[0]["lost"]
        terms.append(Refits(theta, refitter.units.sizes[occupied], sign, lost[lost.any(axis=1)]))
    return terms


def jackknife_covariance(estimate: Estimate, view: View | None) -> Covariance:
    """(G − 1)/G times the sum of squares about the mean refit, of θ or of a view of it."""
    total: Any = 0.0
    for theta, sizes, sign, _ in estimate.leave_one_out:
        values = theta if view is None else estimate.evaluate_many(view, theta)
        centred = values - sizes @ values / sizes.sum()
        total += sign * (1 - 1 / sizes.sum()) * (centred.T * sizes) @ centred
    lost = np.vstack([refits.lost for refits in estimate.leave_one_out])
    if view is not None:
        affected = Covariance(total, lost).is_lost(estimate.evaluate(view)[1])
        lost = np.eye(len(total))[affected]
    result = Covariance(total, lost if len(lost) else None)
    return result.without_negative_variances() if len(estimate.leave_one_out) > 1 else result
