"""Finds what being validated depends on, though the strata or the selection model leave it out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import NormalDist
from types import ModuleType
from typing import Any

import jax.numpy as jnp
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


def _is_measurement(values: pd.Series) -> bool:
    return values.dtype.kind in "iufmM" and values.nunique() > _MOST_GROUPS


def _by_rank(ranks: Any) -> list[Any]:
    """The lower half and the outer fifths."""
    return [ranks <= 0.5, ranks <= 0.2, ranks > 0.8, abs(ranks - 0.5) > 0.3]


def _indicators(values: pd.Series) -> np.ndarray:
    """The commonest values, or for a measurement its groups by rank."""
    if _is_measurement(values):
        return 1.0 * np.column_stack(_by_rank(values.rank(pct=True).to_numpy(float)))
    codes = pd.factorize(values)[0]
    return 1.0 * (codes[:, None] == np.argsort(-np.bincount(codes), kind="stable")[:_MOST_GROUPS])


@dataclass(frozen=True)
class SelectionCheck:
    """Tests whether δ − π has a mean of 0 in groups of the `observed` variables.

    Strata or a selection model that the user chose are tested for the variables that they leave out. The
    default model is tested for curves in its variables, and for interactions of two.
    """

    weighting: Weighting
    observed: Sequence[str]
    is_default: bool

    def _names(self, data: pd.DataFrame) -> list[str]:
        used = () if self.is_default else (self.weighting.rates or self.weighting.cells).variables
        return [
            name for name in self.observed if name not in used and name in data and present(data[name]).all()
        ]

    def _surplus(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        return (row[VALIDATED] - self.weighting.weights.rate(theta, row, sample)) * row["groups"]

    def screens(self, data: pd.DataFrame) -> list[eq.Screen]:
        if not (names := self._names(data)):
            return []
        columns = {**self.weighting.columns, "groups": _AnyGroups(names, data, self.is_default)}
        return [eq.Screen(self._surplus, columns, limit=-NormalDist().inv_cdf(_CLEAR / 2))]

    def review(self, fit: eq.Fit) -> None:
        data = fit.data
        groups = {repr(name): _indicators(data[name]) for name in self._names(data)}
        for one, other in combinations(list(groups)[:_MOST_PAIRED] if self.is_default else (), 2):
            groups[f"{one} with {other}"] = groups[one][:, :1] * groups[other][:, :1]
        if not (found := groups and self._unexplained(fit, groups)):
            return
        if self.is_default:
            eq.warn(
                "The default model of being validated has only main effects, and clearly misfits in "
                f"{', '.join(found[:_MOST_NAMED])}, so the estimates may be biased. Name the cells of the "
                "design with strata=, or give a richer selection=."
            )
        else:
            where = "selection=" if self.weighting.rates else "strata="
            eq.warn(
                f"Being validated clearly depends on {', '.join(found)}, which {where} leaves out, so the "
                f"estimates may be biased. Add it to {where}; see selection_model()."
            )

    def _unexplained(self, fit: eq.Fit, groups: Mapping[str, np.ndarray]) -> list[str]:
        """The owners of a group in which δ − π clearly has another mean than 0, the clearest first."""
        from scipy.special import stdtr

        owners = np.array([name for name, columns in groups.items() for _ in columns.T])
        estimator = eq.Equations(
            lambda theta, row, sample: self._surplus(theta, row, sample) - theta["surplus"],
            {"surplus": np.zeros(len(owners))},
            columns={"groups": Given(np.hstack(list(groups.values())))},
        )
        # A group that the strata already determine has no surplus, and so no standard error to warn of.
        with eq.collected_warnings():
            test = fit.refit(self.weighting.before(estimator), cov_type="HC0", use_t=True)
        # A survey charges a degree of freedom for each group, though they are tested one at a time.
        degrees = max(test.df_resid or 1, fit.df_resid or 1)
        pvalues = 2 * stdtr(degrees, -test.tvalues.abs())
        clear = (pvalues * len(owners) < _CLEAR) & (test.params.abs() * fit.nobs >= _LEAST_SURPLUS)
        order = np.argsort(-test.tvalues.abs().to_numpy(), kind="stable")
        return list(dict.fromkeys(owners[order][clear.to_numpy()[order]].tolist()))


class _AnyGroups(eq.Column):
    """Every group that a review might choose in data like `data`, and with `pairs` those of two variables."""

    def __init__(self, names: Sequence[str], data: pd.DataFrame, pairs: bool) -> None:
        self.variables, self._pairs = tuple(names), pairs
        self._columns = [
            eq.Numeric(name, data) if data[name].dtype.kind in "biuf" else eq.Categories(name, data)
            for name in names
        ]
        self._is_ranked = [_is_measurement(data[name]) for name in names]
        shares = [pd.Series(each.values(data)).value_counts(normalize=True) for each in self._columns]
        # One data set may have so few values of a measurement that they are its groups.
        self._shares = [
            each if not ranked or each.iloc[:_MOST_GROUPS].sum() > 0.9 else each[:0]
            for each, ranked in zip(shares, self._is_ranked, strict=True)
        ]

    def _of(self, columns: Sequence[Any], xp: ModuleType) -> Any:
        groups, firsts = [], []
        for values, is_ranked, shares in zip(columns, self._is_ranked, self._shares, strict=True):
            levels = [values == level for level in shares.index[: 2 * _MOST_GROUPS]]
            by_rank = _by_rank(_ranks(values, xp)) if is_ranked else []
            groups += [*levels, *by_rank]
            firsts.append([*levels[: (shares >= shares.max() / 2).sum()], *by_rank[:1]])
        for one, other in combinations(firsts[:_MOST_PAIRED] if self._pairs else (), 2):
            groups += [first & second for first in one for second in other]
        return 1.0 * xp.stack(groups, axis=1)

    def values(self, data: pd.DataFrame) -> np.ndarray:
        return self._of([each.values(data) for each in self._columns], np)

    def traced(self, data: Mapping[str, Array]) -> Array:
        return self._of([each.traced(data) for each in self._columns], jnp)


def _ranks(values: Any, xp: ModuleType) -> Any:
    """As shares of the rows with a value. Ties get their mean."""
    ordered = xp.sort(values)
    below, upto = (xp.searchsorted(ordered, values, side=side) for side in ("left", "right"))
    return (1.0 * below + upto + 1) / 2 / (~xp.isnan(values)).sum()
