"""The variance of an estimate that uses `sample.total`.

Most estimates stay the same when every weight is doubled, so their scores add up to 0. A total doubles. Its
scores then have a mean, which is no part of the variance of a sample whose size is fixed.
"""

from __future__ import annotations

import numpy as np

from eqsolve._data.sampling import Sampling
from eqsolve._equations.plan import Kind
from eqsolve._errors import LocalTotalError
from eqsolve._solve.problem import Problem
from eqsolve._solve.system import System
from eqsolve._types import Array

_PROBED_UNITS = 5
# A unit that has this share of its own total is one of fewer than five in it.
_OWN_SHARE = 0.2


def grows_with_sample(excess: Array, spread: Array) -> np.bool_ | Array:
    """`excess` is the sum of the scores less U, which is 0 if only the ratios of the weights matter.

    `spread` is the sum of their squares.
    """
    return (excess**2 > 1e-12 * spread).any()


def centred(scores: np.ndarray, excess: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Scores whose sums in each subject, or each cluster, have lost an equal part of `excess`."""
    if len(sampling.clusters) > 1:
        raise LocalTotalError(
            "An estimate that grows with the sample, as one from sample.total does, has no variance with two "
            "ways of clustering. Cluster one way, or estimate a mean and multiply it by a known size."
        )
    if not sampling.clusters:
        return scores - np.outer(1 / (sampling.counts.sum() * sampling.weights), excess)
    sizes = np.bincount(sampling.clusters[0], sampling.counts * sampling.weights)
    return scores - np.outer(1 / (len(sizes) * sizes[sampling.clusters[0]]), excess)


def refuse_local_totals(problem: Problem, theta: np.ndarray, clusters: np.ndarray | None) -> None:
    """Raise if a unit's weight moves mostly its own terms, as in a total within its household.

    More of such a sample means more households, not larger ones, and weights cannot express that.
    """
    sampling, rows = problem.sampling, np.arange(len(problem.data))
    system = problem.uncollapsed()
    probed = np.unique(
        np.random.default_rng(0).choice(rows, _PROBED_UNITS, p=sampling.counts / sampling.counts.sum())
    )
    for number in system.program.solved:
        if not system.program.traced[number].uses_total:
            continue
        before, is_local = _estimating_functions(system, number, theta), []
        for row in probed:
            own = (
                1.0 * (rows == row) / sampling.counts[row]
                if clusters is None
                else 1.0 * (clusters == clusters[row])
            )
            after = _estimating_functions(system.reweighted(1 + 1e-4 * own), number, theta)
            change = (
                np.abs(after - before)
                * (np.abs(after - before) > 1e-12 * np.abs(before))
                * system.weights[:, None]
            )
            least = max(_OWN_SHARE, 3 * own @ system.weights / system.weights.sum())
            if change.any():
                is_local.append((own @ change > min(least, 0.99) * change.sum(axis=0)).any())
        if 2 * sum(is_local) > len(is_local):
            raise LocalTotalError(
                "The function uses sample.total within groups of a few "
                f"{'subjects' if clusters is None else 'clusters'} or of one, which has no valid variance: a "
                "group that is drawn twice would count as one of twice the size. Store each group's total, "
                "or its size, as a column; use sample.mean times that size; and pass the groups as cluster=."
            )


def _estimating_functions(system: System, number: int, theta: np.ndarray) -> np.ndarray:
    rows = system.each_row(number, theta)
    return rows.slopes if system.program.blocks[number].kind is Kind.LIKELIHOOD else rows.terms
