"""A GLM with covariates missing not at random (Fang, Zhao & Shao, 2018)."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from numbers import Real
from typing import Any

import jax.numpy as jnp
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._families import FAMILIES, LINKS
from eqsolve.models._formulas import choose, names_in
from eqsolve.models._nonignorable_covariates import init_of
from eqsolve.models._nonignorable_glm_fit import NonignorableCovariateFit
from eqsolve.models._nonignorable_outcome import Outcome, labelled, outcome_column
from eqsolve.models._nonignorable_pseudo import Pseudo, pseudo_likelihood


class NonignorableCovariateGLM(eq.Model):
    """A GLM, h⁻¹(E[Y]) = α'u + β'z, whose covariates U may be missing because of their own values.

    Being a complete record may depend on Y and U in any way, but given them not on the instrument Z.

    Args:
        formula: Such as "y ~ u + age + z". Leave the instrument out if it has no direct effect (β = 0).
        family: "gaussian", "binomial" or "poisson", each with its canonical link.
        instrument: One column or several.
        covariate_model: A formula for each incomplete covariate, such as "u ~ age + I(z**2)": logistic
            for a 0/1 covariate, otherwise normal. Add one for any complete covariate that depends on Z.
        method: "adjusted" solves the adjusted score equation (2.5), with β and p(u | z) from the
            pseudo-likelihood (1.3); "pseudo" takes α from there too. For comparison, "mar" is maximum
            likelihood under missingness at random, and "cc" uses the complete records alone.
        variance: The variance of a gaussian outcome given the covariates, if it is known.
        event: Which of a binomial outcome's two values is the event; by default 1, True or the later one.
    """

    fit_class = NonignorableCovariateFit

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        instrument: str | Sequence[str],
        covariate_model: str | Sequence[str] | None = None,
        method: str = "adjusted",
        variance: float | None = None,
        event: Any = None,
    ) -> None:
        self.formula, self.family = formula, choose("family", family, ("gaussian", "binomial", "poisson"))
        self.instrument, self.covariate_model = names_in(instrument), names_in(covariate_model)
        self.method = choose("method", method, ("adjusted", "pseudo", "mar", "cc"))
        self.variance, self.event = variance, event
        if not self.instrument:
            raise eq.DataError(
                "Name an instrument: a complete column that predicts the incomplete covariate."
            )
        if not self.covariate_model and method != "cc":
            raise eq.DataError('Give a formula for each incomplete covariate, as in covariate_model="u ~ z".')
        if variance is not None and not (
            family == "gaussian" and isinstance(variance, Real) and 0 < variance < inf
        ):
            raise eq.DataError(
                "variance= takes a positive number, for a gaussian outcome only. Leave it out to estimate it."
            )

    def _outcome(self, data: pd.DataFrame) -> Outcome:
        return Outcome(
            self.formula,
            data,
            family=self.family,
            instruments=self.instrument,
            covariate_models=self.covariate_model,
            variance=self.variance,
            event=self.event,
        )

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        if self.method == "cc":
            return self._complete_cases(data)
        outcome = self._outcome(data)
        if self.method == "mar":
            return _missing_at_random(outcome)
        outcome.require_identified(data)
        if self.method == "pseudo" and not outcome.beta_labels:
            raise eq.IdentificationError(
                "With the instrument left out of the outcome formula, the pseudo-likelihood does not "
                "involve the outcome's coefficients. Use method='adjusted'."
            )
        return _instrumented(outcome, adjust=self.method == "adjusted")

    def _complete_cases(self, data: pd.DataFrame) -> eq.Estimator:
        design, family = eq.Design(self.formula, data), FAMILIES[self.family]
        link, level = LINKS[family.links[0]], design.constant()
        invalid = f"A {self.family} outcome must be {family.support}. Correct it."

        def loglik(theta: Any, row: eq.Row) -> Array:
            row.require(family.allows(row["y"]), invalid)
            return row.observed("X") * family.kernel(row["y"], row["X"] @ theta["beta"], link)

        def start(theta: Any, sample: eq.Sample) -> dict[str, Array]:
            return {"beta": level * link.predictor(sample.mean(lambda other: other["y"]))}

        columns = {"X": design, "y": outcome_column(design, data, self.family, self.event, "the outcome")}
        return eq.Likelihood(loglik, {"beta": design.zeros()}, pseudo=True, columns=columns, start=start)


def _instrumented(outcome: Outcome, *, adjust: bool) -> eq.Estimator:
    """The pseudo-likelihood, followed by the adjusted score where it is needed."""
    covariates, pseudo = outcome.covariates, pseudo_likelihood(outcome, reported=not adjust)
    pilots = [covariates.complete_record_fit(covariates.incomplete, everyone=False)]
    parts = (
        [covariates.complete_record_fit(covariates.complete, everyone=True)] if covariates.complete else []
    )
    (parts if pseudo.uses_complete_case_fit else pilots).append(outcome.complete_case_fit())
    parts.append(pseudo.estimator())
    if adjust or outcome.estimates_variance:
        parts.append(_adjusted_score(outcome, pseudo, reported=adjust))

    def coefficients(theta: Any) -> Array:
        return jnp.concatenate([theta["alpha"] if adjust else pseudo.alpha(theta), pseudo.beta(theta)])

    # The pseudo-likelihood reads the variance but cannot always determine it alone.
    coupled = outcome.estimates_variance and bool(outcome.beta_labels)
    return eq.stack(*parts, report=outcome.report(coefficients), coupled=coupled, pilot=eq.stack(*pilots))


def _adjusted_score(outcome: Outcome, pseudo: Pseudo, *, reported: bool) -> eq.Estimator:
    """Equation (2.5): the GLM's score with the imputed u* of (2.4) for every subject, observed or not."""
    terms, family = outcome.terms, outcome.family

    def score(theta: Any, row: eq.Row) -> Array:
        coefficients = jnp.concatenate([theta["alpha"], pseudo.beta(theta)])
        mixture, slopes = outcome.covariates.mixture(theta, row), terms.slopes(coefficients)
        predictor = outcome.predictor_over(mixture, coefficients, row)
        linked = predictor.link_of_mean(family)
        residual = outcome.y(row) - outcome.link.mean(linked)
        imputed = mixture.mean
        if family != "gaussian":
            # (2.4) is 0/0 where the slopes are 0. The small constant gives its limit E[u] there, smoothly.
            gap, spread = linked - terms.predictor(coefficients, row, imputed), mixture.total_variance
            imputed += slopes * gap * spread / (slopes @ slopes * spread + 1e-8)
        equations = terms.regressors(row, imputed) * residual
        if not outcome.estimates_variance:
            return equations
        explained = predictor.variance + jnp.exp(predictor.log_weights) @ (predictor.means - linked) ** 2
        return jnp.append(equations, residual**2 - explained - theta["variance"])

    def checked_score(theta: Any, row: eq.Row) -> Array:
        if outcome.estimates_variance:
            row.require(
                theta["variance"] > 0,
                "The estimated variance of the outcome is negative: covariate_model implies more variation "
                "in the outcome than there is. Check that model and the instrument, or give a known "
                "variance=.",
                error=eq.IdentificationError,
            )
        return score(theta, row)

    def with_mean_imputed(theta: Any, row: eq.Row) -> Array:
        coefficients = jnp.concatenate([theta["alpha"], pseudo.beta(theta)])
        return outcome.kernel(
            row, terms.predictor(coefficients, row, outcome.covariates.mixture(theta, row).mean)
        )

    def start(theta: Any, sample: eq.Sample) -> dict[str, Array]:
        variance = (
            {"variance": outcome.complete_case_variance(theta, sample)} if outcome.estimates_variance else {}
        )
        return {"alpha": terms.split(theta["complete_case"])[0], **variance}

    init: dict[str, Any] = {"alpha": labelled(None if reported else "adjusted", outcome.alpha_labels)}
    if family == "gaussian":
        init |= {"variance": 1.0} if outcome.estimates_variance else {}
        return eq.Equations(checked_score, init, columns=outcome.columns, start=start)
    # Newton's method can run off from the complete-case fit. The GLM with u* = E[u] starts it near the root.
    pilot = eq.Likelihood(with_mean_imputed, init, pseudo=True, columns=outcome.columns, start=start)
    return eq.Equations(score, init, columns=outcome.columns, pilot=pilot)


def _missing_at_random(outcome: Outcome) -> eq.Estimator:
    """The likelihood of Y and the incomplete covariates, with their missing values integrated out."""
    covariates = outcome.covariates

    def loglik(theta: Any, row: eq.Row) -> Array:
        outcome.require_support(row)
        predictor = outcome.predictor_over(covariates.given_observed(theta, row), theta["coefficients"], row)
        return predictor.log_density(outcome.family, outcome.y(row), outcome.variance(theta))

    def start(theta: Any, sample: eq.Sample) -> dict[str, Array]:
        variance = (
            {"variance": outcome.complete_case_variance(theta, sample)} if outcome.estimates_variance else {}
        )
        return {"coefficients": theta["complete_case"], **variance}

    init = {"coefficients": labelled(None, outcome.terms.labels), **init_of(covariates.incomplete)}
    return eq.Likelihood(
        loglik,
        init | ({"variance": eq.positive(1.0)} if outcome.estimates_variance else {}),
        columns=outcome.columns,
        report=outcome.report(lambda theta: theta["coefficients"]),
        start=start,
        pilot=eq.stack(
            outcome.complete_case_fit(), covariates.complete_record_fit(covariates.incomplete, everyone=False)
        ),
    )
