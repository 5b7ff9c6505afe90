"""Corrects each subject's or cluster's scores for its leverage, in plain fits and batches alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from eqsolve._data.sampling import Clustering, UnitSums
from eqsolve._jax.arrays import as_index, bounded_loop
from eqsolve._solve.newton import error_scale
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import Root

# Each unit's scores are multiplied by I − H to minus this power.
POWERS = {"HC2": 0.5, "HC3": 1.0}
WITH_LEVERAGE = (*POWERS, "fay-graubard")
_FAY_GRAUBARD_BOUND, _TOLERANCE = 0.75, 1e-12
# The leverage in averages takes a pass over the sample for each unit, so only the most influential get it.
_MOST_UNITS, _MOST_UNITS_WITH_PAIRS = 500, 32

# The arguments are those of `inflated`.
Inflate: TypeAlias = Callable[[Root, Any, Any, str], Any]


def score_scale(root: Root) -> Any:
    """The size of each free parameter's estimating function, which is above 0 even in an exact fit."""
    errors = error_scale(root.theta, root.bread, root.meat, root.xp)[as_index(root.plan.free)]
    return root.xp.sqrt(root.of_free(root.meat).diagonal()) + 1e-3 * abs(root.of_free(root.jacobian)) @ errors


def inflated(root: Root, vectors: Any, leverage: Any, cov_type: str, most_terms: int = 1000) -> Any:
    """Each unit's `vectors`, which are columns like its scores, corrected for its `leverage` H = Jᵢ J⁻¹.

    HC2 and HC3 are summed as power series in H. A unit whose series needs over `most_terms` gets NaN.
    """
    xp, (_, size, count) = root.xp, vectors.shape
    if cov_type not in POWERS:
        own = xp.minimum(xp.diagonal(leverage, 0, 1, 2), _FAY_GRAUBARD_BOUND)
        return vectors / xp.sqrt(1 - own)[..., None]
    spread = score_scale(root)[:, None]
    spread = spread if xp is np else jax.lax.stop_gradient(spread)  # it only says when to stop
    # A unit has no score in a direction where its leverage is 1, so another series probes every direction.
    probe = xp.broadcast_to(1e-6 * spread * xp.sqrt(2.0 + xp.arange(size))[:, None], (1, size, len(vectors)))
    # The units go last, where the processor can take several at once.
    first = xp.concatenate([vectors.T, probe])

    def add_term(given: tuple[Any, Any], state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        (matrices, _), (order, terms, total) = given, state
        if size <= 8:
            product = sum(matrices[:, at] * terms[:, None, at] for at in range(size))
        elif count == 1:
            product = (matrices * terms[:, None]).sum(axis=2)
        else:
            product = (matrices.transpose(2, 0, 1) @ terms.T).T
        terms = product * ((order + POWERS[cov_type]) / (order + 1))
        return order + 1, terms, total + terms[:-1]

    def goes_on(given: tuple[Any, Any], state: tuple[Any, Any, Any]) -> Any:
        return (state[0] < most_terms) & (xp.abs(state[1]) > given[1]).any()

    given = leverage.transpose(1, 2, 0), _TOLERANCE * spread
    _, last, total = bounded_loop(xp, goes_on, add_term, most_terms, given, (xp.zeros(()), first, first[:-1]))
    return xp.where((xp.abs(last) <= given[1]).all(axis=(0, 1)), total, xp.nan).T


def jacobian_shares(root: Root) -> Any:
    """Each subject's part of −∂U/∂θ, for the free parameters."""
    return -root.of_free(root.by_subject(root.system.each_jacobian(root.theta)))


def corrected_scores(
    root: Root, shares: Any, way: Clustering, options: FitOptions, inflate: Inflate
) -> UnitSums[Any]:
    """Each unit's scores, inflated for its leverage. `shares` are from `jacobian_shares`."""
    scores = root.sampling.unit_sums(root.scores[:, as_index(root.plan.free)], way)
    leverage, sums = root.sampling.unit_sums(shares, way).sums @ root.of_free(root.bread), scores.sums
    if options.small_sample and root.system.program.uses_averages:
        sums = sums + _hidden_by_averages(root, scores, leverage, way, inflate)
    return scores._replace(sums=inflate(root, sums[..., None], leverage, options.cov_type)[..., 0])


def _hidden_by_averages(
    root: Root, scores: UnitSums[Any], leverage: Any, way: Clustering, inflate: Inflate
) -> Any:
    """What each unit's scores lose because it pulls the `sample` averages towards itself.

    With more weight a unit's own score u shrinks, at the rate −∂²U/∂w² = 2 h u. That gives its leverage h
    along u, and the factor is HC2's. For cell means the result is exactly that of a regression on the cells.
    """
    xp, program, meat = root.xp, root.system.program, root.of_free(root.meat)
    whitened = scores.sums @ root.inverse(meat + xp.diag(1e-10 * score_scale(root) ** 2))
    sizes = (whitened * scores.sums).sum(axis=1) * (scores.counts > 0)
    most = _MOST_UNITS_WITH_PAIRS if any(each.has_pairs for each in program.traced) else _MOST_UNITS
    order = xp.argsort(-sizes, stable=True)
    chosen = order[:most]
    curvatures = _curvatures(root, way, chosen, 1 / scores.counts.sum())[:, as_index(root.plan.free)]
    pulls = inflate(root, -curvatures[..., None] / 2, leverage[chosen], "HC3")[..., 0]
    own = (whitened[chosen] * pulls).sum(axis=1) / xp.where(sizes[chosen] > 0, sizes[chosen], 1.0)
    kept = xp.sqrt(1 - xp.minimum(own, _FAY_GRAUBARD_BOUND))
    # This factor is ((1 − h)^(−1/2) − 1) / h.
    added = xp.where(sizes[chosen, None] > 0, pulls, 0.0) / (kept * (1 + kept))[:, None]
    return xp.pad(added, ((0, len(order) - len(chosen)), (0, 0)))[xp.argsort(order)]


def _curvatures(root: Root, way: Clustering, units: Any, share: Any) -> Any:
    """∂²U/∂w² for each of the `units`, when every unit gives up that `share` of the weight that it gains."""
    xp, sampling = root.xp, root.sampling
    rows = root.by_subject(xp.arange(len(root.system.weights)))
    if way.codes is None:
        codes, gains = xp.arange(len(rows)), sampling.weights * (sampling.counts > 0)
    else:
        codes, gains = way.codes, sampling.weights * sampling.counts
    return root.system.curvatures(root.theta, rows, codes, gains, units, xp.asarray(share))
