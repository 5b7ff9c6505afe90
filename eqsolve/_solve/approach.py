"""Nears a root with one Jacobian and many residuals, for systems so wide that Jacobians are the cost."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from eqsolve._equations.sums import Sums
from eqsolve._solve import linear
from eqsolve._solve.newton import TOLERANCE, error_scale, is_finite

_MOST_STEPS = 40


def approach(
    residual_at: Callable[[np.ndarray], np.ndarray], x: np.ndarray, sums: Sums[np.ndarray]
) -> np.ndarray | None:
    """Broyden's steps from `x`, for as long as they shrink. None if the first already does not.

    The result is only a start for Newton's method, which gives the verdict.
    """
    if not is_finite(sums) or (inverse := linear.inverse(sums.jacobian)) is None:
        return None
    scale, residual = error_scale(x, inverse, sums.meat), sums.residual
    step, reached = -inverse @ residual, None
    lengths = [np.linalg.norm(step / scale)]
    while len(lengths) <= _MOST_STEPS and lengths[-1] > TOLERANCE / 10:
        after = residual_at(x + step)
        mapped, along = inverse @ (after - residual), (step / scale**2) @ inverse
        inverse = inverse + np.outer(step - mapped, along) / ((step / scale**2) @ mapped)
        x, residual, step = x + step, after, -inverse @ after
        # Broyden's steps need not shrink every time.
        if not (length := np.linalg.norm(step / scale)) < 0.8 * max(lengths[-3:]):
            break
        lengths.append(length)
        reached = x
    return reached
