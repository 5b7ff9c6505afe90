"""The jackknife's refits: one without each subject or cluster, under `vmap`."""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eqsolve._errors import ConvergenceError
from eqsolve._replicates.checkpoint import Description
from eqsolve._replicates.job import Witness, are_wanted
from eqsolve._replicates.runner import Running, run_jobs
from eqsolve._replicates.store import Chunk
from eqsolve._resampling.refitter import Refitter
from eqsolve._solve import linear
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.system import System


@dataclass
class _LeaveOneOut:
    refitter: Refitter
    occupied: np.ndarray
    jacobian: np.ndarray
    keeps_size: bool

    def chunk_size(self) -> int:
        return self.refitter.chunk_size()

    def design(self) -> Description:
        return {"kind": "jackknife"}

    def witness(self) -> Witness:
        return self.refitter.witness()

    def run(self, replicates: np.ndarray) -> Chunk:
        from scipy.linalg import qr

        drawn = np.tile(self.refitter.units.sizes, (len(replicates), 1))
        drawn[np.arange(len(replicates)), self.occupied[replicates]] -= 1
        if self.keeps_size:
            drawn *= self.refitter.units.sizes.sum() / drawn.sum(axis=1, keepdims=True)
        theta, free = np.asarray(self.refitter.anchor.theta), self.refitter.plan.free
        lost, square = np.zeros((len(replicates), len(theta))), np.ix_(free, free)
        rows, columns = linear.balance(self.jacobian[square])

        def to_hold(lane: int, system: System) -> dict[int, float]:
            """Holding what only the absent unit determined does not change the other estimates."""
            jacobian = system.linearise(theta).jacobian[square] / np.outer(rows, columns)
            if not np.isfinite(jacobian).all() or not (null := linear.null_spaces(jacobian, 1e-11)[1]).size:
                return {}
            lost[lane, free] = linear.any_combination(null) / columns
            return {int(at): theta[at] for at in free[qr(null.T, pivoting=True)[2][: null.shape[1]]]}

        return self.refitter.refit(drawn, are_wanted(replicates), to_hold) | {"lost": lost}


class LeftOut(NamedTuple):
    """For one clustering: θ without each distinct unit, the number of such units, and the term's sign.

    `lost` has the directions that were left undetermined.
    """

    theta: np.ndarray
    sizes: np.ndarray
    sign: int
    lost: np.ndarray


# Every view of an estimate shares its refits.
_known: weakref.WeakKeyDictionary[Estimate, list[LeftOut]] = weakref.WeakKeyDictionary()


def leave_one_out(estimate: Estimate) -> list[LeftOut]:
    if estimate in _known:
        return _known[estimate]
    terms = []
    for clusters, sign in estimate.problem.sampling.clusterings():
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
        terms.append(LeftOut(theta, refitter.units.sizes[occupied], sign, lost[lost.any(axis=1)]))
    return _known.setdefault(estimate, terms)
