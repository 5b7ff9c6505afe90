"""Finds what being validated depends on, though the strata or the selection model leave it out."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._two_phase.columns import present
from eqsolve.models._two_phase.phases import Phases
from eqsolve.models._two_phase.selection import validated

_CLEAR = 1e-4
# The test is not to be trusted when a group has fewer validated records than this too many, or too few.
_LEAST_SURPLUS = 10
_MOST_GROUPS = 12


class _Groups(eq.Column):
    """Indicators, for the fitted rows only."""

    def __init__(self, variables: Sequence[str], indicators: np.ndarray) -> None:
        self.variables, self._indicators = tuple(variables), indicators

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._indicators


def _indicators(values: pd.Series) -> np.ndarray:
    """The commonest values, or for a measurement its lower half and its outer fifths."""
    if values.dtype.kind in "iufmM" and values.nunique() > _MOST_GROUPS:
        ranks = values.rank(pct=True).to_numpy(float)
        return 1.0 * np.column_stack([ranks <= 0.5, ranks <= 0.2, ranks > 0.8, abs(ranks - 0.5) > 0.3])
    codes = pd.factorize(values)[0]
    return 1.0 * (codes[:, None] == np.argsort(-np.bincount(codes), kind="stable")[:_MOST_GROUPS])


def unexplained(fit: eq.Fit, phases: Phases, candidates: Sequence[str]) -> list[str]:
    """The candidates with a group in which δ − π clearly has another mean than 0."""
    data, selection = fit.data, phases.selection
    groups = {name: _indicators(data[name]) for name in candidates if present(data[name]).all()}
    if not groups:
        return []
    owners = np.array([name for name, columns in groups.items() for _ in columns.T])
    columns = {**phases.columns, "groups": _Groups(list(groups), np.hstack(list(groups.values())))}

    def surplus(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        return (validated(row) - selection.own_rate(theta, row, sample)) * row["groups"] - theta["surplus"]

    estimator = eq.Equations(surplus, {"surplus": np.zeros(len(owners))}, columns=columns)
    # A group that the strata already determine has no surplus, and so no standard error to warn of.
    with warnings.catch_warnings(action="ignore", category=eq.EqsolveWarning):
        test = fit.refit(phases.stacked(estimator, report=["surplus"]), use_t=True)
    clear = (test.pvalues * len(owners) < _CLEAR) & (test.params.abs() * fit.nobs >= _LEAST_SURPLUS)
    return list(dict.fromkeys(owners[clear.to_numpy()].tolist()))
