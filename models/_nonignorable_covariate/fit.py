"""The result of a `NonignorableCovariateGLM`: what its summary says, and when it warns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled, outcome_column
from eqsolve.models._common.instruments import STRONG_INSTRUMENT, instrument_strength
from eqsolve.models._nonignorable_covariate.outcome import Outcome

_CLEAR_DEPENDENCE = 1e-3
_ASSUMPTIONS = {
    "cc": "Complete records only. This is biased if being complete depends on the outcome.",
    "mar": "Maximum likelihood if the covariates are missing at random. This is biased if they are not.",
}


class NonignorableCovariateFit(eq.Fit):
    """A `NonignorableCovariateGLM` result. `nuisance` holds the covariate models and any `variance`."""

    @property
    def _is_instrumented(self) -> bool:
        return self.estimator.method not in _ASSUMPTIONS

    @cached_property
    def _outcome(self) -> Outcome:
        return self.estimator._outcome(self.data)

    def untested(self) -> Sequence[str]:
        return self._outcome.beta_labels if self._is_instrumented else ()

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        if self.estimator.family != "binomial":
            raise eq.DataError(
                "Only family='binomial' gives odds ratios. For Poisson rate ratios, use .transform(jnp.exp)."
            )
        return super().odds_ratios(alpha)

    def notes(self) -> Sequence[str | pd.DataFrame]:
        model, data = self.estimator, self.data
        design = eq.Design(model.formula, data)
        complete = self.freq_weights[~np.isnan(design.values(data)).any(axis=1)].sum()
        notes: list[str | pd.DataFrame] = [f"{complete:,} of {self.nobs:,} records are complete."]
        response = outcome_column(design, data, model.family, model.event, None)
        if isinstance(response, eq.Categories):
            notes.append(f"The event is {response.variables[0]} = {response.labels[1]}.")
        if not self._is_instrumented:
            return [*notes, _ASSUMPTIONS[model.method]]
        notes.append(
            f"Assumes that being complete does not depend on {', '.join(model.instrument)}, given the "
            "outcome and the other covariates, and that covariate_model is right."
        )
        if self.untested():
            notes.append(
                f"No p-value is given for {', '.join(self.untested())}: if the instrument's coefficient is "
                "0, the pseudo-likelihood that estimates it does not identify α, so the usual test does "
                "not apply."
            )
        covariates = self._outcome.covariates
        shown = [
            each.label(term)
            for each in covariates.complete + covariates.incomplete
            for term in each.terms.labels
        ]
        table = self.nuisance.tidy()[["estimate", "std_error"]]
        variances = [
            label for label in table.index if label == "variance" or label.startswith("variance of ")
        ]
        return [*notes, *self._weaknesses(), "Covariate models and variances:", table.loc[shown + variances]]

    def review(self) -> None:
        if self._is_instrumented:
            for message in [*self._weaknesses(), *self._unmodelled_dependence()]:
                eq.warn(message)

    def _weaknesses(self) -> list[str]:
        messages = []
        for each in self._outcome.covariates.incomplete:
            strength = instrument_strength(
                self.nuisance, [each.label(term) for term in each.terms.instrument_labels]
            )
            if strength < STRONG_INSTRUMENT:
                messages.append(
                    f"The instrument is a weak predictor of {each.name!r} (F = {strength:.1f}, under "
                    f"{STRONG_INSTRUMENT:.0f}), so estimates and intervals are unreliable. Look for a "
                    "stronger one."
                )
        labels = self._outcome.beta_labels
        strength = instrument_strength(self, labels)
        if self.estimator.family != "gaussian":
            # Near β = 0 the pseudo-likelihood understates its error, which the complete-case fit does not.
            strength = min(
                strength, instrument_strength(self.nuisance, list(labelled("complete_case", labels).index))
            )
        if strength < STRONG_INSTRUMENT:
            advice = (
                "the pseudo-likelihood estimates are unreliable. Use method='adjusted'."
                if self.estimator.method == "pseudo"
                else "the interval for its own coefficient may be too short. If it has no direct effect, "
                "leave it out of the outcome formula."
            )
            messages.append(
                f"The instrument is a weak predictor of the outcome (F = {strength:.1f}, under "
                f"{STRONG_INSTRUMENT:.0f}), so {advice}"
            )
        return messages

    def _unmodelled_dependence(self) -> list[str]:
        """Tests the covariance of each complete covariate's terms with each of the instrument's."""
        outcome, covariates, data = self._outcome, self._outcome.covariates, self.data
        models = [outcome.terms, *(each.terms for each in covariates.incomplete)]
        labels = [label for terms in models for label in terms.complete_labels]
        unmodelled = {
            label: name
            for design in (outcome.design, *covariates.designs)
            for name in design.variables
            if name not in (*covariates.modelled, *outcome.instruments) and data[name].nunique() > 1
            for label in np.array(design.labels)[
                design.involves([name]) & ~design.involves(covariates.modelled)
            ]
            if label in labels
        }
        if not unmodelled:
            return []
        positions = np.array([labels.index(label) for label in unmodelled])

        def complete(row: eq.Row) -> Array:
            return jnp.concatenate([terms.complete(row) for terms in models])[positions]

        def instrument(row: eq.Row) -> Array:
            return jnp.concatenate([terms.instrument(row) for terms in models])

        def covariance(theta: Array, row: eq.Row, sample: eq.Sample) -> Array:
            products = jnp.outer(
                complete(row) - sample.mean(complete), instrument(row) - sample.mean(instrument)
            )
            return (products - theta).ravel()

        shape = len(positions), sum(len(terms.instrument_labels) for terms in models)
        tests = self.refit(eq.Equations(covariance, np.zeros(shape), columns=outcome.columns))
        clear = (tests.pvalues.to_numpy().reshape(shape) * np.prod(shape) < _CLEAR_DEPENDENCE).any(axis=1)
        return [
            f"The complete covariate {name!r} depends on the instrument, but is taken to be independent of "
            f"it, which biases the estimates. Put a formula such as '{name} ~ {outcome.instruments[0]}' "
            "first in covariate_model."
            for name in dict.fromkeys(np.array(list(unmodelled.values()))[clear].tolist())
        ]
