"""A variance's refits: without each subject or cluster, or a survey's replicates, under `vmap`."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from eqsolve._errors import ConvergenceError
from eqsolve._replicates.job import Checksum, are_wanted
from eqsolve._replicates.runner import Running, run_jobs
from eqsolve._replicates.store import Chunk
from eqsolve._resampling.refitter import Refitter
from eqsolve._solve import linear
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.system import System


@dataclass
class _Refits:
    refitter: Refitter
    drawn: Callable[[np.ndarray], np.ndarray]
    jacobian: np.ndarray

    def chunk_size(self, replicates: int) -> int:
        return self.refitter.chunk_size(replicates)

    def checksum(self) -> Checksum:
        return self.refitter.checksum()

    def run(self, replicates: np.ndarray) -> Chunk:
        theta, free = np.asarray(self.refitter.anchor.theta), self.refitter.plan.free
        lost, square = np.zeros((len(replicates), len(theta))), np.ix_(free, free)
        rows, columns = linear.balance(self.jacobian[square])

        def to_hold(item: int, system: System) -> dict[int, float]:
            """Holding what only the absent unit determined does not change the other estimates."""
            from scipy.linalg import qr

            jacobian = system.linearise(theta).jacobian[square] / np.outer(rows, columns)
            if not np.isfinite(jacobian).all() or not (null := linear.null_spaces(jacobian, 1e-11)[1]).size:
                return {}
            lost[item, free] = linear.any_combination(null) / columns
            return {int(at): theta[at] for at in free[qr(null.T, pivoting=True)[2][: null.shape[1]]]}

        drawn = self.drawn(replicates)
        chunk = self.refitter.refit(drawn, are_wanted(replicates), to_hold)
        for item in np.flatnonzero(lost.any(axis=1)):
            if limit := self.refitter.in_the_limit(drawn[item]):
                is_same = (drawn == drawn[item]).all(axis=1)
                chunk["theta"][is_same], lost[is_same] = limit
        return chunk | {"lost": lost}


class LeftOut(NamedTuple):
    """For one clustering: θ without each distinct unit, and the number of such units.

    `scales` multiply the squared deviations. `lost` has the directions that were left undetermined.
    """

    theta: np.ndarray
    sizes: np.ndarray
    scales: np.ndarray
    lost: np.ndarray


# Every view of an estimate shares its refits.
_known: weakref.WeakKeyDictionary[Estimate, list[LeftOut]] = weakref.WeakKeyDictionary()


def leave_one_out(estimate: Estimate) -> list[LeftOut]:
    if estimate in _known:
        return _known[estimate]
    sampling = estimate.problem.sampling
    if sampling.design:
        from eqsolve._resampling.survey_schemes import replication_of

        return _known.setdefault(estimate, [_refitted(estimate, *replication_of(estimate, sampling.design))])
    terms = []
    for codes, _, sign in sampling.clusterings():
        refitter = Refitter(
            estimate, None, None if codes is None else np.unique(codes, return_inverse=True)[1]
        )
        occupied = np.flatnonzero(refitter.units.sizes)
        drawn = partial(_without_one, refitter.units.sizes, occupied, estimate.grows_with_sample)
        sizes = refitter.units.sizes[occupied]
        terms.append(_refitted(estimate, refitter, drawn, sizes, sign * (1 - 1 / sizes.sum()) * sizes))
    return _known.setdefault(estimate, terms)


def _without_one(
    sizes: np.ndarray, occupied: np.ndarray, keeps_size: bool, replicates: np.ndarray
) -> np.ndarray:
    drawn = np.tile(sizes, (len(replicates), 1))
    drawn[np.arange(len(replicates)), occupied[replicates]] -= 1
    return drawn * (sizes.sum() / drawn.sum(axis=1, keepdims=True)) if keeps_size else drawn


def _refitted(
    estimate: Estimate,
    refitter: Refitter,
    drawn: Callable[[np.ndarray], np.ndarray],
    sizes: np.ndarray,
    scales: np.ndarray,
) -> LeftOut:
    if not len(sizes):  # a census has nothing to leave out
        return LeftOut(nothing := np.zeros((0, len(estimate.theta))), sizes, scales, nothing)
    design = estimate.problem.sampling.design
    name = "replicate variance" if design and design.survey.replicate_weights else "jackknife"
    store = run_jobs([_Refits(refitter, drawn, estimate.jacobian)], len(sizes), Running(), name)
    if causes := store.count(store.arrays[0]["cause"]):
        raise ConvergenceError(
            f"The {name} is not defined: {sum(causes.values())} of its refits failed "
            f'({"; ".join(causes)}). Merge rare categories, or use cov_type="{"HC0" if design else "HC1"}".'
        )
    theta, lost = store.arrays[0]["theta"], store.arrays[0]["lost"]
    return LeftOut(theta, sizes, scales, lost[lost.any(axis=1)])
