"""Intervals for proportions, which are taken on the logit scale so that they stay between 0 and 1."""

from __future__ import annotations

import numpy as np

from eqsolve._equations.parameters import View
from eqsolve._solve.estimate import Estimate


def are_proportions(estimate: Estimate, view: View) -> np.ndarray:
    """For each of the view's values, whether it is a parameter that its estimator declared to be one."""
    plan = estimate.plan
    positions = [block.span.start + at for block in plan.structure.blocks for at in block.proportions]
    if not positions or not view.labels:
        return np.zeros(len(view.labels), bool)
    # At an arbitrary point, only the parameter itself has its value.
    point = np.random.default_rng(0).uniform(0.1, 0.9, plan.structure.size)
    values = estimate.evaluate_many(view, plan.from_original(point)[None])[0]
    return (np.abs(values[:, None] - point[positions]) < 1e-10).any(axis=1)


def on_logit_scale(
    estimates: np.ndarray, lower: np.ndarray, upper: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric limits, with the `chosen` ones taken by the delta method on the logit scale instead."""
    if not chosen.any():
        return lower, upper
    shares = estimates.clip(0, 1)
    with np.errstate(all="ignore"):
        factors = np.exp(np.minimum((upper - lower) / (2 * shares * (1 - shares)), 700))
        limits = [shares / (shares + (1 - shares) * each) for each in (factors, 1 / factors)]
    is_inside = (shares > 1e-14) & (shares < 1 - 1e-14)
    return (
        np.where(chosen, np.where(is_inside, limits[0], lower.clip(0, 1)), lower),
        np.where(chosen, np.where(is_inside, limits[1], upper.clip(0, 1)), upper),
    )
