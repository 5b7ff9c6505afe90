"""Whether a plain sandwich's standard error rests on so few subjects or clusters that it may be too small.

A variance is the sum of the squares of the units' influences u. It rests on (Σu²)² / Σu⁴ of them, which is
their number if all are equally large, and a third of it if they are normal. But a unit that the fit passes
through has no influence, however much rests on it, so its leverage is checked too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from eqsolve._equations.program import Program
from eqsolve._equations.sums import Linear
from eqsolve._errors import listing
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import Root
from eqsolve._types import ArrayT

ENOUGH_UNITS = 12
# Beyond twice a unit's share of the total, which is the number of parameters.
MOST_LEVERAGE = 0.5
# A subject with that leverage and a small influence leaves the meat this much smaller in one direction.
_UNEVEN_MEAT = 1.3
FEW_UNITS = "A standard error rests on few subjects or clusters"


def is_checked(options: FitOptions) -> bool:
    """The other covariances allow for leverage or need no influences, and a survey has its own checks."""
    return options.cov_type in ("HC0", "HC1") and options.survey is None


def is_exact(values: ArrayT, errors: ArrayT) -> ArrayT:
    """Whether a standard error is 0, but for rounding."""
    return errors <= 1e-13 * abs(values)


def _effective_units(root: Root, mixing: Any) -> Any:
    """For each row of `mixing`, which turns scores into an influence. It is NaN where nobody has any."""
    influence, counts = root.scores @ mixing.T, []
    for way in root.sampling.clusterings()[:2]:
        sums, units = root.sampling.unit_sums(influence, way)
        counts.append((units @ sums**2) ** 2 / (units @ sums**4))
    return root.xp.fmin(counts[0], counts[-1])


def _levered_blocks(program: Program) -> list[int]:
    """The blocks whose leverages are checked: plain sums over rows, in several parameters."""
    several = [number for number in program.solved if program.blocks[number].size > 1]
    return [] if program.has_steps else [each for each in several if not program.traced[each].uses_sample]


def _has_high_leverage(root: Root, number: int) -> Any:
    span, weights = root.system.program.blocks[number].span, root.system.weights
    leverages = root.system.leverages(number, root.theta, -root.bread[span, span])
    excess = root.by_subject(leverages - 2 * (weights @ leverages) / weights.sum())
    by_way = (root.sampling.unit_sums(excess, way) for way in root.sampling.clusterings()[:2])
    return root.xp.stack([((sums > MOST_LEVERAGE) & (units > 0)).any() for sums, units in by_way]).any()


def has_few_units(root: Root, found: Linear, errors: Any) -> Any:
    """For a batch: whether `few_units` would warn."""
    is_few = _effective_units(root, found.slopes @ root.bread / errors[:, None]) < ENOUGH_UNITS
    for number in _levered_blocks(root.system.program):
        is_few |= _has_high_leverage(root, number)
    return (is_few & ~is_exact(found.values, errors)).any()


def few_units(estimate: Estimate, labels: Sequence[str], found: Linear, errors: np.ndarray) -> str | None:
    """The warning, if any, for the functions of θ that have these values, slopes and standard errors."""
    suspects = np.flatnonzero(~is_exact(found.values, errors))
    mixing = found.slopes[suspects] @ estimate.bread / errors[suspects, None]
    unclear = ~_are_plainly_enough(estimate, mixing)
    with np.errstate(all="ignore"):
        counts = _effective_units(estimate, mixing[unclear]) if unclear.any() else []
    few = [
        f"{labels[at]} on {np.floor(count):.0f}"
        for at, count in zip(suspects[unclear].tolist(), counts, strict=True)
        if count < ENOUGH_UNITS
    ]
    blocks = _levered_blocks(estimate.system.program) if len(suspects) else []
    if few:
        cause = f"in effect, {listing(few)}"
    elif any(_may_have_leverage(estimate, each) and _has_high_leverage(estimate, each) for each in blocks):
        cause = f"one has a leverage above {MOST_LEVERAGE}, so its residual hides its error"
    else:
        return None
    return (
        f'{FEW_UNITS}: {cause}. Such intervals tend to be too short. Use cov_type="HC3" or "jackknife", and '
        "look for rare events, thin cells or extreme values."
    )


def _are_plainly_enough(estimate: Estimate, mixing: np.ndarray) -> np.ndarray:
    """Minkowski's inequality bounds Σu⁴, which in most large fits saves a pass over the subjects."""
    if not estimate.sums or estimate.sampling.clusters:
        return np.zeros(len(mixing), bool)
    second = ((mixing @ estimate.meat) * mixing).sum(axis=1)
    return second**2 >= ENOUGH_UNITS * (np.abs(mixing) @ estimate.sums.quartic**0.25) ** 4


def _may_have_leverage(estimate: Estimate, number: int) -> bool:
    """An even meat saves the pass that finds the leverages."""
    span, free = estimate.system.program.blocks[number].span, estimate.plan.free
    own = np.ix_(*[free[(free >= span.start) & (free < span.stop)]] * 2)
    if estimate.sampling.clusters or own[0].size < 2:
        return bool(own[0].size)
    ratios = np.abs(np.linalg.eigvals(estimate.bread[own] @ estimate.meat[own]))
    return bool(ratios.max() >= _UNEVEN_MEAT * ratios.min())
