"""`NonignorableCovariateGLM`: its arguments, and the estimator that it makes of `fang2018`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from math import inf
from numbers import Real

import jax.numpy as jnp
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import choose, names_in
from eqsolve.models._nonignorable_covariate.comparators import complete_cases, missing_at_random
from eqsolve.models._nonignorable_covariate.coordinates import pseudo_likelihood
from eqsolve.models._nonignorable_covariate.fang2018 import adjusted_score
from eqsolve.models._nonignorable_covariate.fit import FREE_ALPHA, InstrumentedFit, NonignorableCovariateFit
from eqsolve.models._nonignorable_covariate.outcome import Outcome


class NonignorableCovariateGLM(eq.Model):
    """A GLM whose covariates may be missing because of their own values (Fang, Zhao and Shao, 2018).

    The model is h⁻¹(E[Y]) = α'u + β'z. Being a complete record may depend on Y and on the covariates U in any
    way. Given those, it must not depend on the instrument Z.

    Args:
        formula: Such as "y ~ u + age + z". Leave the instrument out if it has no direct effect (β = 0).
        family: "gaussian", "binomial" or "poisson", each with its canonical link.
        instrument: One column or several.
        covariate_model: A formula for each incomplete covariate, such as "u ~ age + I(z**2)": logistic
            for a 0/1 covariate, otherwise normal. Add one for any complete covariate that depends on Z.
        method: "adjusted" solves the adjusted score equation (2.5), with β and p(u | z) from the
            pseudo-likelihood (1.3); "pseudo" takes α from there too. "joint" puts the α of (2.5) into the
            pseudo-likelihood and solves both together, which stays regular at β = 0. For comparison, "mar"
            is maximum likelihood under missingness at random, and "cc" uses the complete records alone.
        variance: The variance of a gaussian outcome given the covariates, if it is known.
        event: Which of a binomial outcome's two values is the event; by default 1, True or the later one.

    Raises:
        IdentificationError: When it is fitted, if the instrument does not identify the model.

    >>> import numpy as np
    >>> import eqsolve as eq
    >>> rng = np.random.default_rng(0)
    >>> z, own, noise, luck = rng.normal(size=(4, 500))
    >>> u = 2 * z + own
    >>> data = {"y": u + noise, "u": np.where(luck + 1 > u / 3, u, np.nan), "z": z}
    >>> fit = eq.models.NonignorableCovariateGLM("y ~ u", instrument="z", covariate_model="u ~ z").fit(data)
    >>> round(float(fit.params["u"]))
    1
    """

    fit_class: type[eq.Fit] = NonignorableCovariateFit

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        instrument: str | Sequence[str],
        covariate_model: str | Sequence[str] | None = None,
        method: str = "adjusted",
        variance: float | None = None,
        event: Hashable = None,
    ) -> None:
        self.formula, self.family = formula, choose("family", family, ("gaussian", "binomial", "poisson"))
        self.instrument, self.covariate_model = names_in(instrument), names_in(covariate_model)
        self.method = choose("method", method, ("adjusted", "pseudo", "joint", "mar", "cc"))
        self.variance, self.event = variance, event
        if family == "gaussian" or method not in FREE_ALPHA:
            self.fit_class = InstrumentedFit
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

    def remedy_for(self, error: eq.EqsolveError) -> str | None:
        solves_for_variance = self.family == "gaussian" and not self.variance and self.method in FREE_ALPHA
        if not (solves_for_variance and isinstance(error, eq.ConvergenceError)):
            return None
        return (
            "With the instrument in the outcome formula, the equation "
            "for the variance can also lack a root in a small sample. Give a known variance=, or use "
            "method='joint'."
        )

    def build(self, data: pd.DataFrame) -> eq.Estimator:
        if self.method == "cc":
            return complete_cases(self.formula, data, self.family, self.event)
        outcome = Outcome(
            self.formula,
            data,
            family=self.family,
            instruments=self.instrument,
            covariate_models=self.covariate_model,
            variance=self.variance,
            event=self.event,
        )
        if self.method == "mar":
            return missing_at_random(outcome)
        outcome.require_identified(data)
        if self.method == "pseudo" and not outcome.beta_labels:
            raise eq.IdentificationError(
                "With the instrument left out of the outcome formula, the pseudo-likelihood does not "
                "involve the outcome's coefficients. Use method='adjusted'."
            )
        return _instrumented(outcome, self.method).with_findings(outcome)


def _instrumented(outcome: Outcome, method: str) -> eq.Estimator:
    """The pseudo-likelihood, followed by the adjusted score where it is needed."""
    covariates, pseudo, adjust = outcome.covariates, pseudo_likelihood(outcome, method), method != "pseudo"
    pilots = [covariates.complete_record_fit(covariates.incomplete, everyone=False)]
    parts = (
        [covariates.complete_record_fit(covariates.complete, everyone=True)] if covariates.complete else []
    )
    (parts if pseudo.uses_complete_case_fit else pilots).append(outcome.complete_case_fit())
    parts.append(pseudo.estimator())
    if adjust or outcome.estimates_variance:
        parts.append(adjusted_score(outcome, pseudo, reported=adjust))

    def coefficients(theta: eq.Theta) -> Array:
        return jnp.concatenate([theta["alpha"] if adjust else pseudo.alpha(theta), pseudo.beta(theta)])

    # The pseudo-likelihood reads the variance but cannot always determine it alone.
    coupled = pseudo.reads_adjusted_alpha or (outcome.estimates_variance and bool(outcome.beta_labels))
    return eq.stack(*parts, report=outcome.report(coefficients), coupled=coupled, pilot=eq.stack(*pilots))
