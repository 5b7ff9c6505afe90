"""The result of a `NonignorableCovariateGLM`: what its summary says, and when it warns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled, outcome_column, scale_of
from eqsolve.models._common.instruments import STRONG_INSTRUMENT, instrument_strength, strong
from eqsolve.models._nonignorable_covariate.covariates import init_of
from eqsolve.models._nonignorable_covariate.outcome import Outcome

_CLEAR_DEPENDENCE = 1e-3
# The methods whose pseudo-likelihood has an α of its own, which drops out at β = 0.
FREE_ALPHA = ("adjusted", "pseudo")
_ASSUMPTIONS = {
    "cc": "Complete records only. This is biased if being complete depends on the outcome.",
    "mar": "Maximum likelihood if the covariates are missing at random. This is biased if they are not.",
}


class InstrumentedFit(eq.Fit):
    """A `NonignorableCovariateGLM` result. `nuisance` holds the covariate models and any `variance`."""

    findings: Outcome

    @property
    def _is_instrumented(self) -> bool:
        return self.estimator.method not in _ASSUMPTIONS

    def untested(self) -> Sequence[str]:
        return self.findings.beta_labels if self.estimator.method in FREE_ALPHA else ()

    @property
    def _estimated_beta(self) -> list[str]:
        return [label for label in self.findings.beta_labels if label not in self.fixed]

    @property
    def _has_short_interval(self) -> bool:
        """The gaussian pseudo-likelihood is smooth through β = 0, and the others are not."""
        is_irregular = self.estimator.method in FREE_ALPHA and self.estimator.family != "gaussian"
        return is_irregular and bool(self._estimated_beta) and self._outcome_strength < STRONG_INSTRUMENT

    def effect_scale(self) -> str:
        link = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}[self.estimator.family]
        return scale_of(link, self.estimator.formula)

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
                "0, the pseudo-likelihood that estimates it does not identify alpha, so the usual test does "
                "not apply."
            )
        covariates = self.findings.covariates
        regressions = covariates.complete + covariates.incomplete
        shown = [each.label(term) for each in regressions for term in each.terms.labels]
        table = self.nuisance.tidy()[["estimate", "std_error"]]
        variances = list(table.index.intersection(["variance", *init_of(regressions)], sort=False))
        notes += self._weaknesses()
        if self._has_short_interval and not self.interval_source()[1]:
            notes.append("That method finds no estimate in these data, so the interval is withheld.")
        return [*notes, "Covariate models and variances:", table.loc[shown + variances]]

    def review(self) -> None:
        if self._is_instrumented:
            for message in [*self._weaknesses(), *self._unmodelled_dependence()]:
                eq.warn(message)

    def screens(self) -> Sequence[eq.Screen] | None:
        if not self._is_instrumented:
            return []
        incomplete = self.findings.covariates.incomplete
        groups = [[each.label(term) for term in each.terms.instrument_labels] for each in incomplete]
        if self.estimator.method in FREE_ALPHA:
            groups += self._outcome_groups
        names, products = self._unmodelled()
        limit = -NormalDist().inv_cdf(_CLEAR_DEPENDENCE / 2)
        return [
            eq.Screen(
                products if names else None,
                self.findings.columns,
                limit,
                [strong(self, each) for each in groups],
            )
        ]

    def _weaknesses(self) -> list[str]:
        messages = []
        for each in self.findings.covariates.incomplete:
            strength = instrument_strength(
                self.nuisance, [each.label(term) for term in each.terms.instrument_labels]
            )
            if strength < STRONG_INSTRUMENT:
                messages.append(
                    f"The instrument is a weak predictor of {each.name!r} (F = {strength:.1f}, under "
                    f"{STRONG_INSTRUMENT:.0f}), so estimates and intervals are unreliable. Look for a "
                    "stronger one."
                )
        if self.estimator.method in FREE_ALPHA and self._outcome_strength < STRONG_INSTRUMENT:
            advice = (
                "The pseudo-likelihood estimates are unreliable. Use method='adjusted'."
                if self.estimator.method == "pseudo"
                else "If it has no direct effect, leave it out of the outcome formula."
            )
            if self._has_short_interval:
                advice += " Its own standard error is too small, so its interval is that of method='joint'."
            messages.append(
                f"The instrument is a weak predictor of the outcome (F = {self._outcome_strength:.1f}, under "
                f"{STRONG_INSTRUMENT:.0f}). {advice}"
            )
        return messages

    @property
    def _outcome_groups(self) -> list[list[str]]:
        """Near β = 0 the pseudo-likelihood understates its error, which the complete-case fit does not."""
        labels = list(self.findings.beta_labels)
        return (
            [labels]
            if self.estimator.family == "gaussian"
            else [labels, list(labelled("complete_case", labels).index)]
        )

    @cached_property
    def _outcome_strength(self) -> float:
        return min(map(instrument_strength, (self, self.nuisance), self._outcome_groups))

    def _unmodelled(self) -> tuple[list[str], Callable[..., Array]]:
        """The covariate of each complete term with no model, and the terms' products with the instrument."""
        outcome, covariates, data = self.findings, self.findings.covariates, self.data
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
        positions = np.array([labels.index(label) for label in unmodelled])

        def complete(row: eq.Row) -> Array:
            return jnp.concatenate([terms.complete(row) for terms in models])[positions]

        def instrument(row: eq.Row) -> Array:
            return jnp.concatenate([terms.instrument(row) for terms in models])

        def products(theta: object, row: eq.Row, sample: eq.Sample) -> Array:
            return jnp.outer(complete(row) - sample.mean(complete), instrument(row) - sample.mean(instrument))

        return list(unmodelled.values()), products

    def _unmodelled_dependence(self) -> list[str]:
        """Tests whether those products have a mean of 0."""
        (names, products), outcome = self._unmodelled(), self.findings
        if not names:
            return []
        models = [outcome.terms, *(each.terms for each in outcome.covariates.incomplete)]
        shape = len(names), sum(len(terms.instrument_labels) for terms in models)
        covariances = eq.Equations(
            lambda theta, row, sample: products(theta, row, sample) - theta,
            np.zeros(shape),
            columns=outcome.columns,
        )
        clear = (
            self.refit(covariances).pvalues.to_numpy().reshape(shape) * np.prod(shape) < _CLEAR_DEPENDENCE
        ).any(axis=1)
        return [
            f"The complete covariate {name!r} depends on the instrument, but is taken to be independent of "
            f"it, which biases the estimates. Put a formula such as '{name} ~ {outcome.instruments[0]}' "
            "first in covariate_model."
            for name in dict.fromkeys(np.array(names)[clear].tolist())
        ]


class NonignorableCovariateFit(InstrumentedFit):
    """For a pseudo-likelihood that is irregular at β = 0, where a weak instrument's interval is too short."""

    def interval_source(self) -> tuple[Sequence[str], eq.Fit | None]:
        return (self._estimated_beta, self._joint) if self._has_short_interval else ((), None)

    def screens(self) -> Sequence[eq.Screen] | None:
        """A strong instrument also keeps the usual interval."""
        return super().screens()

    @cached_property
    def _joint(self) -> eq.Fit | None:
        """The same fit by method="joint", or None if that fails."""
        model = copy.copy(self.estimator)
        model.method = "joint"
        values = pd.concat([self.params, self.nuisance.params])
        try:
            with eq.collected_warnings():
                joint = self.refit(model, fixed=values[list(self.fixed)].to_dict(), at=None)
                return joint.with_covariance(
                    self.cov_type,
                    cluster_correction=self.cluster_correction,
                    use_t=self.df_resid is not None,
                    small_sample=self.small_sample,
                    lags=self.lags,
                )
        except eq.EqsolveError:
            return None
