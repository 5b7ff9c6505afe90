"""The likelihood of what a subject shows, if the rest is missing at random (Ibrahim, 1990).

    f(y | x) Πₖ f(xₖ | earlier x) Πⱼ f(aⱼ | y, x, earlier a), summed and integrated over what is missing

Missing categories are summed over. Given them, the normal regressions that are linear in the missing values
make one multivariate normal, which is exact. The other regressions are averaged over that distribution: by
quadrature if they come to one linear predictor, and otherwise on quasi-random points.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

import eqsolve as eq
from eqsolve.models._common.distributions import logsumexp
from eqsolve.models._common.integrals import Normals, quadrature
from eqsolve.models._missing_data.factors import Numbers
from eqsolve.models._missing_data.points import loadings, standard_normals
from eqsolve.models._missing_data.regression import Outcome, Regression
from eqsolve.models._missing_data.settings import Settings
from eqsolve.models._missing_data.variables import Kind

# The change in one subject's log-likelihood, between two numbers of points, that draws a warning.
_QUADRATURE_ERROR, _GROSS_ERROR = 1e-2, 2.0


class _Terms(NamedTuple):
    """A log-likelihood, and the same with another number of points."""

    value: Array
    check: Array


class _Step(NamedTuple):
    """A normal regression on earlier normal variables, and what a subject shows of its response."""

    rest: Array
    slopes: Array
    variance: Array
    seen: Array | float
    value: Array


def _add_and_observe(normals: Normals, inputs: tuple[Array, _Step]) -> tuple[Normals, Array]:
    """`place` marks the new variable among `normals`, which have zeros there so far."""
    place, step = inputs
    cross = normals.covariance @ step.slopes
    border = place[:, None] * (cross + place * (step.slopes @ cross + step.variance) / 2)
    joined = Normals(
        normals.means + place * (step.rest + step.slopes @ normals.means),
        normals.covariance + border + border.T,
    )
    return joined.given(place, step.seen, step.value)[::-1]


class Joint:
    """`averaged` are the regressions that need a numerical integral, of so many `dimensions`."""

    def __init__(self, regressions: Sequence[Regression], points: int | None, data: pd.DataFrame) -> None:
        self.regressions = regressions
        self.outcome = next(each for each in regressions if isinstance(each, Outcome))
        self.parameters = sum(len(each.zeros()) + (each.kind is Kind.NORMAL) for each in regressions)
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
            and self.averaged[0].kind in (Kind.BINARY, Kind.COUNT)
        )
        self.dimensions = len(self._drawn) if self.is_quasi_random else len(self.averaged)
        self.points = points or (min(32 << self.dimensions, 256) if self.is_quasi_random else 32)
        self._exact = [each for each in regressions if each not in self.averaged]
        self._normals = [
            each.variable
            for each in self._exact
            if each.kind is Kind.NORMAL and (each.variable in needed or each.terms.normals)
        ]

    def loglik(self, theta: eq.Theta, row: eq.Row) -> Array:
        numbers, log_weights = self.settings.of(row)

        def given(values: Sequence[Array]) -> _Terms:
            setting = dict(zip(numbers, values, strict=True))
            exact, normals = self._exact_part(theta, row, setting)
            if not self.averaged:
                return _Terms(exact, exact)
            average = self._on_points if self.is_quasi_random else self._by_quadrature
            return _Terms(*(exact + each for each in average(theta, row, setting, normals)))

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

    def _exact_part(self, theta: eq.Theta, row: eq.Row, numbers: Numbers) -> tuple[Array, Normals]:
        """The log-density of what is observed in `_exact`, and the distribution of `_normals` given it."""
        total, steps, size = jnp.zeros(()), [], len(self._normals)
        for each in self._exact:
            value, seen = self._response(each, row, numbers)
            if each.variable in self._normals:
                rest, slopes = each.line(theta, row, numbers, self._normals)
                steps.append(_Step(rest, slopes, theta[each.variance_name], seen, value))
            else:
                total += seen * each.log_density(theta, value, each.predictor(theta, row, numbers))
        normals = Normals(jnp.zeros(size), jnp.zeros((size, size)))
        if not steps:
            return total, normals
        # In a loop, the time to compile does not grow with the number of steps.
        stacked = _Step(*map(jnp.stack, zip(*steps, strict=True)))
        normals, log_densities = jax.lax.scan(_add_and_observe, normals, (jnp.eye(size), stacked))
        return total + log_densities.sum(), normals

    def _by_quadrature(self, theta: eq.Theta, row: eq.Row, numbers: Numbers, normals: Normals) -> _Terms:
        (each,) = self.averaged
        value, seen = self._response(each, row, numbers)
        rest, slopes = each.line(theta, row, numbers, self._normals)
        mean, variance = rest + slopes @ normals.means, slopes @ normals.covariance @ slopes

        def average(mean: Array, variance: Array, size: int) -> Array:
            nodes, log_weights = quadrature(mean, variance, size, value if each.kind is Kind.COUNT else None)
            return seen * logsumexp(log_weights + each.log_density(theta, value, nodes))

        held = jax.lax.stop_gradient((mean, variance))
        return _Terms(average(mean, variance, self.points), average(*held, 2 * self.points))

    def _on_points(self, theta: eq.Theta, row: eq.Row, numbers: Numbers, normals: Normals) -> _Terms:
        # Variables of the multivariate normal come first, and then those that are drawn one by one.
        drawn = sorted(self._drawn, key=lambda each: each in self.averaged)
        joint = [each for each in drawn if each not in self.averaged]
        missing = 1 - jnp.stack([each.seen(row) for each in drawn])
        chosen = jnp.array([[float(each.variable is other) for other in self._normals] for each in joint])
        spread = loadings(chosen @ normals.covariance @ chosen.T, missing[: len(joint)])

        def log_density(point: Array) -> Array:
            values = chosen @ normals.means + point[: len(joint)] @ spread
            tried = {**numbers, **{each.variable: values[at] for at, each in enumerate(joint)}}
            total = jnp.zeros(())
            for each in self.averaged:
                value, seen = self._response(each, row, numbers)
                predictor = each.predictor(theta, row, tried)
                total += seen * each.log_density(theta, value, predictor)
                if each in drawn:
                    noise = jnp.sqrt(theta[each.variance_name]) * point[drawn.index(each)]
                    tried[each.variable] = jnp.where(seen == 1, value, predictor + noise)
            return total

        points, log_weights = standard_normals(self.points, missing)
        terms, half = log_weights + jax.vmap(log_density)(points), self.points // 2
        first = jax.lax.stop_gradient(terms[:half])
        return _Terms(logsumexp(terms), logsumexp(first) - logsumexp(log_weights[:half]))
