"""`TwoPhase`: its arguments, and the weighting that it gives another estimator."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._common.arguments import choose, names_in
from eqsolve.models._two_phase.columns import Auxiliary, SelectionTerms, is_formula, present, varies
from eqsolve.models._two_phase.terms import default_selection
from eqsolve.models._two_phase.weighted_fit import WeightedFit
from eqsolve.models._two_phase.weighting import Weighting

_CONTINUOUS = "Leave it out of strata=, and either name it in selection= or leave both to the default."


class TwoPhase(eq.Model):
    """Fit any estimator when only some records have all its variables, as in a two-phase study.

    Those records are called validated, and are weighted to stand for everybody. The chance of being validated
    may depend on whatever everybody has, but not on the missing values. By default the weights are then
    raked, so that they reproduce the whole sample's totals of some auxiliary variables (Deville and Särndal,
    1992; Breslow et al., 2009). The standard errors allow for both steps.

    Args:
        estimator: The analysis that complete data would get. Its outcome may be what is incomplete.
        surrogates: Always-observed columns that predict the incomplete variables, or being validated.
        method: "raking" or "ipw" (inverse probability weights).
        strata: Exactly the cells within which records were sampled; name the outcome if that was used.
        selection: In place of those, a logistic formula such as "~ y + w + age", or a column of known
            probabilities. With neither, π is logistic in the surrogates and the complete variables.
        calibrate: The terms of A, such as "~ age + C(stage)". By default A is the estimator's own scores on
            imputed data; see `eq.ImputedScores`.

    Raises:
        DataError: When it is fitted, if a stratum has nobody validated, or a variable of the design has gaps.

    >>> import eqsolve as eq
    >>> glm = eq.models.GLM("relapse ~ unfavorable + C(stage)", "binomial")
    >>> model = eq.models.TwoPhase(glm, ["local_unfavorable"], strata=["relapse", "local_unfavorable"])
    >>> round(float(model.fit(eq.datasets.wilms()).params["unfavorable"]), 2)
    1.64
    """

    fit_class = WeightedFit

    def __init__(
        self,
        estimator: eq.Estimator,
        surrogates: Sequence[str] | str = (),
        method: str = "raking",
        strata: Sequence[str] | str | None = None,
        selection: str | None = None,
        calibrate: str | None = None,
    ) -> None:
        if not isinstance(estimator, eq.Estimator):
            raise eq.DataError(
                "TwoPhase takes an estimator that is not yet fitted, as in TwoPhase(models.GLM('y ~ x'))."
            )
        self.estimator, self.surrogates = estimator, names_in(surrogates)
        self.method = choose("method", method, ("raking", "ipw"))
        self.strata = None if strata is None else names_in(strata)
        self.selection, self.calibrate = selection, calibrate
        if not all(isinstance(name, str) for name in (*self.surrogates, *(self.strata or ()))):
            raise eq.DataError("surrogates= and strata= take names of columns. Add the values to the data.")
        if not isinstance(selection, str | None):
            raise eq.DataError(
                "selection= takes a formula such as '~ y + w', or names a column of known probabilities."
            )
        if not (calibrate is None or (isinstance(calibrate, str) and calibrate.lstrip().startswith("~"))):
            raise eq.DataError("calibrate= takes the terms to rake to, such as '~ age + C(stage)'.")
        if method == "ipw" and calibrate is not None:
            raise eq.DataError("calibrate= is for method='raking'. Leave one of them out.")
        if method == "ipw" and strata is not None and selection is not None:
            raise eq.DataError("Plain weights come from strata= or from selection=. Give only one of them.")

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({self.estimator!r}, ", 1)

    def at_times(self, times: ArrayLike | None) -> eq.Estimator | None:
        if (timed := self.estimator.at_times(times)) is None:
            return None
        clone = copy.copy(self)
        clone.estimator = timed
        return clone

    def _always_observed(self, complete: eq.CompleteCases) -> list[str]:
        names = dict.fromkeys([*complete.variables, *self.surrogates, *(self.strata or ())])
        return [name for name in names if name not in complete.incomplete]

    def _selection(self, data: pd.DataFrame, complete: eq.CompleteCases) -> str | None:
        """The formula or the column in force."""
        if self.selection is not None or self.strata is not None:
            return self.selection
        names = self._always_observed(complete)
        if arrays := [name for name in names if name not in data]:
            raise eq.DataError(
                f"{arrays[0]!r} has several values for each record, which the default model of being "
                "validated cannot use. Say what that depends on, with strata= or selection=."
            )
        return default_selection(names, data)

    def _unraked(self, data: pd.DataFrame, complete: eq.CompleteCases) -> Weighting:
        chosen, selection = complete.values(data) == 1, self._selection(data, complete)
        rates: eq.Column | None = None
        named = [*self.surrogates, *(self.strata or ())]
        _require_phase_one(named, data, chosen)
        if is_formula(selection, data):
            _require_phase_one(eq.Design(selection, data).variables, data, chosen)
            rates = SelectionTerms(selection, data, chosen)
        elif selection is not None:
            rates = _known_rates(selection, data, chosen)
        return Weighting(complete, eq.Cells(self.strata or (), data, remedy=_CONTINUOUS), rates)

    def _auxiliary(self, data: pd.DataFrame, complete: eq.CompleteCases, cells: eq.Column) -> Auxiliary:
        chosen = complete.values(data) == 1
        if self.calibrate is not None:
            _require_phase_one(eq.Design(self.calibrate, data).variables, data, chosen)
            terms = eq.Design(self.calibrate, data, role="a variable to rake to")
            found = Auxiliary(terms, data, cells.values(data), chosen)
            if found.unmatched:
                raise eq.DataError(
                    f"No weights can match the total of {found.unmatched[0]!r}: it does not vary among the "
                    "validated records, given the strata and the other terms. Merge that category, or remove "
                    "the term from calibrate=."
                )
            return found
        try:
            scores = eq.ImputedScores(
                self.estimator, data, self.surrogates, cells.variables, complete=complete
            )
        except (eq.ConvergenceError, eq.IdentificationError) as error:
            raise type(error)(
                f"The estimator failed on imputed data, whose scores are raked to by default. {error} If it "
                "can be fitted to the validated records, give calibrate= or method='ipw'."
            ) from error
        return Auxiliary(scores, data, cells.values(data), chosen)

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        complete = eq.CompleteCases(self.estimator, data)
        # An unknown name is an error even if this method does not read it.
        for name in (*self.surrogates, *(self.strata or ())):
            eq.Categories(name, data.iloc[:1])
        if not complete.incomplete:
            return eq.stack(self.estimator, report=self.estimator).with_findings(complete)
        weighting = self._unraked(data, complete)
        if self.method == "raking":
            weighting = replace(weighting, auxiliary=self._auxiliary(data, complete, weighting.cells))
        if complete.unit:
            calibrated = weighting.auxiliary if self.calibrate else None
            _require_constant(complete.unit, [weighting.cells, weighting.rates, calibrated], data)
        return weighting.applied(self.estimator.among(complete)).with_findings(complete)


def _require_phase_one(names: Sequence[str], data: pd.DataFrame, chosen: np.ndarray) -> None:
    """A few stray gaps are left to `missing="drop"`, but that must not leave only the complete cases."""
    for name in names:
        if name in data and (~present(data[name]))[~chosen].mean() > 0.5:
            raise eq.DataError(
                f"{name!r} is missing in most of the records that are not validated, so it cannot be a "
                "surrogate or be used in strata=, selection= or calibrate=. Use columns that everybody has."
            )


def _known_rates(name: str, data: pd.DataFrame, chosen: np.ndarray) -> eq.Column:
    column = eq.Numeric(name, data)
    rates = column.values(data)
    if (invalid := np.where(chosen, ~((rates > 0) & (rates <= 1)), (rates <= 0) | (rates >= 1))).any():
        raise eq.DataError(
            f"The selection probability {name!r} is {rates[invalid][0]:g} in row {data.index[invalid][0]}. "
            "It must be above 0 and at most 1; for a record that is not validated, below 1 or missing. Pass "
            "probabilities, not weights."
        )
    return column


def _require_constant(unit: str, columns: Sequence[eq.Column | None], data: pd.DataFrame) -> None:
    for name in (name for column in columns if column for name in column.variables):
        if varies(data[name], [pd.factorize(data[unit])[0]]):
            raise eq.DataError(
                f"{name!r} varies among the records of one {unit!r}, but a unit is validated as a whole. "
                "Give strata=, selection= and calibrate= only variables that describe the unit."
            )
