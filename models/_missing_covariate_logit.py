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
    "For a continuous covariate, use method 'vl', 'ipw' or 'npml' and name the variables that selection "
    "depends on with strata=, or use 'vl' or 'ipw' with a selection= model."
)


def predictor(theta: Any, row: eq.Row) -> Any:
    return row["X"] @ theta["beta"]


def risk(theta: Any, row: eq.Row) -> Any:
    return jax.nn.sigmoid(predictor(theta, row))


def is_validated_control(row: eq.Row) -> Any:
    return validated(row) * (1 - row["y"])


@dataclass(frozen=True)
class ValidatedOnly:
    """The methods that also serve a missing outcome. `incomplete` marks the design columns of β₁'X."""

    selection: Selection
    incomplete: np.ndarray

    def cc(self, theta: Any, row: eq.Row) -> Any:
        return validated(row) * bernoulli(row["y"], predictor(theta, row))

    def ipw(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """Section 5.2."""
        self.selection.require_validated(theta, row, sample)
        return self.selection.weight(theta, row, sample) * bernoulli(row["y"], predictor(theta, row))


@dataclass(frozen=True)
class Methods(ValidatedOnly):
    """One subject's log-likelihood under each method."""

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
            "A stratum has no validated control, so its unvalidated records are left out. Merge strata with "
            "strata=.",
            cell="V",
        )
        return known * counted * bernoulli(row["y"], row["X"] @ of_z + log_relative_risk + offset)

    def npml(self, theta: Any, row: eq.Row, sample: eq.Sample) -> Any:
        """The equations of section 5.3, with each γ solved for through q, the stratum's fitted share of cases
        among its validated records: n H(γ) = n₁ − m₁ + m q, and `fitted` is H(η + ξ).

        The printed equation for γ is q(1 − q) times the one here. That adds false roots at q = 0 and 1, and
        ξ = logit q − γ is undefined when the maximum has q outside (0, 1), as it can with few validated
        cases.
        """
        row.warn_unless(
            self.selection.own_rate(theta, row, sample) > 0,
            "A cell has nobody validated, so its covariates are inferred from the model alone (a stratum "
            "with nobody is left out). Merge strata with strata=.",
            cell=["y", "V"],
        )
        subjects, chosen = self.selection.counts(sample)
        share, risk_now = theta["case_share"][row["V"]], risk(theta, row)
        shares = jnp.where(validated(row), jnp.array([1 - share, share]), 0.5)
        expected = jnp.where(validated(row), subjects - chosen + chosen.sum() * shares, 1.0)
        as_control, as_case = jnp.array([1 - risk_now, risk_now]) / expected
        total = shares[0] * as_control + shares[1] * as_case
        # The square roots are NaN outside the likelihood's domain, which sends the solver back.
        total += 0 * jnp.sqrt(total) * jnp.sqrt(expected).sum()
        fitted = share * as_case / total
        # A stratum with nobody validated has no equation, so its parameter is pinned.
        unused = sample.total(lambda other: _stratum(theta, other), where=validated) == 0
        by_stratum = validated(row) * (as_case - as_control) / total * _stratum(theta, row)
        return validated(row) * (row["y"] - fitted) * row["X"], by_stratum + unused * (
            0.5 - theta["case_share"]
        )


def _stratum(theta: Any, row: eq.Row) -> Any:
    return 1.0 * (row["V"] == jnp.arange(len(theta["case_share"])))


def _at_observed_shares(theta: Any, sample: eq.Sample) -> dict[str, Any]:
    share = sample.mean(lambda other: other["y"] * _stratum(theta, other), where=validated)
    size = sample.mean(lambda other: _stratum(theta, other), where=validated)
    return {"case_share": (share / size).clip(0.02, 0.98)}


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
    >>> formula = "relapse ~ unfavorable + C(stage)"
    >>> model = eq.models.MissingCovariateLogit(formula, surrogates=["local_unfavorable"])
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
                "Method 'npml' uses no selection probabilities. Leave selection= out, and name the strata "
                "with strata=."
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
                0.5, [f"case_share[{cell}]" for cell in phases.columns["V"].labels]
            )
            return eq.Equations(function, init, report=["beta"], start=_at_observed_shares, **options)
        if method == "cc":
            return eq.Likelihood(function, init, **options)
        return phases.stacked(eq.Likelihood(function, init, pseudo=True, **options), report=["beta"])
