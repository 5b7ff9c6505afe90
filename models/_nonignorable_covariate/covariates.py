"""The model p(u | z; γ) for the covariates: one normal or logistic regression after another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.nn import softplus

import eqsolve as eq
from eqsolve.models._common.arguments import outcome_of
from eqsolve.models._common.distributions import Normal
from eqsolve.models._common.families import bernoulli
from eqsolve.models._common.integrals import IMPOSSIBLE, Normals
from eqsolve.models._nonignorable_covariate.terms import Terms


class Regression:
    """One covariate given the instrument and earlier covariates: logistic if it is 0/1, otherwise normal."""

    def __init__(
        self, design: eq.Design, data: pd.DataFrame, instruments: Sequence[str], incomplete: Sequence[str]
    ) -> None:
        self.name = outcome_of(design)
        self.column = eq.Numeric(self.name, data)
        self.terms = Terms(design, instruments, incomplete)
        self._coefficients, self._variance = f"{self.name} ~", f"variance of {self.name}"
        levels = set(pd.Series(self.column.values(data)).dropna().unique())
        self.binary = levels == {0, 1}
        if len(levels) <= 2 and not self.binary:
            raise eq.DataError(
                f"The covariate {self.name!r} takes {len(levels)} observed value(s). It must be continuous, "
                "or take both of 0 and 1; recode it."
            )

    def label(self, term: str) -> str:
        return f"{self.name}[{term}]"

    def init(self) -> dict[str, object]:
        coefficients = {self._coefficients: pd.Series(0.0, [self.label(term) for term in self.terms.labels])}
        return coefficients if self.binary else coefficients | {self._variance: eq.positive(1.0)}

    def start(self, sample: eq.Sample) -> dict[str, Array]:
        if self.binary:
            return {}
        level = np.array([term == "Intercept" for term in self.terms.labels])
        centre = sample.mean(lambda other: other[self.name], where=self._seen) * level.any()
        spread = sample.mean(lambda other: (other[self.name] - centre) ** 2, where=self._seen)
        return {self._coefficients: centre * level, self._variance: spread}

    def _seen(self, row: eq.Row) -> Array:
        return row.observed(self.name)

    def predictor(self, theta: eq.Theta, row: eq.Row, u: Array) -> Array:
        return self.terms.predictor(theta[self._coefficients], row, u)

    def slopes(self, theta: eq.Theta) -> Array:
        return self.terms.slopes(theta[self._coefficients])

    def variance(self, theta: eq.Theta) -> Array:
        return theta[self._variance]

    def log_density(self, theta: eq.Theta, row: eq.Row, u: Array) -> Array:
        predictor = self.predictor(theta, row, u)
        if self.binary:
            return bernoulli(row[self.name], predictor)
        return Normal(predictor, jnp.log(self.variance(theta))).log_density(row[self.name])

    def paired_log_density(self, theta: eq.Theta, row: eq.Row, u: Array, other: eq.Row) -> Array:
        """`log_density` at the instrument of `other`, less the terms that do not involve it."""
        own, shift = self.terms.parts(theta[self._coefficients], row, u, other)
        if self.binary:
            return row[self.name] * shift - softplus(own + shift)
        return (row[self.name] - own) / self.variance(theta) * shift - shift**2 / (2 * self.variance(theta))


class Mixture(NamedTuple):
    """Incomplete covariates as a mixture of normals, with a component for each setting of the binary ones."""

    log_weights: Array
    means: Array
    covariance: Array

    @property
    def mean(self) -> Array:
        return jnp.exp(self.log_weights) @ self.means

    @property
    def total_variance(self) -> Array:
        between = jnp.exp(self.log_weights) @ (self.means - self.mean) ** 2
        return between.sum() + jnp.trace(self.covariance)


class Covariates:
    """`incomplete` are the regressions of the paper's U₁, and `complete` those of any modelled U₂."""

    def __init__(self, formulas: Sequence[str], data: pd.DataFrame, instruments: Sequence[str]) -> None:
        self.designs = [eq.Design(formula, data) for formula in formulas]
        responses = [eq.Numeric(outcome_of(design), data) for design in self.designs]
        self.names = [
            outcome_of(d)
            for d, r in zip(self.designs, responses, strict=True)
            if np.isnan(r.values(data)).any()
        ]
        self.modelled = [name for response in responses for name in response.variables]
        for design in self.designs:
            self.refuse_unmodelled_gaps(design, data)
        if not self.names:
            raise eq.DataError(
                "No covariate in covariate_model has missing values. Mark them with NaN, or fit complete "
                "data with models.GLM."
            )
        regressions = [Regression(design, data, instruments, self.names) for design in self.designs]
        self.incomplete = [each for each in regressions if each.name in self.names]
        self.complete = [each for each in regressions if each.name not in self.names]
        self._check_order(regressions, instruments)
        self.columns: dict[str, eq.Column] = {}
        for each in regressions:
            self.columns |= {each.name: each.column, **each.terms.columns}

    def refuse_unmodelled_gaps(self, design: eq.Design, data: pd.DataFrame) -> None:
        for name in design.incomplete:
            if name not in self.modelled:
                # Raises the engine's error for gaps, which missing="drop" acts on.
                eq.Design(
                    f"~ {eq.Design.quote(name)}", data, role="a covariate with no formula in covariate_model"
                )

    def _check_order(self, regressions: Sequence[Regression], instruments: Sequence[str]) -> None:
        normal = {each.name for each in self.incomplete if not each.binary}
        for at, (each, design) in enumerate(zip(regressions, self.designs, strict=True)):
            later = {name for other in regressions[at + 1 :] for name in other.column.variables}
            if set(each.column.variables) & (later | set(instruments)):
                raise eq.DataError(
                    f"{each.name!r} is an instrument or is modelled twice. Remove that covariate_model."
                )
            if early := later & set(design.variables):
                raise eq.DataError(
                    f"The model for {each.name!r} uses {early.pop()!r}, whose own model comes later. Order "
                    "covariate_model so that each formula uses only earlier covariates."
                )
            used = set(each.terms.incomplete_labels)
            if barred := used if each in self.complete else used & normal if each.binary else set():
                raise eq.DataError(
                    f"The model for {each.name!r} cannot use the incomplete {barred.pop()!r}. Model complete "
                    "covariates first, then incomplete binary ones, then incomplete continuous ones."
                )

    def values(self, row: eq.Row) -> Array:
        return jnp.array([row[name] for name in self.names], dtype=float)

    def all_observed(self, row: eq.Row) -> Array:
        return row.observed(*self.names)

    def paired_log_densities(self, theta: eq.Theta, row: eq.Row, other: eq.Row) -> list[Array]:
        """The terms of log p(u | z), for this subject's covariates and the instrument of `other`."""
        u = self.values(row)
        return [each.paired_log_density(theta, row, u, other) for each in self.complete + self.incomplete]

    def complete_record_fit(self, regressions: Sequence[Regression], *, everyone: bool) -> eq.Estimator:
        """The regressions by maximum likelihood, on everyone or on the complete records."""

        def loglik(theta: eq.Theta, row: eq.Row) -> Array:
            total = sum(each.log_density(theta, row, self.values(row)) for each in regressions)
            return total * (jnp.ones(()) if everyone else self.all_observed(row))

        def start(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
            return {name: value for each in regressions for name, value in each.start(sample).items()}

        needs_start = not all(each.binary for each in regressions)
        return eq.Likelihood(
            loglik, init_of(regressions), columns=self.columns, start=start if needs_start else None
        )

    def mixture(self, theta: eq.Theta, row: eq.Row) -> Mixture:
        """The distribution of the incomplete covariates, given the complete ones and the instrument."""
        log_weights, means = zip(*self._components(theta, row), strict=True)
        loadings = jnp.zeros((len(self.names),) * 2)
        for at, each in enumerate(self.incomplete):
            if not each.binary:
                loading = (each.slopes(theta) @ loadings).at[at].set(jnp.sqrt(each.variance(theta)))
                loadings = loadings.at[at].set(loading)
        return Mixture(jnp.stack(log_weights), jnp.stack(means), loadings @ loadings.T)

    @property
    def settings(self) -> np.ndarray:
        """The binary covariates' values in each component, with 0 in the places of the normal ones."""
        return np.array(list(product(*([0.0, 1.0] if each.binary else [0.0] for each in self.incomplete))))

    def _components(self, theta: eq.Theta, row: eq.Row) -> Iterator[tuple[Array, Array]]:
        for setting in self.settings:
            log_weight, u = jnp.zeros(()), jnp.asarray(setting)
            for at, each in enumerate(self.incomplete):
                predictor = each.predictor(theta, row, u)
                if each.binary:
                    log_weight += bernoulli(setting[at], predictor)
                else:
                    u = u.at[at].set(predictor)
            yield log_weight, u

    def given_observed(self, theta: eq.Theta, row: eq.Row) -> Mixture:
        """The mixture given this subject's observed covariates. The weights sum to those values' density."""
        log_weights, means, covariance = self.mixture(theta, row)
        normals = Normals(means, covariance)
        for at, each in enumerate(self.incomplete):
            seen, value = row.observed(each.name), row[each.name]
            if each.binary:
                log_weights += jnp.where((seen == 1) & (self.settings[:, at] != value), IMPOSSIBLE, 0.0)
            else:
                log_densities, normals = normals.given(np.eye(len(self.names))[at], seen, value)
                log_weights += log_densities
        return Mixture(log_weights, *normals)


def init_of(regressions: Sequence[Regression]) -> dict[str, object]:
    return {name: value for each in regressions for name, value in each.init().items()}
