"""The likelihood of what a subject shows, if the rest is missing at random (Ibrahim, 1990).

    f(y | x) Πₖ f(xₖ | earlier x) Πⱼ f(aⱼ | y, x, earlier a), summed and integrated over what is missing

Missing categories are summed over. Given them, the normal regressions that are linear in the missing values
make one multivariate normal, which is exact. The other regressions are averaged over that distribution: by
quadrature if they come to one linear predictor, and otherwise on quasi-random points.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.distributions import logsumexp
from eqsolve.models._common.integrals import LEAST_VARIANCE, Normals, quadrature
from eqsolve.models._missing_data.factors import Numbers
from eqsolve.models._missing_data.normals import Linear
from eqsolve.models._missing_data.points import loadings, standard_normals
from eqsolve.models._missing_data.regression import Regression, Reported
from eqsolve.models._missing_data.settings import Settings
from eqsolve.models._missing_data.variables import Kind

# The change in one subject's log-likelihood, between two numbers of points, that draws a warning.
_QUADRATURE_ERROR, _GROSS_ERROR = 1e-2, 2.0
_INNER_NODES = 16


class _Terms(NamedTuple):
    """A log-likelihood, and the same with another number of points."""

    value: Array
    check: Array


class Joint:
    """`averaged` are the regressions that need a numerical integral, of so many `dimensions`."""

    def __init__(self, regressions: Sequence[Regression], points: int | None, data: pd.DataFrame) -> None:
        self.regressions = regressions
        self.outcome = next(each for each in regressions if isinstance(each, Reported))
        self.parameters = sum(
            np.size(getattr(start, "start", start)) for each in regressions for start in each.init().values()
        ) + sum(each.kind is Kind.NORMAL for each in regressions)
        # A missing value that nothing later depends on just drops its own factor.
        needed = {each for regression in regressions for each in regression.terms.reads}
        summed = [each for each in regressions if each.variable in needed and each.kind is not Kind.NORMAL]
        self.settings = Settings(summed, data)
        self.averaged: list[Regression] = []
        for each in regressions:
            follows = any(earlier.variable in each.terms.normals for earlier in self.averaged)
            if follows or (each.terms.normals and not (each.kind is Kind.NORMAL and each.terms.is_linear)):
                self.averaged.append(each)
        read = {each for regression in self.averaged for each in regression.terms.normals}
        self._drawn = [each for each in regressions if each.variable in read]
        self.is_quasi_random = bool(self.averaged) and not (
            len(self.averaged) == 1
            and self.averaged[0].terms.is_linear
            and self.averaged[0].kind in (Kind.BINARY, Kind.COUNT, Kind.ORDINAL, Kind.SURVIVAL)
        )
        self.dimensions = len(self._drawn) if self.is_quasi_random else len(self.averaged)
        self.points = points or (min(32 << self.dimensions, 256) if self.is_quasi_random else 32)
        self._exact = [each for each in regressions if each not in self.averaged]
        self._normals = [
            each.variable
            for each in self._exact
            if each.kind is Kind.NORMAL and (each.variable in needed or each.terms.normals)
        ]
        lacking = sum((np.isnan(each.column.values(data)) for each in self._normals), np.zeros(len(data)))
        # With one to spare, similar data share their code.
        self._room = min(int(lacking.max()) + 1, sum(each.has_gaps for each in self._normals)) or 1

    def loglik(self, theta: eq.Theta, row: eq.Row) -> Array:
        numbers, log_weights = self.settings.of(row)

        def given(values: Sequence[Array]) -> _Terms:
            setting = dict(zip(numbers, values, strict=True))
            if self.is_quasi_random:
                terms, half, _ = self._on_points(theta, row, setting, self._drawn)
                return _Terms(logsumexp(terms), half)
            if self.averaged:
                return self._by_quadrature(theta, row, setting)
            exact, _ = self._exact_part(theta, row, setting, [])
            return _Terms(exact, exact)

        if numbers:
            terms = _Terms(*(log_weights + each for each in jax.vmap(given)(list(numbers.values()))))
            total = _Terms(*map(logsumexp, terms))
            self.settings.check_counts(row, numbers, jnp.exp(terms.value - total.value))
        else:
            total = given([])
        if self.averaged:
            allowed = _GROSS_ERROR if self.is_quasi_random else _QUADRATURE_ERROR
            row.warn_unless(
                jnp.abs(total.check - total.value) < allowed,
                f"{self.points} points are too few to integrate out the missing values of some records. Fit "
                f"again with points={4 * self.points}.",
            )
        return total.value

    def _response(self, each: Regression, row: eq.Row, numbers: Numbers) -> tuple[Array, Array | float]:
        """The value whose density is a factor, and 0 if there is no such factor."""
        if each.kind is not Kind.NORMAL and each.variable in numbers:
            return numbers[each.variable], 1.0
        return each.value(row), each.seen(row)

    def _exact_part(
        self, theta: eq.Theta, row: eq.Row, numbers: Numbers, forms: Sequence[Array | np.ndarray]
    ) -> tuple[Array, Normals]:
        """The log-density of what is observed in `_exact`, and linear forms in `_normals` given it."""
        total, steps = jnp.zeros(()), []
        for each in self._exact:
            value, seen = self._response(each, row, numbers)
            if each.variable in self._normals:
                steps.append(
                    (*each.line(theta, row, numbers, self._normals), theta[each.variance_name], seen, value)
                )
            else:
                total += seen * each.log_density_at(theta, row, value, numbers)
        if not steps:
            return total, Normals(jnp.zeros(len(forms)), jnp.zeros((len(forms), len(forms))))
        linear = Linear(*map(jnp.stack, zip(*steps, strict=True)))
        log_density, normals = linear.integrated(jnp.array(forms).reshape(len(forms), len(steps)), self._room)
        return total + log_density, normals

    def _at_nodes(
        self, theta: eq.Theta, row: eq.Row, numbers: Numbers, mean: Array, variance: Array, size: int
    ) -> tuple[Array, Array]:
        """Values of the one averaged linear predictor, and the logarithms of their terms in its integral."""
        (each,) = self.averaged
        value, seen = self._response(each, row, numbers)
        nodes, log_weights = quadrature(mean, variance, size, value if each.kind is Kind.COUNT else None)
        return nodes, log_weights + seen * each.log_density(theta, value, nodes)

    def _by_quadrature(self, theta: eq.Theta, row: eq.Row, numbers: Numbers) -> _Terms:
        rest, slopes = self.averaged[0].line(theta, row, numbers, self._normals)
        exact, normals = self._exact_part(theta, row, numbers, [slopes])
        moments, seen = (
            (rest + normals.means[0], normals.covariance[0, 0]),
            self._response(self.averaged[0], row, numbers)[1],
        )

        def average(moments: tuple[Array, Array], size: int) -> Array:
            return exact + seen * logsumexp(self._at_nodes(theta, row, numbers, *moments, size)[1])

        return _Terms(average(moments, self.points), average(jax.lax.stop_gradient(moments), 2 * self.points))

    def _on_points(
        self,
        theta: eq.Theta,
        row: eq.Row,
        numbers: Numbers,
        drawn: Sequence[Regression],
        also: Callable[[Numbers], Array] | None = None,
    ) -> tuple[Array, Array, Array | None]:
        """The integral's log-terms, its logarithm on half the points, and `also` at each point."""
        # Variables of the multivariate normal come first, and then those that are drawn one by one.
        drawn = sorted(drawn, key=lambda each: each in self.averaged)
        joint = [each for each in drawn if each not in self.averaged]
        missing = 1 - jnp.stack([each.seen(row) for each in drawn])
        chosen = [np.array([float(each.variable is other) for other in self._normals]) for each in joint]
        exact, normals = self._exact_part(theta, row, numbers, chosen)
        spread = loadings(normals.covariance, missing[: len(joint)])

        def log_density(point: Array) -> tuple[Array, Array | None]:
            values = normals.means + point[: len(joint)] @ spread
            tried = {**numbers, **{each.variable: values[at] for at, each in enumerate(joint)}}
            total = jnp.zeros(())
            for each in self.averaged:
                value, seen = self._response(each, row, numbers)
                total += seen * each.log_density_at(theta, row, value, tried)
                if each in drawn:
                    noise = jnp.sqrt(theta[each.variance_name]) * point[drawn.index(each)]
                    tried[each.variable] = jnp.where(
                        seen == 1, value, each.predictor(theta, row, tried) + noise
                    )
            return total, also(tried) if also else None

        points, log_weights = standard_normals(self.points, missing)
        (terms, others), half = jax.vmap(log_density)(points), self.points // 2
        first = logsumexp(jax.lax.stop_gradient(log_weights + terms)[:half]) - logsumexp(log_weights[:half])
        return exact + log_weights + terms, exact + first, others

    def expected(self, theta: eq.Theta, row: eq.Row, values: Mapping[str, Any]) -> Array:
        """The prediction with some columns set to `values`, averaged over the gaps given the rest."""
        numbers, log_weights = self.settings.of(row)
        changed = row.with_values(**values)
        known = {
            each.variable: each.number_if_set(row, values)
            for each in self.regressions
            if each.variable.has_gaps
        }
        set_to = {variable: number for variable, number in known.items() if number is not None}

        def given(tried: Sequence[Array]) -> tuple[Array, Array]:
            setting = dict(zip(numbers, tried, strict=True))
            if not self.is_quasi_random:
                return self._expected_in_a_line(theta, row, setting, changed, set_to)
            drawn = [
                each
                for each in self.regressions
                if each in self._drawn or each.variable in self.outcome.terms.normals
            ]
            terms, _, means = self._on_points(
                theta, row, setting, drawn, lambda at: self.outcome.mean_at(theta, changed, {**at, **set_to})
            )
            return _weighted_mean(terms, means)

        if not numbers:
            return given([])[1]
        terms, means = jax.vmap(given)(list(numbers.values()))
        return _weighted_mean(log_weights + terms, means)[1]

    def _expected_in_a_line(
        self, theta: eq.Theta, row: eq.Row, numbers: Numbers, changed: eq.Row, set_to: Numbers
    ) -> tuple[Array, Array]:
        """The log-likelihood and the mean prediction, whose two predictors are bivariate normal."""
        if not self.outcome.terms.normals and not self.averaged:
            return self._exact_part(theta, row, numbers, [])[0], self.outcome.mean_at(
                theta, changed, {**numbers, **set_to}
            )
        rest, slopes = self.outcome.line(theta, changed, {**numbers, **set_to}, self._normals)
        rest += slopes @ jnp.array([set_to.get(each, 0.0) for each in self._normals])
        lines = [(rest, slopes * np.array([each not in set_to for each in self._normals]))]
        lines += [each.line(theta, row, numbers, self._normals) for each in self.averaged]
        exact, (means, covariance) = self._exact_part(theta, row, numbers, [each[1] for each in lines])
        means += jnp.array([each[0] for each in lines])
        centres, variance, terms = means[:1], covariance[0, 0], jnp.zeros(1)
        if self.averaged:
            nodes, terms = self._at_nodes(theta, row, numbers, means[1], covariance[1, 1], self.points)
            gain = covariance[0, 1] / (covariance[1, 1] + LEAST_VARIANCE)
            centres, variance = means[0] + gain * (nodes - means[1]), variance - gain * covariance[0, 1]
        predictors, log_weights = quadrature(centres, variance + LEAST_VARIANCE, _INNER_NODES)
        predicted = self.outcome.inverse_link(theta, changed, predictors.ravel())
        return _weighted_mean((exact + terms[:, None] + log_weights).ravel(), predicted)


def _weighted_mean(log_weights: Array, values: Any) -> tuple[Array, Array]:
    """And before it, the logarithm of the weights' sum."""
    total = logsumexp(log_weights)
    return total, jnp.tensordot(jnp.exp(log_weights - total), values, 1)
