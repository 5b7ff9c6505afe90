"""Generalised estimating equations (Liang and Zeger, 1986), with weights for dropout (Robins et al., 1995).

A unit's equation is D'V⁻¹W(y − μ), where D is the slope of μ in β, V is φ times the variances with a working
correlation R between them, and W holds the records' weights. V has every record whose covariates are known,
even one with weight 0. φ and the correlations solve the moment equations of R's geepack.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import eqsolve as eq
from eqsolve.models._common.families import FAMILIES, LINKS


@dataclass(frozen=True)
class Marginal:
    """`row["visit"]` numbers the times from 0, if there are `visits`. `others` are the columns besides y."""

    family: str
    link: str
    correlation: str
    visits: int
    others: tuple[str, ...]

    def _predictor(self, theta: eq.Theta, row: eq.Row) -> Array:
        return row["X"] @ theta["beta"] + (row["offset"] if "offset" in self.others else 0.0)

    def mean(self, theta: eq.Theta, row: eq.Row) -> Array:
        return LINKS[self.link].mean(self._predictor(theta, row))

    def _pearson(self, theta: eq.Theta, row: eq.Row) -> tuple[Array, Array]:
        """Each record's residual, and the slope of its mean in η, over its standard deviation."""
        mean = self.mean(theta, row)
        sd = jnp.sqrt(FAMILIES[self.family].variance(mean))
        residuals = jnp.where(row.observed("y", *self.others) == 1, (row["y"] - mean) / sd, 0.0)
        return residuals, jnp.where(
            row.observed(*self.others) == 1, LINKS[self.link].slope(self._predictor(theta, row)) / sd, 0.0
        )

    def _by_visit(self, row: eq.Row) -> Array:
        """Takes the records' values to the visits."""
        return row.observed(*self.others) * (row["visit"] == jnp.arange(self.visits)[:, None])

    @property
    def _lags(self) -> np.ndarray:
        return np.abs(np.subtract.outer(*[np.arange(self.visits)] * 2))

    def _powers(self, rho: Array) -> Array:
        return jnp.cumprod(jnp.append(1.0, jnp.full(self.visits - 1, rho)))

    def _matrix(self, rho: Array) -> Array:
        if self.correlation == "ar1":
            return self._powers(rho[0])[self._lags]
        upper = jnp.zeros((self.visits, self.visits)).at[np.triu_indices(self.visits, 1)].set(rho)
        return upper + upper.T + np.eye(self.visits)

    def _by_innovations(self, rho: Array, row: eq.Row, values: Array) -> Array:
        """In a Markov chain each record depends only on the one before it, so R⁻¹ has three diagonals."""
        places = self._by_visit(row)
        made, earlier = places.sum(axis=1) > 0, np.tri(self.visits, k=-1, dtype=bool)
        lags = jnp.where(earlier & made[:, None] & made, self._lags, self.visits)
        steps = ((lags == lags.min(axis=1, keepdims=True)) & (lags < self.visits)) * self._powers(rho)[
            self._lags
        ]
        innovations = (places @ values - steps @ places @ values) / (1 - steps.sum(axis=1) ** 2)
        return (innovations - innovations @ steps) @ places

    def _solved(self, theta: eq.Theta, row: eq.Row, values: Array) -> Array:
        """R⁻¹ times the records' values."""
        if self.correlation == "independence":
            return values
        rho, others = theta["correlation"], row.observed(*self.others).sum() - 1
        if self.correlation == "exchangeable":
            is_definite = (rho[0] < 1) & (1 + others * rho[0] > 0)
            solved = (values - rho[0] / (1 + others * rho[0]) * values.sum()) / (1 - rho[0])
        elif self.correlation == "ar1":
            is_definite, solved = abs(rho[0]) < 1, self._by_innovations(rho[0], row, values)
        else:
            places, matrix = self._by_visit(row), self._matrix(rho)
            made = places.sum(axis=1).clip(0, 1)
            both = jnp.stack([matrix, made[:, None] * matrix * made + (1 - made) * np.eye(self.visits)])
            is_definite = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(both))).all()
            # Otherwise the equations would have no root, and the error below no chance to say why.
            factor = jnp.linalg.cholesky(jnp.where(is_definite, both[1], np.eye(self.visits)))
            solved = jax.scipy.linalg.cho_solve((factor, True), places @ values) @ places
        row.require(
            is_definite,
            f"The estimated {self.correlation} working correlation is not positive definite. Choose a "
            "simpler one, such as 'independence'.",
        )
        return solved

    def coefficients(self, theta: eq.Theta, row: eq.Row) -> Array:
        family, weights = FAMILIES[self.family], jax.lax.stop_gradient(row.weights)
        row.require(
            family.allows(row["y"]) | (weights == 0),
            f"The outcome of a {self.family} model must be {family.support}. Correct it, or choose another "
            "family.",
        )
        if self.visits:
            alike = (row["visit"][:, None] == row["visit"]) @ row.observed("visit")
            row.require(
                alike * row.observed("visit") <= 1,
                "A unit has the same time twice. Keep one record for each time, or correct unit= or time=.",
            )
        if self.visits and self.correlation != "independence":
            row.warn_unless(
                (row.present.sum() == self.visits)
                | ((row.present * weights == row.present * weights.max()).all()),
                "The weights differ within a unit that has no row for some times. If they are for dropout, "
                "the estimates are biased: add the missed visits as rows with weight 0, or choose "
                "'independence'.",
            )
        residuals, slopes = self._pearson(theta, row)
        return row["X"].T @ (slopes * self._solved(theta, row, row.weights * residuals))

    def scale(self, theta: eq.Theta, row: eq.Row) -> Array:
        return row.weights @ (self._pearson(theta, row)[0] ** 2 - theta["scale"])

    def correlations(self, theta: eq.Theta, row: eq.Row) -> Array:
        """A pair of records has the mean of their weights."""
        residuals = self._pearson(theta, row)[0] / jnp.sqrt(theta["scale"])
        seen, rho = row.observed("y", *self.others), theta["correlation"]
        if self.correlation == "exchangeable":
            return row.weights @ (residuals * (residuals.sum() - residuals) - rho[0] * (seen.sum() - 1))
        places = self._by_visit(row)
        weights, residuals, seen = places @ row.weights, places @ residuals, places @ seen
        gaps = jnp.outer(weights, seen) * (jnp.outer(residuals, residuals) - self._matrix(rho))
        if self.correlation == "ar1":
            return (gaps * self._lags * self._powers(rho[0])[(self._lags - 1).clip(0)]).sum()
        return (gaps + gaps.T)[np.triu_indices(self.visits, 1)]
