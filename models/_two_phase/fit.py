"""The result of a model for data missing at random: who is validated, and what that depends on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._two_phase import validation
from eqsolve.models._two_phase.columns import is_formula, present
from eqsolve.models._two_phase.phases import Needs, Variables
from eqsolve.models._two_phase.terms import main_effects
from eqsolve.models._two_phase.unexplained_selection import SelectionCheck
from eqsolve.models._two_phase.weighting import Weighting


class TwoPhaseFit(eq.Fit):
    """The result of a model for data missing at random, with its missingness by cell."""

    def effect_scale(self) -> str:
        return "log odds"

    def _roles(self) -> tuple[pd.DataFrame, Variables, list[str]]:
        return self.data, self.findings, self.estimator._stratum_names(self.findings)

    def _is_discrete(self, name: str, data: pd.DataFrame) -> bool:
        return not self.estimator._continuous(data, [name])

    def missingness(self) -> pd.DataFrame:
        """Count the subjects, and those with every variable, by outcome and stratum.

        Returns:
            A frame by cell, with `subjects`, `validated` and `share_validated`. Continuous variables are left
            out of the cells.

        >>> import eqsolve as eq
        >>> model = eq.models.MissingCovariateLogit("relapse ~ unfavorable", "local_unfavorable")
        >>> model.fit(eq.datasets.wilms()).missingness()["validated"].tolist()
        [537, 250, 415, 156]
        """
        data, variables, strata = self._roles()
        outcome = data[variables.phase_one.variables[0]]
        if pd.api.types.is_string_dtype(outcome.dtype):
            outcome = outcome.astype(pd.CategoricalDtype(variables.phase_one.levels))
        keys = [outcome, *(data[name] for name in strata if self._is_discrete(name, data))]
        return validation.cell_counts(keys, self.freq_weights, variables.validated.values(data) == 1)

    def selection_model(self, formula: str | None = None) -> eq.Fit:
        """Fit a logistic regression of being validated on what is always observed.

        A clear effect of the outcome means that the complete cases are biased.

        Args:
            formula: Its terms. By default they are the outcome, the surrogates, the strata and the complete
                covariates.

        Returns:
            A `Fit`.

        Raises:
            DataError: If no value is missing.

        >>> import eqsolve as eq
        >>> model = eq.models.MissingCovariateLogit("relapse ~ unfavorable", "local_unfavorable")
        >>> model.fit(eq.datasets.wilms()).selection_model("~ stage").labels
        ('Intercept', 'stage')
        """
        data, variables, strata = self._roles()
        if not variables.incomplete:
            raise eq.DataError("No value is missing, so there is no selection to model.")
        names = [*variables.phase_one.variables, *self.estimator.surrogates, *strata, *variables.complete]
        groups = [*variables.phase_one.variables, *(name for name in strata if self._is_discrete(name, data))]
        formula = formula or main_effects(names, data, groups)
        return self.refit(validation.SelectionModel(formula, variables.validated))

    def _selection_check(self) -> SelectionCheck | None:
        model = self.estimator
        if model.method == "cc":
            return None
        is_default = model.selection is None and model.strata is None
        columns = self.derived_columns
        if is_default and "selection_terms" not in columns:
            return None
        data, variables, strata = self._roles()
        selection = model._selection(data, variables)
        if not variables.incomplete or not (selection is None or is_formula(selection, data)):
            return None
        names = [*variables.phase_one.variables, *model.surrogates, *variables.complete, *strata]
        if "selection_terms" in columns:
            weighting = Weighting(columns["validated"], eq.Cells([], data), columns["selection_terms"])
        else:
            weighting = model._phases(data, variables, needs=Needs.OWN_RATE).weighting(data)
        return SelectionCheck(weighting, list(dict.fromkeys(names)), is_default)

    def review(self) -> None:
        if check := self._selection_check():
            check.review(self)

    def screens(self) -> Sequence[eq.Screen] | None:
        return check.screens(self.data) if (check := self._selection_check()) else []

    def notes(self) -> Sequence[str | pd.DataFrame]:
        model = self.estimator
        data, variables, strata = self._roles()
        columns = self.derived_columns
        notes: list[str | pd.DataFrame] = list(model._notes(variables, columns["y"]))
        if not variables.incomplete:
            return [*notes, "No value is missing, so this is the ordinary fit."]
        seen = np.mean([present(data[name]) for name in variables.incomplete], axis=0)
        complete, partial = (
            int(self.freq_weights[rows].sum()) for rows in (seen == 1, (seen > 0) & (seen < 1))
        )
        notes.append(validation.count_note(variables.incomplete, complete, self.nobs))
        if len(variables.incomplete) > 1:
            notes.append(f"{partial:,} records have only some of these, and count as unvalidated.")
        if model.method == "cc":
            notes.append(
                "Complete cases are biased if being validated depends on the outcome; see selection_model()."
            )
        else:
            notes += validation.selection_notes(model._selection(data, variables), strata, data, seen == 1)
        if splines := columns.get("B"):
            cells = ", ".join(columns["V"].variables)
            notes.append(
                "The unvalidated records' relative risk comes from a working log-linear regression, among "
                f"validated controls, on natural splines of {', '.join(splines.variables)}"
                + (f" and the cells of {cells}." if cells else ".")
            )
        return [*notes, *validation.cell_notes(self.missingness())]
