"""Estimates on the bound of a constraint, such as a variance of 0, which on the free scale are infinite."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from eqsolve._equations.plan import Stage
from eqsolve._solve import linear
from eqsolve._solve.newton import Outcome, Status, is_finite
from eqsolve._solve.system import System

ON_BOUND = (
    "An estimate is on the bound of its constraint: {labels}. It has no standard error there, and those "
    "of the others take it as known. For an interval, use profile_interval or the bootstrap."
)
# On the free scale, a search that has gone this far towards a bound may be heading for it.
_FAR = 3.0


def on_bounds(
    system: System,
    ends: Mapping[int, tuple[float, ...]],
    stage: Stage,
    theta: np.ndarray,
    failed: Outcome,
    solve: Callable[[Stage, np.ndarray], Outcome],
) -> Outcome | None:
    """The solution with a parameter on the bound that a failed search from `theta` went towards, if any.

    `solve` finds the other parameters, and may put more of them on their bounds.
    """
    free = list(stage.free)
    moves: np.ndarray = np.nan_to_num(failed.x - theta[free])
    sizes: np.ndarray = np.abs(moves)
    for place in np.argsort(-sizes).tolist():
        at = free[place]
        end = next((each for each in ends.get(at, ()) if each * moves[place] > 0), None)
        if end is None or abs(moves[place]) < _FAR:
            continue
        point = theta.copy()
        point[at] = end
        others = [each for each in free if each != at]
        if (found := solve(stage._replace(free=tuple(others)), point)).status is not Status.CONVERGED:
            continue
        point[others] = found.x
        sums = system.sums(stage, point)
        if is_finite(sums) and _pushes_outward(system, stage, point, at, theta[at], failed):
            return Outcome(Status.CONVERGED, point[free], sums)
    return None


def _pushes_outward(
    system: System, stage: Stage, point: np.ndarray, at: int, start: float, failed: Outcome
) -> bool:
    """Whether the likelihood falls inward from the bound, or else the equations' root lies beyond it."""
    here = system.sums(stage, point)
    if not stage.maximises:
        inverse = linear.inverse(here.jacobian)
        return inverse is not None and (inverse @ here.residual)[stage.free.index(at)] * point[at] < 0

    def rise(value: float) -> float:
        return float(
            system.sums(stage, np.where(np.arange(len(point)) == at, value, point)).objective - here.objective
        )

    rounding = 1e-10 * (abs(here.objective) + 1)
    inward = np.array([rise(start + np.sign(point[at]) * step) for step in range(0, 24, 2)])
    # A likelihood that still rises there, as for a variance that collapses onto one subject, has no maximum.
    is_level = abs(rise(0.8 * point[at])) <= rounding
    is_highest = not (inward > rounding).any() and not failed.sums.objective > here.objective + rounding
    return bool(is_level and is_highest and (inward < -rounding).any())
