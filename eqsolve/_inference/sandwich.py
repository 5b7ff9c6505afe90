"""The sandwich covariance for plain fits and batches alike."""

from __future__ import annotations

from typing import Any

from eqsolve._data.periods import newey_west
from eqsolve._inference.leverage import WITH_LEVERAGE, Inflate, corrected_scores, inflated, jacobian_shares
from eqsolve._inference.small_samples import sizes_of
from eqsolve._jax.arrays import as_index, namespace
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import Root


def sandwich(root: Root, options: FitOptions, inflate: Inflate = inflated) -> Any:
    """The covariance of θ̂, with the small-sample factors that `options` ask for."""
    bread, sampling, free = root.bread, root.sampling, as_index(root.plan.free)
    has_leverage = options.cov_type in WITH_LEVERAGE
    sizes = sizes_of(root) if options.cov_type == "HC1" or options.cluster_correction else None
    shares = jacobian_shares(root) if has_leverage else None
    total = 0.0 * bread
    for way in sampling.clusterings():
        if options.cov_type == "HAC":
            term, clusters = newey_west(sampling, root.scores @ bread.T, options.lags), None
        elif way.codes is None and not (sampling.design or has_leverage):
            term, clusters = bread @ root.meat @ bread.T, None
        else:
            if has_leverage:
                scores = corrected_scores(root, shares, way, options, inflate)
            else:
                scores = sampling.unit_sums(root.scores[:, free], way)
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
