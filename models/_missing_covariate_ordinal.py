"""Proportional odds with covariates missing at random (Hsieh, Lee, Shen and Liu, 2011).

Y is the outcome, X the incomplete covariates and V the stratum. δ is `validated`, π(k, V) is `rates[k]`,
P(Y = k | V) is `shares[k]`, and T_j = 1[Y ≤ j]. The paper's slopes have the opposite sign.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._families import bernoulli
from eqsolve.models._formulas import choose, names_in
from eqsolve.models._ordinal import OrdinalFit, ProportionalOdds, level_list, ordered_outcome
from eqsolve.models._selection import Selection, Validated, log_ratio, validated
from eqsolve.models._two_phase import TwoPhaseModel, Variables
from eqsolve.models._two_phase_fit import TwoPhaseFit

_USES = {"conditional": "rates", "cumulative": "strata", "ipw": "own rate", "cc": "nothing"}
_CONTINUOUS = (
    "For a continuous covariate, name the variables that selection depends on with strata=, or use method "
    "'conditional' or 'ipw' with a selection= model."
)
# In standard errors. A bias of this size takes a 95% interval's coverage down to 92%.
_MATERIAL_GAP = 0.5


@dataclass(frozen=True)
class Methods:
    """One subject's log-likelihood under each method. `known_shares` names the columns of P(Y = k | V)."""

    odds: ProportionalOdds
    selection: Selection
    known_shares: list[str]

    def cc(self, theta: Any, row: eq.Row) -> Any:
        return validated(row) * self.odds.loglik(theta, row)

    def ipw(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        self.selection.require_validated(theta, row, sample)
        return self.selection.weight(theta, row, sample) * self.odds.loglik(theta, row)

    def conditional(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Y given X, V and δ = 1: π(Y, V) p_Y / Σ_k π(k, V) p_k. A level with π = 0 drops out of the sum."""
        rates, own = self.selection.rates(theta, row, sample), self.selection.level(row)
        self.selection.warn_of_lost_strata(theta, row, sample, unless=(rates > 0).sum() > 1)
        # Nobody who counts has π = 0 at their own level, but the others' terms must stay finite.
        rates = jnp.where(rates > 0, rates, own)
        log_p = self.odds.log_probabilities(theta, row)
        return validated(row) * (jnp.log(rates @ own) + log_p @ own - jax.nn.logsumexp(log_p, b=rates))

    def cumulative(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Equations (3) and (4): a logistic regression for each T_j, offset by log π̃_j(1, V)/π̃_j(0, V)."""
        offsets, usable = jax.vmap(log_ratio, in_axes=1)(self._pooled_rates(theta, row, sample))
        row.warn_unless(
            usable,
            "Nobody is validated on one side of a cut-point, so the stratum's terms for that cut-point are "
            "left out of the fit. Merge strata with strata= to keep them.",
            cell="V" if self.selection.kind == "cells" else None,
        )
        terms = bernoulli(self.odds.at_or_below(row), self.odds.logits(theta, row) + offsets)
        return validated(row) * (usable * terms).sum()

    def _pooled_rates(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """π̃_j(a, V) of equations (9) and (10), indexed [a, j]. With cell frequencies it is equation (6)."""
        below = np.tri(self.odds.levels - 1, self.odds.levels)
        sides = np.stack([1 - below, below])
        shares = sides * (row[self.known_shares] if self.known_shares else self.selection.counts(sample)[0])
        # Where the stratum has nobody on one side of a cut-point, the levels there count equally.
        shares = jnp.where(shares.sum(axis=-1, keepdims=True) > 0, shares, sides)
        return shares @ self.selection.rates(theta, row, sample) / shares.sum(axis=-1)


class MissingCovariateOrdinalFit(OrdinalFit, TwoPhaseFit):
    """A `MissingCovariateOrdinal` result."""

    def review(self) -> None:
        super().review()
        model = self.estimator
        if not model._is_approximate(self.data):
            return
        exact = copy.copy(model)
        exact.method, exact.outcome_probabilities = "conditional", []
        held = {
            label: (self if label in self.params else self.nuisance).params[label] for label in self.fixed
        }
        try:
            reference = self.refit(exact, fixed=held)
        except eq.EqsolveError as error:
            message = (
                f"Method 'cumulative' is approximate, and 'conditional' failed as a check on it: {error}"
            )
        else:
            gaps = ((self.params - reference.params).abs() / reference.bse)[reference.bse > 0]
            if not gaps.max() > _MATERIAL_GAP:
                return
            worst = gaps.idxmax()
            message = (
                f"Method 'cumulative' gives {worst} = {self.params[worst]:.3g} and the exact 'conditional' "
                f"gives {reference.params[worst]:.3g}, {gaps[worst]:.1f} standard errors away. 'cumulative' "
                "is biased when selection differs between the levels that it pools; odds that are not "
                "proportional also part the two. Use method='conditional'."
            )
        eq.warn(message)


class MissingCovariateOrdinal(TwoPhaseModel):
    """Proportional odds, logit P(Y ≤ j) = cut_j − x'β, when some covariates are missing at random.

    A record is validated if it has every incomplete covariate. Validation may depend on the outcome and the
    stratum, but not on the missing values themselves.

    Args:
        formula: Such as "y ~ x + z". The covariates with gaps in the data are the incomplete ones.
        surrogates: Always-observed stand-ins for them, unrelated to the outcome given the covariates.
        method: "conditional" (the exact likelihood of the validated records), "cumulative" (the paper's
            approximation to it), "ipw" (inverse probability weights) or "cc" (complete cases).
        strata: The variables that define strata. By default, the surrogates and the complete covariates.
        selection: In place of cell frequencies (the paper's np): a logistic formula such as "~ y + w" (vp);
            a column with each subject's known probability, or one column for each level of the outcome (sp).
        outcome_probabilities: For "cumulative", in place of cell frequencies: one column for each level,
            with the known P(Y = level | stratum). With known selection this is the paper's t.
        levels: As for `Ordinal`.

    >>> import eqsolve as eq
    >>> model = eq.models.MissingCovariateOrdinal(
    ...     "stage ~ unfavorable + relapse", surrogates=["local_unfavorable"]
    ... )
    >>> list(model.fit(eq.datasets.wilms()).odds_ratios().index)
    ['unfavorable', 'relapse']
    """

    fit_class = MissingCovariateOrdinalFit

    def __init__(
        self,
        formula: str,
        surrogates: Sequence[str] | str = (),
        method: str = "conditional",
        *,
        strata: Sequence[str] | str | None = None,
        selection: Sequence[str] | str | None = None,
        outcome_probabilities: Sequence[str] | None = None,
        levels: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(formula, surrogates, strata, selection)
        self.method, self.levels = choose("method", method, _USES), level_list(levels)
        self.outcome_probabilities = names_in(outcome_probabilities)
        if self.outcome_probabilities and method != "cumulative":
            raise eq.DataError("Only method='cumulative' uses outcome_probabilities=. Leave it out.")

    def _variables(self, data: pd.DataFrame, design: eq.Design | None = None) -> Variables:
        design = design or eq.Design(self.formula, data)
        complete = tuple(name for name in design.variables if name not in design.incomplete)
        return Variables(ordered_outcome(design, data, self.levels), design.incomplete, complete)

    def _is_approximate(self, data: pd.DataFrame) -> bool:
        if self.method != "cumulative":
            return False
        variables = self._variables(data)
        return bool(variables.incomplete) and len(variables.phase_one.levels) > 2

    def _notes(self, data: pd.DataFrame) -> list[str]:
        caution = "The cumulative method is approximate with three or more levels; prefer conditional."
        known = (
            f"The outcome's probabilities in each stratum are known: {', '.join(self.outcome_probabilities)}."
        )
        return [caution] * self._is_approximate(data) + [known] * bool(self.outcome_probabilities)

    def _known_shares(self, data: pd.DataFrame, outcome: eq.Categories) -> dict[str, eq.Column]:
        names = self.outcome_probabilities
        if not names:
            return {}
        shares = [eq.Numeric(name, data, role="an outcome probability") for name in names]
        values = np.array([share.values(data) for share in shares])
        if (
            len(names) != len(outcome.levels)
            or (values < 0).any()
            or (abs(values.sum(axis=0) - 1) > 0.01).any()
        ):
            raise eq.DataError(
                "outcome_probabilities= must name one column for each level in order "
                f"({', '.join(outcome.labels)}), with probabilities that add up to 1 in every row."
            )
        return {f"share_{level}": share for level, share in enumerate(shares)}

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        design = eq.Design(self.formula, data)
        variables = self._variables(data, design)
        outcome, method = variables.phase_one, self.method if design.incomplete else "cc"
        shares = self._known_shares(data, outcome)
        uses = "rates" if shares and design.incomplete else _USES[method]
        phases = self._phases(data, variables, uses=uses, remedy=_CONTINUOUS)
        _require_every_level(data, variables)
        odds = ProportionalOdds.of(design, outcome)
        function = getattr(Methods(odds, phases.selection, list(shares)), method)
        exact = method == "cc" or (method == "conditional" and phases.selection.kind == "known by level")
        columns = {**phases.columns, **shares, "X": design, "y": outcome}
        estimator = odds.likelihood(function, columns, pseudo=not exact)
        return estimator if exact else phases.stacked(estimator, report=["beta", "cuts"])


def _require_every_level(data: pd.DataFrame, variables: Variables) -> None:
    outcome = variables.phase_one
    seen = set(outcome.values(data)[Validated(variables.incomplete).values(data) == 1])
    for level, label in enumerate(outcome.labels):
        if level not in seen:
            raise eq.DataError(
                f"No record with {outcome.variables[0]} = {label} has all of "
                f"{', '.join(variables.incomplete)}, so its cut-points cannot be estimated. Merge that "
                "level with a neighbour."
            )
