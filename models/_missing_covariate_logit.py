"""Logistic regression with covariates missing at random (Wang, Chen, Lee and Ou, 2002).

Y is the outcome, X the incomplete covariates, Z the complete ones and V the stratum. δ is `validated`,
π(y, V) is `rates[y]`, and η = β₀ + β₁'X + β₂'Z.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve.models._families import bernoulli
from eqsolve.models._formulas import choose, outcome_of
from eqsolve.models._selection import Selection, log_ratio, validated
from eqsolve.models._two_phase import TwoPhaseModel, Variables

_USES = {
    "jcl": "homogeneous strata",
    "vl": "rates",
    "npml": "strata",
    "ipw": "own rate",
    "jul": "homogeneous strata",
    "cc": "nothing",
}
_CONTINUOUS = (
    "For a continuous covariate, use method 'vl', 'ipw' or 'npml' and name the variables that selection depends "
    "on with strata=, or use 'vl' or 'ipw' with a selection= model."
)


def predictor(theta: Any, row: eq.Row) -> Any:
    return row["X"] @ theta["beta"]


def risk(theta: Any, row: eq.Row) -> Any:
    return jax.nn.sigmoid(predictor(theta, row))


def is_validated_control(row: eq.Row) -> Any:
    return validated(row) * (1 - row["y"])


@dataclass(frozen=True)
class Methods:
    """One subject's log-likelihood under each method. `incomplete` marks the design columns of β₁'X."""

    selection: Selection
    incomplete: np.ndarray

    def cc(self, theta: Any, row: eq.Row) -> Any:
        return validated(row) * bernoulli(row["y"], predictor(theta, row))

    def ipw(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Section 5.2."""
        self.selection.require_validated(theta, row, sample)
        return self.selection.weight(theta, row, sample) * bernoulli(row["y"], predictor(theta, row))

    def vl(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Equation (4): Y given X, V and δ = 1."""
        self.selection.warn_of_lost_strata(theta, row, sample)
        offset, usable = log_ratio(self.selection.rates(theta, row, sample))
        return usable * validated(row) * bernoulli(row["y"], predictor(theta, row) + offset)

    def jcl(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Section 3: `vl`, plus Y given V and δ = 0. Where π = 1 that is certain, and adds nothing."""
        rates = self.selection.rates(theta, row, sample)
        offset, usable = log_ratio(1 - rates)
        unvalidated = self._given_stratum(theta, row, sample, offset, usable & (rates > 0).all())
        return self.vl(theta, row, sample) + unvalidated

    def jul(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Equation (8): as `jcl`, but not conditional on δ."""
        return self.cc(theta, row) + self._given_stratum(theta, row, sample, 0.0, True)

    def _given_stratum(self, theta: Any, row: eq.Row, sample: eq.Sample, offset: Any, usable: Any) -> Any:
        """An unvalidated subject's term, from equation (5): logit P(Y = 1 | V) = β₀ + β₂'Z + R(V)."""
        of_x, of_z = theta["beta"] * self.incomplete, theta["beta"] * ~self.incomplete
        log_relative_risk = sample.log_mean_exp(
            lambda other: other["X"] @ of_x, "V", is_validated_control, empty=0.0
        )
        counted, known = usable * (1 - validated(row)), ~sample.is_empty("V", is_validated_control)
        row.warn_unless(
            known | (counted == 0),
            "A stratum has no validated control, so its unvalidated records are left out. Merge strata with strata=.",
            cell="V",
        )
        return known * counted * bernoulli(row["y"], row["X"] @ of_z + log_relative_risk + offset)

    def npml(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """The equations of section 5.3.

        Each γ is solved for through the logit of the fitted share of cases among the stratum's validated
        records. That is free to take any value, whereas most values of γ make ξ undefined.
        """

        def usable(other: eq.Row) -> Any:
            return (self.selection.rates(theta, other, sample.at(other)) > 0).all()

        self.selection.warn_of_lost_strata(theta, row, sample)
        subjects, chosen = self.selection.counts(sample)
        logit_share = theta["case_share"][row["V"]]
        shares = jax.nn.sigmoid(jnp.array([-logit_share, logit_share]))
        gamma, _ = log_ratio(subjects - chosen + chosen.sum() * shares)
        fitted = jax.nn.sigmoid(predictor(theta, row) + logit_share - gamma)
        counted = usable(row) * validated(row)
        # A stratum that is lost, or absent from a resample, has no equation; its parameter is pinned.
        unused = sample.total(lambda other: _stratum(theta, other), where=usable) == 0
        by_stratum = counted * (fitted - shares[1]) * _stratum(theta, row) + unused * (
            1 - theta["case_share"]
        )
        return counted * (row["y"] - fitted) * row["X"], by_stratum


def _stratum(theta: Any, row: eq.Row) -> Any:
    return 1.0 * (row["V"] == jnp.arange(len(theta["case_share"])))


def _at_observed_shares(theta: Any, sample: eq.Sample) -> dict[str, Any]:
    cases = sample.total(
        lambda other: _stratum(theta, other), where=lambda other: validated(other) * other["y"]
    )
    controls = sample.total(lambda other: _stratum(theta, other), where=is_validated_control)
    return {"case_share": jnp.log(cases / controls)}


class MissingCovariateLogit(TwoPhaseModel):
    """Logistic regression when some covariates are missing at random, as in a two-phase study.

    A record is validated if it has every incomplete covariate. Validation may depend on the outcome and the
    stratum, but not on the missing values themselves.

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

    >>> import eqsolve as eq
    >>> model = eq.models.MissingCovariateLogit("relapse ~ unfavorable + C(stage)", surrogates=["local_unfavorable"])
    >>> round(float(model.fit(eq.datasets.wilms()).params["unfavorable"]), 4)
    1.7198
    """

    def __init__(
        self,
        formula: str,
        surrogates: Sequence[str] | str = (),
        method: str = "jcl",
        *,
        strata: Sequence[str] | str | None = None,
        selection: Sequence[str] | str | None = None,
        event: Any = None,
    ) -> None:
        super().__init__(formula, surrogates, strata, selection)
        self.method, self.event = choose("method", method, _USES), event
        if method == "npml" and selection is not None:
            raise eq.DataError(
                "Method 'npml' uses no selection probabilities. Leave selection= out, and name the strata with strata=."
            )

    def _variables(self, data: pd.DataFrame, design: eq.Design | None = None) -> Variables:
        design = design or eq.Design(self.formula, data)
        outcome = eq.Categories.binary(outcome_of(design), data, event=self.event, role="the outcome")
        return Variables(
            outcome, design.incomplete, tuple(v for v in design.variables if v not in design.incomplete)
        )

    def _notes(self, data: pd.DataFrame) -> list[str]:
        outcome = self._variables(data).phase_one
        caution = "The joint unconditional likelihood (jul) can be inconsistent; prefer jcl."
        return [
            f"The event is {outcome.variables[0]} = {outcome.labels[1]}.",
            *[caution] * (self.method == "jul"),
        ]

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        design = eq.Design(self.formula, data)
        variables = self._variables(data, design)
        method = self.method if design.incomplete else "cc"
        phases = self._phases(data, variables, uses=_USES[method], remedy=_CONTINUOUS)
        function = getattr(Methods(phases.selection, design.involves(design.incomplete)), method)
        init = {"beta": design.zeros()}
        options: dict[str, Any] = {
            "columns": {**phases.columns, "X": design, "y": variables.phase_one},
            "predict": risk,
        }
        if method == "npml":
            init["case_share"] = pd.Series(
                0.0, [f"logit_case_share[{cell}]" for cell in phases.columns["V"].labels]
            )
            return eq.Equations(function, init, report=["beta"], start=_at_observed_shares, **options)
        if method == "cc":
            return eq.Likelihood(function, init, **options)
        return phases.stacked(eq.Likelihood(function, init, pseudo=True, **options), report=["beta"])
