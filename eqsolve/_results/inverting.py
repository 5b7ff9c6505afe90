"""A result's score or profile intervals, from one compiled search and the careful solver where that fails."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eqsolve._errors import DataError, collected_warnings
from eqsolve._inference.confidence_sets import PROFILE, has_pieces, inverted, pieces_of, require_invertible
from eqsolve._inference.hypotheses import critical_values
from eqsolve._inference.inversion import Inversion, Inverted, constraints_of
from eqsolve._inference.likelihood import TrueLikelihood
from eqsolve._jax.runtime import in_float64
from eqsolve._solve.diagnose import check_held


def _are_own(result: Any) -> bool:
    """Whether its values are parameters of the estimator itself, under their own labels."""
    is_transformed = any(hasattr(step, "transform") for step in result._steps)
    return not is_transformed and set(result._view.labels) <= set(result._estimate.structure.natural.labels)


def can_profile(result: Any) -> bool:
    """Blocks may each maximise another multiple of the likelihood, so only one can be held at a time."""
    return _are_own(result) or len(result._estimate.system.program.solved) == 1


@in_float64
def confidence_sets(result: Any, method: str, alpha: float, tests_zero: bool) -> Inverted:
    estimate, view, options = result._estimate, result._view, result._options
    require_invertible(estimate.problem, options, method)
    if method == "profile" and not can_profile(result):
        raise DataError(f"{PROFILE} applies to this estimator's own parameters. Use method='score'.")
    if result._jumps.any():
        raise DataError("A value jumps as the parameters move, so no fit can hold it. Use the bootstrap.")
    are_own, count = _are_own(result), len(view.labels)
    constraints = constraints_of(view, estimate.structure.natural) if are_own else (None,) * count
    degrees = result._degrees if method == "score" else np.full(count, np.inf)
    if method == "profile":
        # The covariance only sets the strides.
        options = options.changed(cov_type="model")
    inversion = Inversion(method, view, constraints, tests_zero)
    critical, plan = critical_values(alpha, degrees), estimate.plan
    if count and len(plan.free):
        found = Inverted(*map(np.array, inverted(estimate, options, inversion, critical)))
    else:
        values, nothing = np.tile(result._linear.values[:, None], 2), np.full((count, 2, 1), np.nan)
        found = Inverted(values, nothing, np.zeros((count, 2), bool), values, nothing[:, 0, 0])
    unsettled = np.isnan(found.limits).any(axis=1)
    held = {plan.label(at): at for at in (*plan.free, *plan.bounds)} if are_own else {}
    if method == "profile":
        unsettled |= found.is_open.any(axis=1) | bool(plan.bounds)
    for at in (each for each in np.flatnonzero(unsettled) if view.labels[each] in held):
        if method == "score":
            position = held[view.labels[at]]
            holding = replace(plan, fixed={**plan.fixed, position: estimate.theta[position]})
            check_held(replace(estimate.problem, plan=holding), estimate.theta)
            continue
        with collected_warnings() as unbounded:
            found.limits[at] = TrueLikelihood(estimate, PROFILE).interval(view.labels[at], alpha)
        found.changes[at] = np.nan
        found.is_open[at] &= bool(unbounded)
    found.limits[result._proportions] = found.limits[result._proportions].clip(0, 1)
    return found


def limits_table(found: Inverted, index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(found.limits.copy(), index, ["lower", "upper"])
    if (are_split := has_pieces(found)).any():
        table.attrs["pieces"] = {index[at]: pieces_of(found, at) for at in np.flatnonzero(are_split).tolist()}
    return table
