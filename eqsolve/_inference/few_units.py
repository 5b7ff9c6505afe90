"""Whether a plain sandwich's standard error rests on so few subjects or clusters that it may be too small.

A variance is the sum of the squared pulls u of the units. It rests on (Σu²)² / Σu⁴ of them, which is their
number if all pull equally hard, and a third of it if the pulls are normal.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqsolve._data.sampling import UnitSums
from eqsolve._equations.sums import Linear
from eqsolve._errors import listing
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._types import ArrayT

ENOUGH_UNITS = 10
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


def few_units(estimate: Estimate, labels: Sequence[str], found: Linear, errors: np.ndarray) -> str | None:
    """The warning, if any, for the functions of θ that have these values, slopes and standard errors."""
    sampling, suspects = estimate.problem.sampling, np.flatnonzero(~is_exact(found.values, errors))
    mixing = found.slopes[suspects] @ estimate.bread / errors[suspects, None]
    if estimate.sums and not sampling.clusters:
        # Minkowski's inequality bounds Σu⁴, which in most large fits saves a pass over the subjects.
        second = ((mixing @ estimate.meat) * mixing).sum(axis=1)
        is_clear = second**2 >= ENOUGH_UNITS * (np.abs(mixing) @ estimate.sums.quartic**0.25) ** 4
        suspects, mixing = suspects[~is_clear], mixing[~is_clear]
    if not len(suspects):
        return None
    pulls = estimate.scores @ mixing.T
    with np.errstate(all="ignore"):
        ways = [effective_units(sampling.unit_sums(pulls, codes)) for codes in sampling.clusters or [None]]
    counts = np.fmin.reduce(ways)
    few = [
        f"{labels[at]} on {np.floor(count):.0f}"
        for at, count in zip(suspects.tolist(), counts, strict=True)
        if count < ENOUGH_UNITS
    ]
    if not few:
        return None
    return (
        f"{FEW_UNITS}: in effect, {listing(few)}. Such intervals tend to be too short. Use "
        'cov_type="HC3" or "jackknife", and look for rare events, thin cells or extreme values.'
    )
