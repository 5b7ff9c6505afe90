"""Logistic regression with the outcome and covariates missing at random (Lee, Li, Hsieh and Huang, 2012).

Y is the outcome and Y⁰ its surrogate, X the incomplete covariates, Z the complete ones and V the stratum.
δ is `validated` and π(y⁰, V) is `rates[y⁰]`. `classified[y, y⁰]` is P(Y⁰ = y⁰ | Y = y), so that the paper's
misclassification rates θ and φ are its entries [1, 0] and [0, 1].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

import eqsolve as eq
from eqsolve.models._common.families import bernoulli, bernoulli_with_barrier
from eqsolve.models._two_phase.selection import log_ratio, validated
from eqsolve.models._two_phase.wang2002 import ValidatedOnly, is_validated_control, predictor

# The names of the terms, and of the coefficients, of the working regressions of Y⁰.
COVARIATES, STRATUM = "surrogate given covariates", "surrogate given stratum"


@dataclass(frozen=True)
class Methods(ValidatedOnly):
    """One subject's log-likelihood under each method. `cc`, which `ipw` weights, is inherited (section 4).

    With continuous variables, which the paper leaves open, working `regressions` take the place of cell
    shares.
    """

    regressions: tuple[str, ...] = ()

    def vl(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """Equations (9) and (10): Y given X, V and δ = 1."""
        self.selection.warn_of_lost_strata(theta, row, sample)
        rates = self.selection.rates(theta, row, sample)
        offset, _ = log_ratio(self._chances(theta, row, sample, COVARIATES) @ rates)
        return (rates > 0).all() * validated(row) * bernoulli(row["y"], predictor(theta, row) + offset)

    def jcl(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """Equations (12) and (13): `vl`, plus Y⁰ given V and δ = 0. Where that is certain it adds nothing."""
        rates = self.selection.rates(theta, row, sample)
        counted = ((rates > 0) & (rates < 1)).all() * (1 - validated(row))
        log_odds, known = self._given_stratum(theta, row, sample)
        row.warn_unless(
            known | (counted == 0),
            "A stratum has no validated control, so its unvalidated records are left out. Merge strata "
            "with strata=.",
            cell="V",
        )
        outcome = jax.nn.sigmoid(jnp.array([-log_odds, log_odds]))
        surrogate, uncertain = log_ratio((1 - rates) * (outcome @ self._chances(theta, row, sample, STRATUM)))
        unvalidated = counted * known * uncertain * bernoulli(row["phase_one"], surrogate)
        return self.vl(theta, row, sample) + unvalidated

    def _given_stratum(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> tuple[Array, Array | bool]:
        """Equations (11) and (16): logit P(Y = 1 | V) = β₀ + β₂'Z + R(V), and whether R can be estimated."""
        if not self.incomplete.any():
            return predictor(theta, row), True
        log_odds = row["X"] @ (theta["beta"] * ~self.incomplete) + self._log_relative_risk(theta, row, sample)
        return log_odds, ~sample.is_empty("V", is_validated_control)

    def _weights(self, theta: eq.Theta, sample: eq.Sample) -> Callable[[eq.Row], Array]:
        return lambda other: self._weight(theta, other, sample)

    def _chances(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample, given: str) -> Array:
        """`classified`, given the covariates and the stratum or the stratum alone."""
        if given not in self.regressions:
            return self._classified(theta, sample, ["V", "covariates"] if given == COVARIATES else ["V"])
        log_odds = theta[given].reshape(2, -1) @ row[given]
        return jax.nn.sigmoid(jnp.column_stack([-log_odds, log_odds]))

    def misclassified(self, given: str, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """The working regression of Y⁰ at each Y, among the validated records, offset for their selection."""
        offset, usable = log_ratio(self.selection.rates(theta, row, sample))
        log_odds = jnp.array([1 - row["y"], row["y"]]) @ theta[given].reshape(2, -1) @ row[given]
        return usable * validated(row) * bernoulli_with_barrier(row["phase_one"], log_odds + offset)

    def _classified(self, theta: eq.Theta, sample: eq.Sample, by: list[str]) -> Array:
        """Equations (5) to (8), or (14) and (15): the shares of Y⁰ given Y within cells, weighted by δ/π.

        A cell with no validated record at some Y borrows from its stratum, and a stratum from everybody.
        """

        def cross(other: eq.Row) -> Array:
            outcome = jnp.array([1 - other["y"], other["y"]])
            return self._weight(theta, other, sample) * jnp.outer(outcome, self.selection.level(other))

        table = sample.total(cross, by or None)
        totals = table.sum(axis=1, keepdims=True)
        borrowed = self._classified(theta, sample, by[:-1]) if by else jnp.eye(2)
        return jnp.where(totals > 0, table / jnp.where(totals > 0, totals, 1.0), borrowed)

    def _weight(self, theta: eq.Theta, other: eq.Row, sample: eq.Sample) -> Array:
        """δ/π, or 0 in a stratum where nobody stands for one value of Y⁰."""
        rates = self.selection.rates(theta, other, sample.at(other))
        usable = (rates > 0).all()
        return usable * validated(other) / jnp.where(usable, rates @ self.selection.level(other), 1.0)
