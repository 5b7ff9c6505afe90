"""Finds what being validated depends on, though the strata or the selection model leave it out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._two_phase.columns import Given, present
from eqsolve.models._two_phase.weighting import VALIDATED, Weighting

_CLEAR = 1e-4
# The test is not to be trusted when a group has fewer validated records than this too many, or too few.
_LEAST_SURPLUS = 10
_MOST_GROUPS, _MOST_PAIRED, _MOST_NAMED = 12, 10, 4


def _indicators(values: pd.Series) -> np.ndarray:
    """The commonest values, or for a measurement its lower half and its outer fifths."""
    if values.dtype.kind in "iufmM" and values.nunique() > _MOST_GROUPS:
        ranks = values.rank(pct=True).to_numpy(float)
        return 1.0 * np.column_stack([ranks <= 0.5, ranks <= 0.2, ranks > 0.8, abs(ranks - 0.5) > 0.3])
    codes = pd.factorize(values)[0]
    return 1.0 * (codes[:, None] == np.argsort(-np.bincount(codes), kind="stable")[:_MOST_GROUPS])


def warn_of_omissions(fit: eq.Fit, weighting: Weighting, observed: Sequence[str]) -> None:
    """For strata or a selection model that the user chose: the `observed` variables that they leave out."""
    used = (weighting.rates or weighting.cells).variables
    if found := _unexplained(
        fit, weighting, _groups(fit.data, [name for name in observed if name not in used])
    ):
        where = "selection=" if weighting.rates else "strata="
        eq.warn(
            f"Being validated clearly depends on {', '.join(found)}, which {where} leaves out, so the "
            f"estimates may be biased. Add it to {where}; see selection_model()."
        )


def warn_of_misfit(fit: eq.Fit, weighting: Weighting, observed: Sequence[str]) -> None:
    """For the default selection model: curves in its variables, and interactions of two."""
    groups = _groups(fit.data, observed)
    pairs = combinations(list(groups)[:_MOST_PAIRED], 2)
    groups |= {f"{one} with {other}": groups[one][:, :1] * groups[other][:, :1] for one, other in pairs}
    if found := _unexplained(fit, weighting, groups):
        eq.warn(
            "The default model of being validated has only main effects, and clearly misfits in "
            f"{', '.join(found[:_MOST_NAMED])}, so the estimates may be biased. Name the cells of the design "
            "with strata=, or give a richer selection=."
        )


def _groups(data: pd.DataFrame, names: Sequence[str]) -> dict[str, np.ndarray]:
    return {
        repr(name): _indicators(data[name]) for name in names if name in data and present(data[name]).all()
    }


def _unexplained(fit: eq.Fit, weighting: Weighting, groups: Mapping[str, np.ndarray]) -> list[str]:
    """The owners of a group in which δ − π clearly has another mean than 0, the clearest first."""
    if not groups:
        return []
    from scipy.special import stdtr

    owners, weights = (
        np.array([name for name, columns in groups.items() for _ in columns.T]),
        weighting.weights,
    )

    def surplus(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        return (row[VALIDATED] - weights.rate(theta, row, sample)) * row["groups"] - theta["surplus"]

    columns = {"groups": Given(np.hstack(list(groups.values())))}
    estimator = eq.Equations(surplus, {"surplus": np.zeros(len(owners))}, columns=columns)
    # A group that the strata already determine has no surplus, and so no standard error to warn of.
    with eq.collected_warnings():
        test = fit.refit(weighting.before(estimator), cov_type="HC0", use_t=True)
    # A survey charges a degree of freedom for each group, though they are tested one at a time.
    degrees = max(test.df_resid or 1, fit.df_resid or 1)
    pvalues = 2 * stdtr(degrees, -test.tvalues.abs())
    clear = (pvalues * len(owners) < _CLEAR) & (test.params.abs() * fit.nobs >= _LEAST_SURPLUS)
    order = np.argsort(-test.tvalues.abs().to_numpy(), kind="stable")
    return list(dict.fromkeys(owners[order][clear.to_numpy()[order]].tolist()))
