"""`MissingCovariateOrdinal`: its arguments, and the estimator that it makes of `hsieh2011`."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import choose, names_in
from eqsolve.models._regression.ordinal import OrdinalFit, level_list, ordered_outcome
from eqsolve.models._regression.proportional_odds import ProportionalOdds
from eqsolve.models._two_phase.fit import TwoPhaseFit
from eqsolve.models._two_phase.hsieh2011 import Methods
from eqsolve.models._two_phase.model import TwoPhaseModel
from eqsolve.models._two_phase.phases import Needs, Variables
from eqsolve.models._two_phase.selection import Source

# In standard errors. A bias of this size takes a 95% interval's coverage down to 92%.
_MATERIAL_GAP = 0.5


class MissingCovariateOrdinalFit(OrdinalFit, TwoPhaseFit):
    """A `MissingCovariateOrdinal` result."""

    def screens(self) -> Sequence[eq.Screen] | None:
        return None if self.estimator._is_approximate(self.findings) else super().screens()

    def review(self) -> None:
        super().review()
        model = self.estimator
        if not model._is_approximate(self.findings):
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
                "The approximate estimates are far from the exact ones. "
                f"Method 'cumulative' gives {worst} = {self.params[worst]:.3g} and the exact 'conditional' "
                f"gives {reference.params[worst]:.3g}, {gaps[worst]:.1f} standard errors away. 'cumulative' "
                "is biased when selection differs between the levels that it pools; odds that are not "
                "proportional also part the two. Use method='conditional'."
            )
        eq.warn(message)


class MissingCovariateOrdinal(TwoPhaseModel):
    """Proportional odds, logit P(Y ≤ j) = cut_j − x'β, when some covariates are missing at random.

    A record is validated if it has every incomplete covariate. Validation may depend on the outcome and the
    stratum, but not on the missing values themselves. If a surrogate or a complete covariate is continuous,
    a logistic model of being validated takes the place of cell frequencies; the summary names it.

    Args:
        formula: Such as "y ~ x + z". The covariates with gaps in the data are the incomplete ones.
        surrogates: Always-observed stand-ins for them, unrelated to the outcome given the covariates.
        method: "conditional" (the exact likelihood of the validated records), "jcl" (which adds the other
            records' outcomes, and needs discrete strata), "cumulative" (the paper's approximation to it),
            "ipw" (inverse probability weights) or "cc" (complete cases).
        strata: The variables that define strata. By default, the surrogates and the complete covariates.
        selection: In place of cell frequencies (the paper's np): a logistic formula such as "~ y + w" (vp);
            a column with each subject's known probability, or one column for each level of the outcome (sp).
        outcome_probabilities: For "cumulative", in place of cell frequencies: one column for each level,
            with the known P(Y = level | stratum). With known selection this is the paper's t.
        levels: As for `Ordinal`.

    Raises:
        DataError: When it is fitted, if the outcome or a surrogate has gaps, or a level has nobody validated.

    >>> import eqsolve as eq
    >>> model = eq.models.MissingCovariateOrdinal(
    ...     "stage ~ unfavorable + relapse", surrogates=["local_unfavorable"]
    ... )
    >>> list(model.fit(eq.datasets.wilms()).odds_ratios().index)
    ['unfavorable', 'relapse']
    """

    fit_class = MissingCovariateOrdinalFit
    _needs: ClassVar = {
        "conditional": Needs.RATES_AT_EVERY_LEVEL | Needs.WORKING_MODELS,
        "jcl": Needs.RATES_BY_STRATUM,
        "cumulative": Needs.RATES_AND_STRATA,
        "ipw": Needs.OWN_RATE | Needs.WORKING_MODELS,
        "cc": Needs.NOTHING,
    }

    def __init__(
        self,
        formula: str,
        surrogates: Sequence[str] | str = (),
        method: str = "conditional",
        *,
        strata: Sequence[str] | str | None = None,
        selection: Sequence[str] | str | None = None,
        outcome_probabilities: Sequence[str] | None = None,
        levels: Sequence[Hashable] | None = None,
    ) -> None:
        super().__init__(formula, surrogates, strata, selection)
        self.method, self.levels = choose("method", method, self._needs), level_list(levels)
        self.outcome_probabilities = names_in(outcome_probabilities)
        if self.outcome_probabilities and method != "cumulative":
            raise eq.DataError("Only method='cumulative' uses outcome_probabilities=. Leave it out.")

    def _phase_one(self, data: pd.DataFrame, design: eq.Design) -> eq.Categories:
        return ordered_outcome(design, data, self.levels)

    def _is_approximate(self, variables: Variables) -> bool:
        return (
            self.method == "cumulative" and bool(variables.incomplete) and len(variables.phase_one.levels) > 2
        )

    def _notes(self, variables: Variables, outcome: eq.Categories) -> list[str]:
        notes = []
        if self._is_approximate(variables):
            notes.append(
                "The cumulative method is approximate with three or more levels; prefer conditional."
            )
        if known := self.outcome_probabilities:
            notes.append(f"The outcome's probabilities in each stratum are known: {', '.join(known)}.")
        return notes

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

    def _remedy(self) -> str:
        method = "conditional" if self.method in ("cumulative", "jcl") else self.method
        call = self._call(method=method, strata=None, outcome_probabilities=None)
        return f"For continuous variables, use {call}."

    def _estimator(self, data: pd.DataFrame, design: eq.Design, variables: Variables) -> eq.Estimator:
        outcome, method = variables.phase_one, self.method if design.incomplete else "cc"
        shares = self._known_shares(data, outcome)
        needs = Needs.RATES_AT_EVERY_LEVEL if shares and design.incomplete else self._needs[method]
        phases = self._phases(data, variables, needs=needs)
        _require_every_level(data, variables)
        odds = ProportionalOdds.of(design, outcome)
        function = getattr(Methods(odds, phases.selection, list(shares)), "cc" if method == "ipw" else method)
        exact = method == "cc" or (
            method == "conditional" and phases.selection.source is Source.KNOWN_BY_LEVEL
        )
        columns = {**phases.columns, **shares, "X": design, "y": outcome}
        estimator = odds.likelihood(function, columns, pseudo=not exact)
        if method == "ipw":
            return phases.weighting(data).applied(estimator, report=["beta", "cuts"])
        return estimator if exact else phases.stacked(estimator, report=["beta", "cuts"])


def _require_every_level(data: pd.DataFrame, variables: Variables) -> None:
    outcome = variables.phase_one
    seen = set(outcome.values(data)[variables.validated.values(data) == 1])
    for level, label in enumerate(outcome.labels):
        if level not in seen:
            raise eq.DataError(
                f"No record with {outcome.variables[0]} = {label} has all of "
                f"{', '.join(variables.incomplete)}, so its cut-points cannot be estimated. Merge that "
                "level with a neighbour."
            )
