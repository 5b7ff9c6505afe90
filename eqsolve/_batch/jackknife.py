"""The jackknife covariance: a refit without each subject or cluster, under `vmap`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from eqsolve._batch.refitter import Refitter
from eqsolve._batch.runner import Running, run_jobs
from eqsolve._batch.store import Chunk
from eqsolve._equations.parameters import View
from eqsolve._errors import ConvergenceError
from eqsolve._inference.covariance import cluster_terms, without_negative_variances
from eqsolve._inference.estimate import Estimate


@dataclass
class _LeaveOneOut:
    refitter: Refitter
    occupied: np.ndarray

    def chunk_size(self) -> int:
        return self.refitter.chunk_size()

    def design(self) -> dict[str, Any]:
        return {"kind": "jackknife"}

    def run(self, replicates: np.ndarray) -> Chunk:
        drawn = np.tile(self.refitter.units.sizes, (len(replicates), 1))
        drawn[np.arange(len(replicates)), self.occupied[replicates]] -= 1
        return self.refitter.refit(drawn)


def leave_one_out(estimate: Estimate) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """For each clustering: θ without each distinct unit, the number of such units, and the term's sign."""
    terms = []
    for clusters, sign in cluster_terms(estimate.problem.sampling):
        refitter = Refitter(estimate, None, clusters)
        occupied = np.flatnonzero(refitter.units.sizes)
        store = run_jobs([_LeaveOneOut(refitter, occupied)], len(occupied), Running(), "jackknife")
        if causes := store.count(store.arrays[0]["cause"]):
            raise ConvergenceError(
                f"The jackknife is not defined: {sum(causes.values())} of its refits failed "
                f'({"; ".join(causes)}). Merge rare categories, or use cov_type="HC1".'
            )
        terms.append((store.arrays[0]["theta"], refitter.units.sizes[occupied], sign))
    return terms


def jackknife_covariance(estimate: Estimate, view: View | None) -> np.ndarray:
    """(G − 1)/G times the sum of squares about the mean refit, of θ or of a view of it."""
    total: Any = 0.0
    for theta, sizes, sign in estimate.leave_one_out:
        values = theta if view is None else estimate.evaluate_many(view, theta)
        centred = values - sizes @ values / sizes.sum()
        total += sign * (1 - 1 / sizes.sum()) * (centred.T * sizes) @ centred
    return without_negative_variances(total) if len(estimate.leave_one_out) > 1 else total
