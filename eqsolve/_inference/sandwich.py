"""The sandwich covariance and its corrections for leverage, for plain fits and batches alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from eqsolve._data.sampling import UnitSums
from eqsolve._inference.small_samples import sizes_of
from eqsolve._jax.arrays import as_index, bounded_loop, namespace
from eqsolve._solve.newton import error_scale
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import Root

# Each unit's scores are multiplied by I − H to minus this power.
POWERS = {"HC2": 0.5, "HC3": 1.0}
WITH_LEVERAGE = (*POWERS, "fay-graubard")
_FAY_GRAUBARD_BOUND, _TOLERANCE = 0.75, 1e-12

# The arguments are those of `inflated`.
Inflate: TypeAlias = Callable[[Root, UnitSums[Any], Any, str], Any]


def inflated(root: Root, scores: UnitSums[Any], leverage: Any, cov_type: str, most_terms: int = 1000) -> Any:
    """Each unit's scores, corrected for its `leverage` H = Jᵢ J⁻¹.

    HC2 and HC3 are summed as power series in H. A unit whose series needs over `most_terms` gets NaN.
    """
    xp, own = root.xp, scores.sums.T
    if cov_type not in POWERS:
        return scores.sums / xp.sqrt(1 - xp.minimum(xp.diagonal(leverage, 0, 1, 2), _FAY_GRAUBARD_BOUND))
    # The units go last, where the processor can take several at once.
    matrices, bread = leverage.transpose(1, 2, 0), root.bread
    errors = error_scale(root.theta, bread, root.meat, xp)[as_index(root.plan.free)]
    spread = (xp.sqrt(own**2 @ scores.counts) + 1e-3 * xp.abs(root.of_free(root.jacobian)) @ errors)[:, None]
    spread = spread if xp is np else jax.lax.stop_gradient(spread)  # it only says when to stop
    # A unit has no score in a direction where its leverage is 1, so a second series probes every direction.
    probe = xp.broadcast_to(1e-6 * spread * xp.sqrt(2.0 + xp.arange(len(own)))[:, None], own.shape)

    def add_term(given: tuple[Any, Any], state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        (matrices, _), (order, terms, total) = given, state
        if len(total) <= 8:
            product = sum(matrices[:, at] * terms[:, None, at] for at in range(len(total)))
        else:
            product = (matrices * terms[:, None]).sum(axis=2)
        terms = product * ((order + POWERS[cov_type]) / (order + 1))
        return order + 1, terms, total + terms[0]

    def goes_on(given: tuple[Any, Any], state: tuple[Any, Any, Any]) -> Any:
        return (state[0] < most_terms) & (xp.abs(state[1]) > given[1]).any()

    start, negligible = (xp.zeros(()), xp.stack([own, probe]), own), _TOLERANCE * spread
    _, last, total = bounded_loop(xp, goes_on, add_term, most_terms, (matrices, negligible), start)
    return xp.where((xp.abs(last) <= negligible).all(axis=(0, 1)), total, xp.nan).T


def sandwich(root: Root, options: FitOptions, inflate: Inflate = inflated) -> Any:
    """The covariance of θ̂, with the small-sample factors that `options` ask for."""
    bread, sampling, free = root.bread, root.sampling, as_index(root.plan.free)
    has_leverage = options.cov_type in WITH_LEVERAGE
    sizes = sizes_of(root) if options.cov_type == "HC1" or options.cluster_correction else None
    shares = root.by_subject(root.system.each_jacobian(root.theta)) if has_leverage else None
    total = 0.0 * bread
    for way in sampling.clusterings():
        if way.codes is None and not (sampling.design or has_leverage):
            term, clusters = bread @ root.meat @ bread.T, None
        else:
            scores = sampling.unit_sums(root.scores[:, free], way)
            if has_leverage:
                leverage = root.of_free(sampling.unit_sums(shares, way).sums) @ -root.of_free(bread)
                scores = scores._replace(sums=inflate(root, scores, leverage, options.cov_type))
            term = scores._replace(sums=scores.sums @ bread[:, free].T).squares
            clusters = None if way.codes is None else scores.counts.sum()
        total += way.sign * term * (sizes._replace(clusters=clusters).factor(options) if sizes else 1.0)
    return (total + total.T) / 2


def semi_definite(matrix: Any) -> tuple[Any, Any]:
    """A covariance with any negative eigenvalues set to 0, and whether it had any."""
    xp = namespace(matrix)
    scale = xp.sqrt(xp.where(matrix.diagonal() == 0, 1.0, xp.abs(matrix.diagonal())))
    values, vectors = xp.linalg.eigh(matrix / xp.outer(scale, scale))
    is_indefinite = (values <= -1e-10).any()
    return xp.where(
        is_indefinite, (vectors * values.clip(0)) @ vectors.T * xp.outer(scale, scale), matrix
    ), is_indefinite
