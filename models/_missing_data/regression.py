"""One factor of the likelihood: a variable given earlier ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.arguments import labelled
from eqsolve.models._common.distributions import Normal, Poisson, logsumexp
from eqsolve.models._common.families import FAMILIES, LINKS, barrier, bernoulli_with_barrier
from eqsolve.models._missing_data.chain import Step
from eqsolve.models._missing_data.columns import Filled, Spread
from eqsolve.models._missing_data.factors import Numbers
from eqsolve.models._missing_data.identification import require_identified
from eqsolve.models._missing_data.terms import Terms
from eqsolve.models._missing_data.variables import Kind, Variable


class Regression:
    """The model of a covariate or an auxiliary variable: normal, logistic or multinomial."""

    def __init__(self, step: Step, incomplete: Sequence[Variable], data: pd.DataFrame) -> None:
        self.variable, self.formula, self.kind = step.variable, step.formula, step.variable.kind
        self.terms, name, column = (
            Terms(step.formula, incomplete, data),
            step.variable.name,
            step.variable.column,
        )
        require_identified(self.variable, self.terms.design, data, self._remedy)
        self._observed, self._filled, self._spread = (
            f"{name}, {how}" for how in ("as is", "filled", "spread")
        )
        self.columns = {self._observed: column, self._filled: Filled(column, self.variable.has_gaps)}
        self.columns |= {self._spread: Spread(column, True), **self.terms.columns}

    @property
    def _remedy(self) -> str:
        return f"Merge categories, or leave the term out of its covariate_model, now {self.formula!r}."

    @property
    def coefficients_name(self) -> str:
        return f"{self.variable.name} ~"

    @property
    def variance_name(self) -> str:
        return f"variance of {self.variable.name}"

    def zeros(self) -> pd.Series:
        column, labels = self.variable.column, self.terms.design.labels
        if self.kind is not Kind.CATEGORICAL:
            return labelled(self.variable.name, labels)
        assert isinstance(column, eq.Categories)
        return pd.concat([labelled(f"{column.variables[0]}={each}", labels) for each in column.labels[1:]])

    def init(self) -> dict[str, Any]:
        """Its parameters, but for a variance."""
        return {self.coefficients_name: self.zeros()}

    def rough_init(self) -> dict[str, Any]:
        """Those of `rough_kernel`."""
        return self.init()

    def coefficients(self, theta: eq.Theta) -> Array:
        """A multinomial model has a row for each level after the first."""
        flat = theta[self.coefficients_name]
        return flat.reshape(len(self.variable.levels) - 1, -1) if self.kind is Kind.CATEGORICAL else flat

    def seen(self, row: eq.Row) -> Array | float:
        return row.observed(self._observed) if self.variable.has_gaps else 1.0

    def value(self, row: eq.Row) -> Array:
        return row[self._filled]

    def offset(self, row: eq.Row) -> Array | float:
        return 0.0

    def predictor(self, theta: eq.Theta, row: eq.Row, numbers: Numbers) -> Array:
        return self.terms.predictor(self.coefficients(theta), row, numbers) + self.offset(row)

    def line(
        self, theta: eq.Theta, row: eq.Row, numbers: Numbers, normals: Sequence[Variable]
    ) -> tuple[Array, Array]:
        """The intercept and the slopes of a predictor that is linear in these variables."""
        coefficients = self.coefficients(theta)
        rest = self.terms.without_normals(coefficients, row, numbers) + self.offset(row)
        return rest, self.terms.slopes(coefficients, row, numbers, normals)

    def log_density(self, theta: eq.Theta, value: Array, predictor: Array) -> Array:
        if self.kind is Kind.NORMAL:
            return Normal(predictor, jnp.log(theta[self.variance_name])).log_density(value)
        return self._log_probability(theta, value, predictor)

    def log_density_at(self, theta: eq.Theta, row: eq.Row, value: Array, numbers: Numbers) -> Array:
        return self.log_density(theta, value, self.predictor(theta, row, numbers))

    def number_if_set(self, row: eq.Row, values: Mapping[str, Any]) -> Array | None:
        """The variable's number once some columns are set to `values`, or None if it is not among them."""
        is_set = set(self.variable.column.variables) <= set(values)
        return row.with_values(**values)[self._observed] if is_set else None

    def _log_probability(self, theta: eq.Theta, value: Array, predictor: Array) -> Array:
        """Less a barrier, so that separation in a model that is only a means to an end stops no fit."""
        if self.kind is Kind.BINARY:
            return bernoulli_with_barrier(value, predictor)
        scores = jnp.concatenate([jnp.zeros(1), predictor])
        logs = scores - logsumexp(scores)
        return (value == np.arange(len(logs))) @ logs - barrier(logs).sum()

    def _at_means(self, theta: eq.Theta, row: eq.Row) -> Array:
        return self.terms.at_means(self.coefficients(theta), row) + self.offset(row)

    def rough_kernel(self, theta: eq.Theta, row: eq.Row) -> Array:
        """A concave stand-in for the log-density, with means in the predictors' gaps, for starting values."""
        value, predictor = self.value(row), self._at_means(theta, row)
        if self.kind is Kind.NORMAL:
            return -self.seen(row) * (value - predictor) ** 2 / (2 * row[self._spread])
        return self.seen(row) * self._log_probability(theta, value, predictor)

    def rough_square(self, theta: eq.Theta, row: eq.Row) -> Array:
        """The squared residual of `rough_kernel`, and its weight."""
        return self.seen(row) * jnp.stack([(self.value(row) - self._at_means(theta, row)) ** 2, 1.0])


