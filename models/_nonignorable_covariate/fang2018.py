"""A GLM with covariates missing not at random (Fang, Zhao and Shao, 2018).

The pseudo-likelihood (1.3) is that of the instrument given (Y, U) in the complete records. Each contributes
log f(zᵢ) − log meanⱼ f(zⱼ), with f(z) = p(y | u, z) p(u | z) and j over all subjects. The adjusted score
(2.5) then gives α.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled
from eqsolve.models._nonignorable_covariate.covariates import init_of
from eqsolve.models._nonignorable_covariate.outcome import Outcome


class Pseudo:
    """Equation (2.7), for an instrument that is not in the outcome formula: only p(u | z) remains."""

    uses_complete_case_fit = reads_adjusted_alpha = False

    def __init__(self, outcome: Outcome, *, reported: bool) -> None:
        self.outcome, self.reported = outcome, reported

    def estimator(self) -> eq.Estimator:
        outcome, covariates = self.outcome, self.outcome.covariates

        def loglik(theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
            def log_f(other: eq.Row) -> Array | float:
                return sum(
                    covariates.paired_log_densities(theta, row, other), self.log_outcome(theta, row, other)
                )

            outcome.require_support(row)
            log_ratio = log_f(row) - sample.log_mean_exp(log_f, smooth_in=outcome.smooth_in)
            return covariates.all_observed(row) * log_ratio - self.penalty(theta, row, sample)

        init = self.init() | init_of(covariates.incomplete)
        start = self.start if self.init() else None
        return eq.Likelihood(loglik, init, pseudo=True, columns=outcome.columns, start=start)

    def init(self) -> dict[str, object]:
        return {}

    def start(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        return {}

    def log_outcome(self, theta: eq.Theta, row: eq.Row, other: eq.Row) -> Array | float:
        """log p(y | u, z) at the instrument of `other`, up to terms that do not involve it."""
        return 0.0

    def penalty(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array | float:
        return 0.0

    def alpha(self, theta: eq.Theta) -> Array:
        return jnp.zeros(0)

    def beta(self, theta: eq.Theta) -> Array:
        return jnp.zeros(0)


def adjusted_score(outcome: Outcome, pseudo: Pseudo, *, reported: bool) -> eq.Estimator:
    """Equation (2.5): the GLM's score with the imputed u* of (2.4) for every subject, observed or not."""
    terms, family = outcome.terms, outcome.family

    def score(theta: eq.Theta, row: eq.Row) -> Array:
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

    def checked_score(theta: eq.Theta, row: eq.Row) -> Array:
        if outcome.estimates_variance:
            row.require(
                theta["variance"] > 0,
                "The estimated variance of the outcome is negative: covariate_model implies more variation "
                "in the outcome than there is. Check that model and the instrument, or give a known "
                "variance=.",
                error=eq.IdentificationError,
            )
        return score(theta, row)

    def with_mean_imputed(theta: eq.Theta, row: eq.Row) -> Array:
        coefficients = jnp.concatenate([theta["alpha"], pseudo.beta(theta)])
        return outcome.kernel(
            row, terms.predictor(coefficients, row, outcome.covariates.mixture(theta, row).mean)
        )

    def start(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        variance = (
            {"variance": outcome.complete_case_variance(theta, sample)} if outcome.estimates_variance else {}
        )
        return {"alpha": terms.split(theta["complete_case"])[0], **variance}

    init: dict[str, object] = {"alpha": labelled(None if reported else "adjusted", outcome.alpha_labels)}
    if family == "gaussian":
        init |= {"variance": 1.0} if outcome.estimates_variance else {}
        return eq.Equations(checked_score, init, columns=outcome.columns, start=start)
    if pseudo.reads_adjusted_alpha:
        return eq.Equations(score, init, columns=outcome.columns, start=start)
    # Newton's method can run off from the complete-case fit. The GLM with u* = E[u] starts it near the root.
    pilot = eq.Likelihood(with_mean_imputed, init, pseudo=True, columns=outcome.columns, start=start)
    return eq.Equations(score, init, columns=outcome.columns, pilot=pilot)
