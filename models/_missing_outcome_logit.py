"""Logistic regression with the outcome and covariates missing at random (Lee, Li, Hsieh and Huang, 2012).

Y is the outcome and Y⁰ its surrogate, X the incomplete covariates, Z the complete ones and V the stratum.
δ is `validated` and π(y⁰, V) is `rates[y⁰]`. `classified[y, y⁰]` is P(Y⁰ = y⁰ | Y = y), so that the paper's
misclassification rates θ and φ are its entries [1, 0] and [0, 1].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

import eqsolve as eq
from eqsolve.models._families import bernoulli
from eqsolve.models._formulas import choose, outcome_of
from eqsolve.models._misclassification import MissingOutcomeFit
from eqsolve.models._missing_covariate_logit import ValidatedOnly, is_validated_control, predictor, risk
from eqsolve.models._selection import log_ratio, present, validated
from eqsolve.models._two_phase import TwoPhaseModel, Variables

_USES = {"jcl": "homogeneous strata", "vl": "rates by strata", "ipw": "own rate", "cc": "nothing"}
_CONTINUOUS = (
    "For a continuous covariate use method='ipw'; if it is always observed, also name the variables that "
    "selection depends on with strata=, or give a selection= model."
)


@dataclass(frozen=True)
class Methods(ValidatedOnly):
    """One subject's log-likelihood under each method. `cc` and `ipw` (sections 4.1 and 4.2) are inherited."""

    def vl(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Equations (9) and (10): Y given X, V and δ = 1."""
        self.selection.warn_of_lost_strata(theta, row, sample)
        rates = self.selection.rates(theta, row, sample)
        offset, _ = log_ratio(self._classified(theta, sample, ["V", "covariates"]) @ rates)
        return (rates > 0).all() * validated(row) * bernoulli(row["y"], predictor(theta, row) + offset)

    def jcl(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Equations (12) and (13): `vl`, plus Y⁰ given V and δ = 0. Where that is certain it adds nothing."""
        rates = self.selection.rates(theta, row, sample)
        counted = ((rates > 0) & (rates < 1)).all() * (1 - validated(row))
        log_odds, known = self._given_stratum(theta, row, sample)
        row.warn_unless(
            known | (counted == 0),
            "A stratum has no validated control, so its unvalidated records are left out. Merge strata "
            "with strata=.",
            cell="V",
        )
        outcome = jax.nn.sigmoid(jnp.array([-log_odds, log_odds]))
        surrogate, uncertain = log_ratio((1 - rates) * (outcome @ self._classified(theta, sample, ["V"])))
        unvalidated = counted * known * uncertain * bernoulli(row["phase_one"], surrogate)
        return self.vl(theta, row, sample) + unvalidated

    def _given_stratum(self, theta: Any, row: eq.Row, sample: eq.Sample) -> tuple[Any, Any]:
        """Equations (11) and (16): logit P(Y = 1 | V) = β₀ + β₂'Z + R(V), and whether R can be estimated."""
        if not self.incomplete.any():
            return predictor(theta, row), True
        of_x, of_z = theta["beta"] * self.incomplete, theta["beta"] * ~self.incomplete
        log_relative_risk = sample.log_mean_exp(
            lambda other: other["X"] @ of_x,
            "V",
            is_validated_control,
            weight=lambda other: self._weight(theta, other, sample),
            empty=0.0,
        )
        return row["X"] @ of_z + log_relative_risk, ~sample.is_empty("V", is_validated_control)

    def _classified(self, theta: Any, sample: eq.Sample, by: list[str]) -> Any:
        """Equations (5) to (8), or (14) and (15): the shares of Y⁰ given Y within cells, weighted by δ/π.

        A cell with no validated record at some Y borrows from its stratum, and a stratum from everybody.
        """

        def cross(other: eq.Row) -> Any:
            outcome = jnp.array([1 - other["y"], other["y"]])
            return self._weight(theta, other, sample) * jnp.outer(outcome, self.selection.level(other))

        table = sample.total(cross, by or None)
        totals = table.sum(axis=1, keepdims=True)
        borrowed = self._classified(theta, sample, by[:-1]) if by else jnp.eye(2)
        return jnp.where(totals > 0, table / jnp.where(totals > 0, totals, 1.0), borrowed)

    def _weight(self, theta: Any, other: eq.Row, sample: eq.Sample) -> Any:
        """δ/π, or 0 in a stratum where nobody stands for one value of Y⁰."""
        rates = self.selection.rates(theta, other, sample.at(other))
        usable = (rates > 0).all()
        return usable * validated(other) / jnp.where(usable, rates @ self.selection.level(other), 1.0)


class MissingOutcomeLogit(TwoPhaseModel):
    """Logistic regression when the outcome, and perhaps some covariates, are missing at random.

    A record is validated if it has the outcome and every covariate. Validation may depend on the outcome's
    surrogate and the stratum, but not on the missing values themselves.

    Args:
        formula: Such as "y ~ C(x) + z". Methods "jcl" and "vl" need every covariate to be categorical.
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

    >>> import eqsolve as eq
    >>> model = eq.models.MissingOutcomeLogit("unfavorable ~ relapse", outcome_surrogate="local_unfavorable")
    >>> list(model.fit(eq.datasets.wilms()).misclassification().columns)
    ['validated', 'misclassified', 'rate', 'std_error']
    """

    fit_class = MissingOutcomeFit

    def __init__(
        self,
        formula: str,
        outcome_surrogate: str,
        surrogates: Sequence[str] | str = (),
        method: str = "jcl",
        *,
        strata: Sequence[str] | str | None = None,
        selection: Sequence[str] | str | None = None,
        event: Any = None,
    ) -> None:
        if not isinstance(outcome_surrogate, str):
            raise eq.DataError(
                "outcome_surrogate= takes the name of one column. List any others in surrogates=."
            )
        super().__init__(formula, surrogates, strata, selection)
        self.outcome_surrogate, self.method = outcome_surrogate, choose("method", method, _USES)
        self.event = event

    def _outcome(self, data: pd.DataFrame, design: eq.Design) -> eq.Categories:
        return eq.Categories.binary(outcome_of(design), data, event=self.event)

    def _variables(self, data: pd.DataFrame, design: eq.Design | None = None) -> Variables:
        design = design or eq.Design(self.formula, data)
        outcome, role = self._outcome(data, design), "the outcome's surrogate"
        surrogate = eq.Categories.binary(self.outcome_surrogate, data, role=role)
        if set(surrogate.levels) == set(outcome.levels):
            surrogate = eq.Categories.binary(self.outcome_surrogate, data, event=outcome.levels[1], role=role)
        gaps = () if present(data[outcome.variables[0]]).all() else outcome.variables
        complete = tuple(name for name in design.variables if name not in design.incomplete)
        return Variables(surrogate, (*gaps, *design.incomplete), complete)

    def _notes(self, data: pd.DataFrame) -> list[str]:
        design = eq.Design(self.formula, data)
        outcome, variables = self._outcome(data, design), self._variables(data, design)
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

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        design = eq.Design(self.formula, data)
        variables = self._variables(data, design)
        self._check_roles(design, variables)
        method = self.method if variables.incomplete else "cc"
        columns: dict[str, Any] = {"X": design, "y": self._outcome(data, design)}
        if method in ("jcl", "vl"):
            columns["covariates"] = eq.Cells(
                design.variables, data, allow_gaps=True, strict=True, remedy=_CONTINUOUS
            )
        phases = self._phases(data, variables, uses=_USES[method], remedy=_CONTINUOUS)
        estimator = eq.Likelihood(
            getattr(Methods(phases.selection, design.involves(design.incomplete)), method),
            {"beta": design.zeros()},
            columns=phases.columns | columns,
            predict=risk,
            pseudo=method != "cc",
        )
        return estimator if method == "cc" else phases.stacked(estimator, report=["beta"])
