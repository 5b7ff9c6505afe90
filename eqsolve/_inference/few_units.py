"""Whether a plain sandwich's standard error rests on so few subjects or clusters that it may be too small.

A variance is the sum of the squares of the units' influences u. It rests on (Σu²)² / Σu⁴ of them, which is
their number if all are equally large, and a ninth of it for a slope with normal covariates and errors. So a
low count alone is common and harmless. It matters with a cause: the units have high leverage, or the same few
carry all the estimates, as rare events do. A unit that the fit passes through has no influence, however much
rests on it, so a very high leverage is enough by itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eqsolve._equations.sums import Linear
from eqsolve._errors import listing
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.options import FitOptions
from eqsolve._solve.root import Root
from eqsolve._types import ArrayT

# A count under the first needs a cause, and one under the second does not.
ENOUGH_UNITS, _TOO_FEW = 12, 4
# For all the estimates together.
_ENOUGH_OVERALL = 15
# Beyond twice a unit's share of the total, which is the number of parameters.
MOST_LEVERAGE = 0.5
# Beyond the mean, on average over the units that a variance rests on.
_MOST_MEAN_LEVERAGE = 0.05
# A subject with a very high leverage and a small influence leaves the meat this much smaller in one
# direction.
_UNEVEN_MEAT = 1.3
_FEW_UNITS = "A standard error rests on few subjects or clusters"
# By the number that `few_units_cause` gives.
CAUSES = ("", f"{_FEW_UNITS}, through their leverage", f"{_FEW_UNITS}, through rare or extreme outcomes")
_REMEDIES = (
    "",
    "Use small_sample=True, and look for thin cells, unequal clusters or extreme covariates.",
    'Use interval="score", and look for rare events, thin cells or extreme values.',
)


def is_checked(options: FitOptions) -> bool:
    """The other covariances and intervals are the remedies, and a survey has its own checks."""
    return options.cov_type in ("HC0", "HC1") and options.survey is None and options.interval == "wald"


def is_exact(values: ArrayT, errors: ArrayT) -> ArrayT:
    """Whether a standard error is 0, but for rounding."""
    return errors <= 1e-13 * abs(values)


def _effective(sizes: Any, units: Any) -> Any:
    """How many units a sum of these `sizes` rests on. It is NaN where nobody has any."""
    return (units @ sizes) ** 2 / (units @ sizes**2)


def _levered_blocks(root: Root) -> list[int]:
    """The blocks whose leverages are known: plain sums over rows, in several parameters."""
    program = root.system.program
    several = [number for number in program.solved if program.blocks[number].size > 1]
    return [] if program.has_steps else [each for each in several if not program.traced[each].uses_sample]


def _leverages(root: Root, number: int) -> Any:
    """Each subject's leverage for each unit of its weight, and then that less twice the mean."""
    span, weights = root.system.program.blocks[number].span, root.system.weights
    leverages = root.system.leverages(number, root.theta, -root.bread[span, span])
    return root.by_subject(leverages[:, None] - np.array([0, 2]) * (weights @ leverages) / weights.sum())


class Verdict(NamedTuple):
    """`cause` is a position in `CAUSES`. For each value, `counts` has its units, and `are_few` if too few."""

    cause: Any
    counts: Any
    are_few: Any


def few_units_cause(root: Root, found: Linear, errors: Any) -> Verdict:
    """For the functions of θ that have these values, slopes and standard errors."""
    xp, sampling, blocks = root.xp, root.sampling, _levered_blocks(root)
    varies = ~is_exact(found.values, errors) & xp.isfinite(errors)
    influence = root.scores @ xp.where(varies[:, None], found.slopes @ root.bread / errors[:, None], 0.0).T
    leverages = [_leverages(root, number) for number in blocks]
    counts, overall, mean_leverage, is_alone = np.inf, np.inf, 0.0, False
    for way in sampling.clusterings()[:2]:
        sums, units = sampling.unit_sums(influence, way)
        precision = root.inverse((sums.T * units) @ sums + 1e-9 * xp.eye(len(errors)))
        counts = xp.fmin(counts, _effective(squares := sums**2, units))
        overall = xp.fmin(overall, _effective((sums @ precision * sums).sum(axis=1), units))
        for own, excess in (sampling.unit_sums(each, way).sums.T for each in leverages):
            mean = (units * own) @ squares / (units @ squares) - units @ own / units.sum()
            mean_leverage = xp.fmax(mean_leverage, mean)
            is_alone |= ((excess > MOST_LEVERAGE) & (units > 0)).any() & varies.any()
    is_levered, is_rare = mean_leverage > _MOST_MEAN_LEVERAGE, overall < _ENOUGH_OVERALL
    # Where some leverage is not known, it may be the cause.
    has_cause = is_levered | is_rare | (not blocks or root.system.program.uses_sample)
    are_few = xp.asarray(counts < xp.where(has_cause, ENOUGH_UNITS, _TOO_FEW))
    has_no_score = not _suits_score(root)
    by_leverage = (
        is_alone | ((are_few & is_levered).any() & ~is_rare) | bool(sampling.clusters or has_no_score)
    )
    return Verdict((are_few.any() | is_alone) * xp.where(by_leverage, 1, 2), counts, are_few)


def _suits_score(root: Root) -> bool:
    """Whether score intervals apply, and are the better remedy.

    A rare subject has leverage in any averages. Correcting for that covers as well, with shorter intervals.
    """
    program, plan = root.system.program, root.plan
    return not (program.has_steps or program.uses_averages or plan.bounds or plan.structure.is_penalised)


def few_units(estimate: Estimate, labels: Sequence[str], found: Linear, errors: np.ndarray) -> str | None:
    """A plain fit's warning, if any."""
    suspects = ~is_exact(found.values, errors)
    mixing = found.slopes[suspects] @ estimate.bread / errors[suspects, None]
    blocks = _levered_blocks(estimate) if suspects.any() else []
    if _are_plainly_enough(estimate, mixing).all() and not any(
        _may_have_leverage(estimate, each) for each in blocks
    ):
        return None
    with np.errstate(all="ignore"):
        cause, counts, are_few = few_units_cause(estimate, found, errors)
    if not cause:
        return None
    few = [f"{labels[at]} on {np.floor(counts[at]):.0f}" for at in np.flatnonzero(are_few).tolist()]
    which = (
        f"in effect, {listing(few)}"
        if few
        else f"one has a leverage above {MOST_LEVERAGE}, so its residual hides its error"
    )
    return f"{CAUSES[cause]}: {which}. Such intervals tend to be too short. {_REMEDIES[cause]}"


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
