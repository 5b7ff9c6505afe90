"""`MissingCovariateLogit`: its arguments, and the estimator that it makes of `wang2002`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import choose, outcome_of
from eqsolve.models._two_phase.model import TwoPhaseModel
from eqsolve.models._two_phase.phases import Needs, Variables
from eqsolve.models._two_phase.terms import splines
from eqsolve.models._two_phase.wang2002 import Methods, at_observed_shares, risk, working_parts


class MissingCovariateLogit(TwoPhaseModel):
    """Logistic regression when some covariates are missing at random, as in a two-phase study.

    A record is validated if it has every incomplete covariate. Validation may depend on the outcome and the
    stratum, but not on the missing values themselves. If a surrogate or a complete covariate is continuous,
    working regressions take the place of cell frequencies and cell means; the summary names them.

    Args:
        formula: Such as "y ~ x + z". The covariates with gaps in the data are the incomplete ones.
        surrogates: Always-observed stand-ins for them, unrelated to the outcome given the covariates.
        method: "jcl" (joint conditional likelihood), "npml" (nonparametric maximum likelihood), "vl"
            (validation likelihood), "ipw" (inverse probability weights), "jul" (joint unconditional
            likelihood, which can be inconsistent) or "cc" (complete cases).
        strata: The variables that define strata. By default, the surrogates and the complete covariates.
        selection: In place of cell frequencies: a logistic formula such as "~ y + w + age"; a column with
            each subject's known probability; or two columns, with those for a control and for a case.
        event: Which of the outcome's two values is the event; by default 1, True or the later one.

    Raises:
        DataError: When it is fitted, if the outcome or a surrogate has gaps, or the method cannot use the
            strata.

    >>> import eqsolve as eq
    >>> formula = "relapse ~ unfavorable + C(stage)"
    >>> model = eq.models.MissingCovariateLogit(formula, surrogates=["local_unfavorable"])
    >>> round(float(model.fit(eq.datasets.wilms()).params["unfavorable"]), 4)
    1.7198
    """

    _needs: ClassVar = {
        "jcl": Needs.HOMOGENEOUS_STRATA | Needs.WORKING_MODELS,
        "vl": Needs.RATES_AT_EVERY_LEVEL | Needs.WORKING_MODELS,
        "npml": Needs.RATES_AND_STRATA,
        "ipw": Needs.OWN_RATE | Needs.WORKING_MODELS,
        "jul": Needs.HOMOGENEOUS_STRATA | Needs.WORKING_MODELS,
        "cc": Needs.NOTHING,
    }

    def __init__(
        self,
        formula: str,
        surrogates: Sequence[str] | str = (),
        method: str = "jcl",
        *,
        strata: Sequence[str] | str | None = None,
        selection: Sequence[str] | str | None = None,
        event: Hashable = None,
    ) -> None:
        super().__init__(formula, surrogates, strata, selection)
        self.method, self.event = choose("method", method, self._needs), event
        if method == "npml" and selection is not None:
            raise eq.DataError(
                "Method 'npml' uses no selection probabilities. Leave selection= out, and name the strata "
                "with strata=."
            )

    def _phase_one(self, data: pd.DataFrame, design: eq.Design) -> eq.Categories:
        return eq.Categories.binary(outcome_of(design), data, event=self.event, role="the outcome")

    def _notes(self, variables: Variables, outcome: eq.Categories) -> list[str]:
        notes = [f"The event is {outcome.variables[0]} = {outcome.labels[1]}."]
        if self.method == "jul":
            notes.append("The joint unconditional likelihood (jul) can be inconsistent; prefer jcl.")
        return notes

    def _remedy(self) -> str:
        call = self._call(method="jcl" if self.method == "npml" else self.method, strata=None)
        return f"For continuous variables, use {call}."

    def _estimator(self, data: pd.DataFrame, design: eq.Design, variables: Variables) -> eq.Estimator:
        method = self.method if design.incomplete else "cc"
        phases = self._phases(data, variables, needs=self._needs[method])
        methods = Methods(phases.selection, design.involves(design.incomplete), bool(phases.working))
        function = getattr(methods, "cc" if method == "ipw" else method)
        init = {"beta": design.zeros()}
        options: dict[str, Any] = {
            "columns": {**phases.columns, "X": design, "y": variables.phase_one},
            "predict": risk,
            "probability": True,
        }
        if method == "npml":
            init["case_share"] = pd.Series(
                0.5, [f"case_share[{cell}]" for cell in phases.columns["V"].labels]
            )
            return eq.Equations(function, init, report=["beta"], start=at_observed_shares, **options)
        if method == "cc":
            return eq.Likelihood(function, init, **options)
        if phases.working:
            options["columns"]["B"] = eq.Design(
                splines(phases.working), data, role="a variable of the strata"
            )
        estimator = eq.Likelihood(function, init, pseudo=True, **options)
        if method == "ipw":
            return phases.weighting(data).applied(estimator, report=["beta"])
        if not phases.working:
            return phases.stacked(estimator, report=["beta"])
        slopes, regression = working_parts(methods, design, phases.working, options["columns"])
        return phases.stacked(slopes, estimator, regression, report=["beta"], coupled=True)
