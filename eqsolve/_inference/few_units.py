"""Whether a plain sandwich's standard error rests on so few subjects or clusters that it may be too small.

A variance is the sum of the squared pulls u of the units. It rests on (Σu²)² / Σu⁴ of them, which is their
number if all pull equally hard, and a third of it if the pulls are normal. But a unit that the fit
passes through has no pull, however much rests on it, so its leverage is checked too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqsolve._data.sampling import UnitSums
from eqsolve._equations.program import Program
from eqsolve._equations.sums import Linear
from eqsolve._errors import listing
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._types import ArrayT

ENOUGH_UNITS = 12
# Beyond twice a unit's share of the total, which is the number of parameters.
MOST_LEVERAGE = 0.5
# A subject with that leverage and a small pull leaves the meat this much smaller in one direction.
_UNEVEN_MEAT = 1.3
FEW_UNITS = "A standard error rests on few subjects or clusters"


def is_checked(options: FitOptions) -> bool:
    """The other covariances allow for leverage or need no squared pulls, and a survey has its own checks."""
    return options.cov_type in ("HC0", "HC1") and options.survey is None


def is_exact(values: ArrayT, errors: ArrayT) -> ArrayT:
    """Whether a standard error is 0, but for rounding."""
    return errors <= 1e-13 * abs(values)


def effective_units(pulls: UnitSums[ArrayT]) -> ArrayT:
    """For each column. It is NaN where nobody pulls."""
    squares = pulls.sums**2
    return (pulls.counts @ squares) ** 2 / (pulls.counts @ squares**2)


def levered_blocks(program: Program) -> list[int]:
    """Those whose leverages are checked: plain sums over rows, in several parameters."""
    several = [number for number in program.solved if program.blocks[number].size > 1]
    return [] if program.has_steps else [each for each in several if not program.traced[each].uses_sample]


def excess_leverages(leverages: ArrayT, weights: ArrayT) -> ArrayT:
    """As a column, for each unit of weight."""
    return (leverages - 2 * (weights @ leverages) / weights.sum())[:, None]


def few_units(estimate: Estimate, labels: Sequence[str], found: Linear, errors: np.ndarray) -> str | None:
    """The warning, if any, for the functions of θ that have these values, slopes and standard errors."""
    suspects = np.flatnonzero(~is_exact(found.values, errors))
    mixing = found.slopes[suspects] @ estimate.bread / errors[suspects, None]
    few = [
        f"{labels[at]} on {np.floor(count):.0f}"
        for at, count in zip(suspects.tolist(), _counts(estimate, mixing), strict=True)
        if count < ENOUGH_UNITS
    ]
    if few:
        cause = f"in effect, {listing(few)}"
    elif len(suspects) and any(
        _has_high_leverage(estimate, each) for each in levered_blocks(estimate.problem.system.program)
    ):
        cause = f"one has a leverage above {MOST_LEVERAGE}, so its residual hides its error"
    else:
        return None
    return (
        f'{FEW_UNITS}: {cause}. Such intervals tend to be too short. Use cov_type="HC3" or "jackknife", and '
        "look for rare events, thin cells or extreme values."
    )


def _counts(estimate: Estimate, mixing: np.ndarray) -> np.ndarray:
    """The effective units of each mixture of the scores, or infinity where they are plainly enough."""
    sampling, counts = estimate.problem.sampling, np.full(len(mixing), np.inf)
    unclear = np.ones(len(mixing), bool)
    if estimate.sums and not sampling.clusters:
        # Minkowski's inequality bounds Σu⁴, which in most large fits saves a pass over the subjects.
        second = ((mixing @ estimate.meat) * mixing).sum(axis=1)
        unclear = ~(second**2 >= ENOUGH_UNITS * (np.abs(mixing) @ estimate.sums.quartic**0.25) ** 4)
    if unclear.any():
        pulls = estimate.scores @ mixing[unclear].T
        with np.errstate(all="ignore"):
            ways = [effective_units(sampling.unit_sums(pulls, way)) for way in sampling.clusters or [None]]
        counts[unclear] = np.fmin.reduce(ways)
    return counts


def _has_high_leverage(estimate: Estimate, number: int) -> bool:
    problem, sampling = estimate.problem, estimate.problem.sampling
    span, free = problem.system.program.blocks[number].span, problem.plan.free
    own = np.ix_(*[free[(free >= span.start) & (free < span.stop)]] * 2)
    if not own[0].size:
        return False
    if not sampling.clusters and own[0].size > 1:
        ratios = np.abs(np.linalg.eigvals(estimate.bread[own] @ estimate.meat[own]))
        if ratios.max() < _UNEVEN_MEAT * ratios.min():
            return False
    leverages = problem.system.leverages(number, estimate.theta, -estimate.bread[span, span])
    excess = problem.by_subject(excess_leverages(leverages, problem.system.weights))
    return any(
        sampling.unit_sums(excess, way).sums.max() > MOST_LEVERAGE for way in sampling.clusters or [None]
    )
