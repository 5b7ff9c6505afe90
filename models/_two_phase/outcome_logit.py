"""`MissingOutcomeLogit`: its arguments, and the estimator that it makes of `lee2012`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, ClassVar

import pandas as pd

import eqsolve as eq
from eqsolve.models._common.arguments import choose, labelled, outcome_of
from eqsolve.models._two_phase.lee2012 import COVARIATES, STRATUM, Methods
from eqsolve.models._two_phase.misclassification import MissingOutcomeFit
from eqsolve.models._two_phase.model import TwoPhaseModel
from eqsolve.models._two_phase.phases import Needs, Phases, Variables
from eqsolve.models._two_phase.terms import main_effects, splines
from eqsolve.models._two_phase.wang2002 import risk, working_parts

_NO_RATES = (
    "The working regression of the outcome's surrogate has no estimate for {parameters}, as when a group has "
    "no validated case. Merge categories, or use method='ipw', which needs no such regression."
)


class MissingOutcomeLogit(TwoPhaseModel):
    """Logistic regression when the outcome, and perhaps some covariates, are missing at random.

    A record is validated if it has the outcome and every covariate. Validation may depend on the outcome's
    surrogate and the stratum, but not on the missing values themselves. If a variable is continuous, working
    regressions take the place of cell frequencies; the summary names them.

    Args:
        formula: Such as "y ~ C(x) + z".
        outcome_surrogate: An always-observed, two-valued stand-in for the outcome. It may err at rates that
            depend on the covariates.
        surrogates: Always-observed stand-ins for the incomplete covariates, unrelated to the outcome given
            the covariates.
        method: "jcl" (joint conditional likelihood), "vl" (validation likelihood), "ipw" (inverse
            probability weights) or "cc" (complete cases).
        strata: The variables that define strata. By default, the surrogates and the complete covariates.
        selection: In place of cell frequencies: a logistic formula such as "~ y0 + w"; a column with each
            subject's known probability; or two columns, with those for a negative and a positive surrogate.
        event: Which of the outcome's two values is the event; by default 1, True or the later one.

    Raises:
        DataError: When it is fitted, if a surrogate has gaps, or the outcome's does not have two values.

    >>> import eqsolve as eq
    >>> model = eq.models.MissingOutcomeLogit("unfavorable ~ relapse", outcome_surrogate="local_unfavorable")
    >>> list(model.fit(eq.datasets.wilms()).misclassification().columns)
    ['validated', 'misclassified', 'rate', 'std_error']
    """

    fit_class = MissingOutcomeFit
    _needs: ClassVar = {
        "jcl": Needs.HOMOGENEOUS_STRATA | Needs.WORKING_MODELS,
        "vl": Needs.RATES_BY_STRATUM | Needs.WORKING_MODELS,
        "ipw": Needs.OWN_RATE | Needs.WORKING_MODELS,
        "cc": Needs.NOTHING,
    }

    def __init__(
        self,
        formula: str,
        outcome_surrogate: str,
        surrogates: Sequence[str] | str = (),
        method: str = "jcl",
        *,
        strata: Sequence[str] | str | None = None,
        selection: Sequence[str] | str | None = None,
        event: Hashable = None,
    ) -> None:
        if not isinstance(outcome_surrogate, str):
            raise eq.DataError(
                "outcome_surrogate= takes the name of one column. List any others in surrogates=."
            )
        super().__init__(formula, surrogates, strata, selection)
        self.outcome_surrogate, self.method = outcome_surrogate, choose("method", method, self._needs)
        self.event = event

    def _outcome(self, data: pd.DataFrame, design: eq.Design) -> eq.Categories:
        return eq.Categories.binary(outcome_of(design), data, event=self.event)

    def _phase_one(self, data: pd.DataFrame, design: eq.Design) -> eq.Categories:
        outcome, role = self._outcome(data, design), "the outcome's surrogate"
        surrogate = eq.Categories.binary(self.outcome_surrogate, data, role=role)
        if set(surrogate.levels) == set(outcome.levels):
            return eq.Categories.binary(self.outcome_surrogate, data, event=outcome.levels[1], role=role)
        return surrogate

    def _notes(self, variables: Variables, outcome: eq.Categories) -> list[str]:
        name = outcome.variables[0]
        notes = [
            f"The event is {name} = {outcome.labels[1]}, and its surrogate is {self.outcome_surrogate} = "
            f"{variables.phase_one.labels[1]}."
        ]
        if variables.incomplete and name not in variables.incomplete:
            notes.append(f"{name} has no gaps. If validation may depend on it, use MissingCovariateLogit.")
        return notes

    def _check_roles(self, design: eq.Design, variables: Variables) -> None:
        if self.outcome_surrogate in design.variables:
            raise eq.DataError(
                f"The outcome's surrogate {self.outcome_surrogate!r} cannot also be a covariate. Remove it "
                "from the formula."
            )
        if design.response in self._stratum_names(variables):
            raise eq.DataError(
                f"The outcome {design.response!r} cannot define strata. Remove it from surrogates= and "
                "strata=."
            )

    def _remedy(self) -> str:
        event = "" if self.event is None else f", event={self.event!r}"
        glm, surrogates = (
            f"models.GLM({self.formula!r}, 'binomial'{event})",
            [self.outcome_surrogate, *self.surrogates],
        )
        return f"For continuous variables, use models.TwoPhase({glm}, surrogates={surrogates!r})."

    def _estimator(self, data: pd.DataFrame, design: eq.Design, variables: Variables) -> eq.Estimator:
        self._check_roles(design, variables)
        method = self.method if variables.incomplete else "cc"
        columns: dict[str, Any] = {"X": design, "y": self._outcome(data, design)}
        needs = self._needs[method]
        names = list(dict.fromkeys([*design.variables, *self._stratum_names(variables)]))
        continuous = self._continuous(data, names) if method in ("jcl", "vl") else []
        if method in ("jcl", "vl") and not continuous:
            columns["covariates"] = eq.Cells(design.variables, data, allow_gaps=True, strict=True)
        phases = self._phases(data, variables, needs=self._needs["jcl"] if continuous else needs)
        columns |= phases.columns
        formulas = self._working_formulas(data, names, continuous, phases)
        columns |= {name: eq.Design(formula, data) for name, formula in formulas.items()}
        has_splines = STRATUM in formulas and bool(design.incomplete)
        if has_splines:
            columns["B"] = eq.Design(splines(phases.working), data, role="a variable of the strata")
        methods = Methods(phases.selection, design.involves(design.incomplete), has_splines, tuple(formulas))
        estimator = eq.Likelihood(
            getattr(methods, "cc" if method == "ipw" else method),
            {"beta": design.zeros()},
            columns=columns,
            predict=risk,
            probability=True,
            pseudo=method != "cc",
        )
        if method == "ipw":
            return phases.weighting(data).applied(estimator, report=["beta"])
        parts: list[eq.Estimator] = []
        for name in formulas:
            labels = [f"{term}, y={level}" for level in (0, 1) for term in columns[name].labels]
            function = partial(methods.misclassified, name)
            parts.append(
                eq.Likelihood(
                    function, {name: labelled(name, labels)}, columns=columns, pseudo=True, failure=_NO_RATES
                )
            )
        if has_splines:
            slopes, regression = working_parts(methods, design, phases.working, columns)
            return phases.stacked(*parts, slopes, estimator, regression, report=["beta"], coupled=True)
        return estimator if method == "cc" else phases.stacked(*parts, estimator, report=["beta"])

    def _working_formulas(
        self, data: pd.DataFrame, names: list[str], continuous: list[str], phases: Phases
    ) -> dict[str, str]:
        """The terms of the surrogate's working regressions. Discrete variables need none."""
        if not continuous:
            return {}
        formulas = {COVARIATES: main_effects(names, data, set(names) - set(continuous))}
        if self.method == "jcl" and phases.working:
            cells = phases.columns["V"].variables
            formulas[STRATUM] = (
                f"{main_effects(cells, data, cells)} + {splines(phases.working).removeprefix('~ 0 + ')}"
            )
        return formulas
