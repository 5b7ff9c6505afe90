"""The outcome model of Fang, Zhao & Shao, bound to a data set's structure, and what can identify it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled, outcome_column
from eqsolve.models._common.families import FAMILIES, LINKS
from eqsolve.models._common.integrals import Predictor
from eqsolve.models._nonignorable_covariate.covariates import Covariates, Mixture
from eqsolve.models._nonignorable_covariate.terms import Terms

# Up to this many distinct instrument values, merging ties makes the exact sum cheap.
_FEW_VALUES = 128


class Outcome:
    """p(y | u, z) with linear predictor α'u + β'z, where u includes the intercept and complete covariates."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        family: str,
        instruments: Sequence[str],
        covariate_models: Sequence[str],
        variance: float | None,
        event: Hashable,
    ) -> None:
        self.family, self.known_variance, self.instruments = family, variance, tuple(instruments)
        self.link = LINKS[FAMILIES[family].links[0]]
        eq.Design("~ " + " + ".join(map(eq.Design.quote, instruments)), data, role="the instrument")
        self.design = eq.Design(formula, data)
        response = outcome_column(self.design, data, family, event, "the outcome")
        self.covariates = covariates = Covariates(covariate_models, data, instruments)
        covariates.refuse_unmodelled_gaps(self.design, data)
        self.terms = terms = Terms(self.design, instruments, covariates.names)
        used = {name for design in covariates.designs for name in design.variables}
        if set(response.variables) & {*used, *covariates.modelled, *instruments}:
            raise eq.DataError(
                "The outcome cannot be an instrument or appear in covariate_model. Remove it there."
            )
        if absent := [name for name in covariates.names if name not in terms.incomplete_labels]:
            raise eq.DataError(
                f"The incomplete {absent[0]!r} is not a term of {formula!r}. Add it, or drop its model."
            )
        if unused := [name for name in instruments if name not in {*used, *self.design.variables}]:
            raise eq.DataError(f"The instrument {unused[0]!r} is in no formula. Add it to covariate_model.")
        self.columns = {"the outcome": response, **terms.columns, **covariates.columns}
        # With one continuous instrument, the engine can interpolate the sum over pairs.
        first = data[instruments[0]]
        continuous = len(instruments) == 1 and first.dtype.kind in "if" and first.nunique() > _FEW_VALUES
        self.smooth_in = "the instrument" if continuous else None
        if self.smooth_in:
            self.columns[self.smooth_in] = eq.Numeric(instruments[0], data)
        self.alpha_labels = terms.complete_labels + terms.incomplete_labels
        self.beta_labels = terms.instrument_labels

    @property
    def estimates_variance(self) -> bool:
        return self.family == "gaussian" and self.known_variance is None

    def variance(self, theta: eq.Theta) -> Array | float:
        return theta["variance"] if self.estimates_variance else self.known_variance or 1.0

    def y(self, row: eq.Row) -> Array:
        return row["the outcome"]

    def kernel(self, row: eq.Row, predictor: Array) -> Array:
        """The part of log p(y | u, z) that involves the linear predictor, at unit variance."""
        return FAMILIES[self.family].kernel(self.y(row), predictor, self.link)

    def require_support(self, row: eq.Row) -> None:
        family = FAMILIES[self.family]
        row.require(
            family.allows(self.y(row)), f"A {self.family} outcome must be {family.support}. Correct it."
        )

    def predictor_over(self, mixture: Mixture, coefficients: Array, row: eq.Row) -> Predictor:
        """The distribution of the linear predictor when the incomplete covariates follow `mixture`."""
        slopes = self.terms.slopes(coefficients)
        rest = self.terms.predictor(coefficients, row, jnp.zeros_like(slopes))
        return Predictor(
            mixture.log_weights, rest + mixture.means @ slopes, slopes @ mixture.covariance @ slopes
        )

    def complete_case_predictor(self, theta: eq.Theta, row: eq.Row) -> Array:
        return self.terms.predictor(theta["complete_case"], row, self.covariates.values(row))

    def complete_case_variance(self, theta: eq.Theta, sample: eq.Sample) -> Array:
        return sample.mean(
            lambda other: (self.y(other) - self.complete_case_predictor(theta, other)) ** 2,
            where=self.covariates.all_observed,
        )

    def complete_case_fit(self) -> eq.Estimator:
        """The biased but stable fit from which the other methods start."""

        def loglik(theta: eq.Theta, row: eq.Row) -> Array:
            return self.covariates.all_observed(row) * self.kernel(
                row, self.complete_case_predictor(theta, row)
            )

        def start(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
            level = np.array([label == "Intercept" for label in self.terms.labels])
            return {"complete_case": jnp.where(level, self.link.predictor(sample.mean(self.y)), 0.0)}

        init = {"complete_case": labelled("complete_case", self.terms.labels)}
        return eq.Likelihood(loglik, init, columns=self.columns, start=start)

    def report(self, coefficients: Callable[[eq.Theta], Array]) -> Callable[[eq.Theta], dict[str, Array]]:
        """`params` in the formula's order, from a function that gives (α, β)."""
        return lambda theta: {
            label: coefficients(theta)[self.terms.labels.index(label)] for label in self.design.labels
        }

    def require_identified(self, data: pd.DataFrame) -> None:
        """Refuse the instruments that leave the pseudo-likelihood with fewer features than parameters."""
        incomplete = self.covariates.incomplete
        if without := [each.name for each in incomplete if not each.terms.instrument_labels]:
            raise eq.IdentificationError(
                f"The model for {without[0]!r} has no instrument in it, so the data cannot determine it. "
                "Add an instrument that predicts this covariate to covariate_model."
            )
        terms = [each.terms for each in incomplete]
        if self.beta_labels:
            terms.append(self.terms)
        features = np.hstack([each.instrument_values(data) for each in terms])
        binary = [each.binary for each in incomplete]
        values = len(np.unique(features, axis=0))
        if values == 1 or (values == 2 and (self.beta_labels or not all(binary))):
            raise eq.IdentificationError(
                f"The instrument ({', '.join(self.instruments)}) takes {values} value(s), and a binary "
                "instrument alone cannot identify this model. Use a continuous instrument, or add another."
            )
        centred = (features - features.mean(axis=0))[:, features.std(axis=0) > 0]
        collinear = np.linalg.matrix_rank(centred / centred.std(axis=0)) == 1
        if self.family == "gaussian" and self.beta_labels and collinear and not any(binary):
            raise eq.IdentificationError(
                "The instrument enters the gaussian outcome and the normal covariate's model through the "
                "same linear term, so its two effects cannot be told apart. Leave it out of the outcome "
                "formula if it has no direct effect, give covariate_model a nonlinear term in it, or add "
                "another instrument."
            )
