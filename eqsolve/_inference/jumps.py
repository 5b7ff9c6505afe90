"""Finds the functions of θ whose derivatives miss how they change, so that the delta method fails."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from eqsolve._equations.sums import Linear

JUMPS = (
    "jumps as the parameters move, or JAX cannot see how it changes, so it has no standard error by the "
    "delta method. Use the bootstrap; or give it an equation of its own in eq.stack, with eq.step for a jump."
)
_PATHS, _STEPS = 8, 32
# The share of a function's change that its derivative may leave unexplained.
_UNEXPLAINED = 0.02


def jumps(
    along: Callable[[np.ndarray, np.ndarray], Linear], theta: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """For each value of `along(point, direction)`, which also gives their slopes in that direction.

    The paths cross the likely values of θ. In a short step, a continuous function changes at a rate between
    its slopes at the two ends, even at a kink.
    """
    scale = np.sqrt(covariance.diagonal().clip(0))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    draws = np.random.default_rng(0).standard_normal((_PATHS, len(theta)))
    unexplained = change = np.zeros(())
    for reach in (draws * np.sqrt(values.clip(0))) @ vectors.T * scale:
        path = [along(theta + at * reach, 2 / _STEPS * reach) for at in np.linspace(-1, 1, _STEPS + 1)]
        heights, slopes = (np.array(each) for each in zip(*path, strict=True))
        with np.errstate(all="ignore"):
            rises = np.diff(heights, axis=0)
            least, most = np.minimum(slopes[1:], slopes[:-1]), np.maximum(slopes[1:], slopes[:-1])
            excess = np.abs(rises - rises.clip(least, most)) - 1e-13 * np.abs(heights[1:])
        unexplained = unexplained + np.nan_to_num(excess, posinf=0).clip(0).sum(axis=0)
        change = change + np.nan_to_num(np.abs(rises), posinf=0).sum(axis=0)
    return np.asarray(unexplained > _UNEXPLAINED * change)
