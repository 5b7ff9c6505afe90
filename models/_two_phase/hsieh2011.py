"""Proportional odds with covariates missing at random (Hsieh, Lee, Shen and Liu, 2011).

Y is the outcome, X the incomplete covariates and V the stratum. δ is `validated`, π(k, V) is `rates[k]`,
P(Y = k | V) is `shares[k]`, and T_j = 1[Y ≤ j]. The paper's slopes have the opposite sign.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import eqsolve as eq
from eqsolve.models._common.families import bernoulli
from eqsolve.models._regression.proportional_odds import ProportionalOdds
from eqsolve.models._two_phase.selection import Selection, Source, is_positive, log_ratio, validated


@dataclass(frozen=True)
class Methods:
    """One subject's log-likelihood under each method. `known_shares` names the columns of P(Y = k | V)."""

    odds: ProportionalOdds
    selection: Selection
    known_shares: list[str]

    def cc(self, theta: eq.Theta, row: eq.Row) -> Array:
        return validated(row) * self.odds.loglik(theta, row)

    def conditional(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """Y given X, V and δ = 1: π(Y, V) p_Y / Σ_k π(k, V) p_k. A level with π = 0 drops out of the sum."""
        rates, own = self.selection.rates(theta, row, sample), self.selection.level(row)
        self.selection.warn_of_lost_strata(theta, row, sample, unless=(rates > 0).sum() > 1)
        # Nobody who counts has π = 0 at their own level, but the others' terms must stay finite.
        rates = jnp.where(is_positive(rates), rates, own)
        log_p = self.odds.log_probabilities(theta, row)
        return validated(row) * (jnp.log(rates @ own) + log_p @ own - jax.nn.logsumexp(log_p, b=rates))

    def jcl(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """`conditional`, plus Y given V and δ = 0: (1 − π(Y, V)) P_Y / Σ_k (1 − π(k, V)) P_k.

        P_k is the mean of p_k over the stratum's validated subjects, weighted by 1/π. The paper leaves this
        open.
        """
        rates, own = self.selection.rates(theta, row, sample), self.selection.level(row)

        def inverse_rate(other: eq.Row) -> Array:
            rate = self.selection.rates(theta, other, sample.at(other)) @ self.selection.level(other)
            return validated(other) / jnp.where(is_positive(rate), rate, 1.0)

        shares = sample.mean(partial(self.odds.probabilities, theta), "V", weight=inverse_rate, empty=1.0)
        # If a level has nobody validated, no weights can stand for the stratum.
        counted = (1 - validated(row)) * (is_positive(rates).all() & is_positive((1 - rates) @ own))
        chances = jnp.where(counted, (1 - rates) * shares, 1.0)
        return self.conditional(theta, row, sample) + counted * jnp.log(chances @ own / chances.sum())

    def cumulative(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """Equations (3) and (4): a logistic regression for each T_j, offset by log π̃_j(1, V)/π̃_j(0, V)."""
        offsets, usable = jax.vmap(log_ratio, in_axes=1)(self._pooled_rates(theta, row, sample))
        row.warn_unless(
            usable,
            "Nobody is validated on one side of a cut-point, so the stratum's terms for that cut-point are "
            "left out of the fit. Merge strata with strata= to keep them.",
            cell="V" if self.selection.source is Source.CELL_FREQUENCIES else None,
        )
        terms = bernoulli(self.odds.at_or_below(row), self.odds.logits(theta, row) + offsets)
        return validated(row) * (usable * terms).sum()

    def _pooled_rates(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """π̃_j(a, V) of equations (9) and (10), indexed [a, j]. With cell frequencies it is equation (6)."""
        below = np.tri(self.odds.levels - 1, self.odds.levels)
        sides = np.stack([1 - below, below])
        shares = (row[self.known_shares] if self.known_shares else self.selection.counts(sample)[0]) * sides
        # Where the stratum has nobody on one side of a cut-point, the levels there count equally.
        shares = jnp.where(shares.sum(axis=-1, keepdims=True) > 0, shares, sides)
        return shares @ self.selection.rates(theta, row, sample) / shares.sum(axis=-1)