class Reported(Regression):
    """The outcome's regression, with the wrapped model's names and options of `Likelihood`."""

    _remedy = "Merge categories, or remove the term from the formula."
    coefficients_name, variance_name = "beta", "dispersion"
    report: Any = ("beta",)
    outcomes: Sequence[str] = ()
    probability, predicts = False, True

    def __init__(self, step: Step, incomplete: Sequence[Variable], data: pd.DataFrame) -> None:
        super().__init__(step, incomplete, data)
        self.columns |= {"X": self.terms.design, "y": self.variable.column}

    def start(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        """For `rough_kernel`."""
        return {}

    def require_support(self, theta: eq.Theta, row: eq.Row) -> None:
        """Refuse an outcome that the model cannot have."""

    def inverse_link(self, theta: eq.Theta, row: eq.Row, predictor: Array) -> Array:
        """The prediction, along a new last axis if it is a vector."""
        return predictor

    def mean(self, theta: eq.Theta, row: eq.Row) -> Array:
        return self.inverse_link(theta, row, row["X"] @ self.coefficients(theta) + self.offset(row))

    def mean_at(self, theta: eq.Theta, row: eq.Row, numbers: Numbers) -> Array:
        return self.inverse_link(theta, row, self.predictor(theta, row, numbers))


class Outcome(Reported):
    """That of a GLM."""

    def __init__(
        self, step: Step, incomplete: Sequence[Variable], data: pd.DataFrame, link: str, offset: str | None
    ) -> None:
        super().__init__(step, incomplete, data)
        self._link, self._has_offset = LINKS[link], bool(offset)
        self.probability = self.kind is Kind.BINARY
        if offset:
            self.columns["offset"] = eq.Numeric(offset, data, role="the offset")

    def zeros(self) -> pd.Series:
        return self.terms.design.zeros()

    def offset(self, row: eq.Row) -> Array | float:
        return row["offset"] if self._has_offset else 0.0

    def start(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        if self.kind is not Kind.COUNT:
            return {}
        exposure = sample.mean(lambda other: jnp.exp(self.offset(other)))
        return {"beta": self.terms.design.constant() * jnp.log(sample.mean(self.value) / exposure)}

    def inverse_link(self, theta: eq.Theta, row: eq.Row, predictor: Array) -> Array:
        return self._link.mean(predictor)

    def require_support(self, theta: eq.Theta, row: eq.Row) -> None:
        y, missing, name = self.value(row), self.seen(row) == 0, self.variable.name
        if self.kind is Kind.COUNT:
            row.require(
                missing | ((y >= 0) & (y == jnp.floor(y))),
                f"The outcome {name!r} of a poisson model must be a whole number, 0 or more. Correct it, or "
                "choose another family.",
            )
        elif self.kind is Kind.BINARY and not self.variable.levels:
            row.require(
                missing | (y == 0) | (y == 1),
                f"The outcome {name!r} of a binomial model must be 0 or 1. Correct it, or choose another "
                "family.",
            )

    def _log_probability(self, theta: eq.Theta, value: Array, predictor: Array) -> Array:
        if self.kind is Kind.COUNT:
            return Poisson(predictor).log_density(value)
        return FAMILIES["binomial"].kernel(value, predictor, self._link)
