"""The mean of a response that is missing not at random (Liu, Li and Qin, 2022).

Respondents follow f(y | x; ξ), and the log-odds of not responding are α* + x'β + γy.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid

import eqsolve as eq
from eqsolve.models._common.distributions import (
    Bernoulli,
    Distribution,
    Gamma,
    Grid,
    Normal,
    Poisson,
    Tabulated,
)
from eqsolve.models._common.families import FAMILIES, LINKS, bernoulli
from eqsolve.models._nonignorable_mean.density import RespondentDensity

_TOTAL_TOLERANCE = 1e-3
_CUT_TOLERANCE = 1e-6

_Named: TypeAlias = Mapping[str, Array]


class Shares(NamedTuple):
    """Each group's share of the population, over its share of the sample."""

    respondents: Array | float = 1.0
    nonrespondents: Array | float = 1.0


class DensityRatio:
    """A row holds the response `y` and the terms `X` (mean), `V` (log-variance) and `M` (missingness)."""

    family: str | RespondentDensity
    link: str
    grid: Grid | None

    def respondent(self, theta: _Named, row: eq.Row | _Named) -> Distribution:
        """f(y | x; ξ)."""
        predictor = row["X"] @ theta["respondents"]
        location = LINKS[self.link].mean(predictor)
        if isinstance(family := self.family, RespondentDensity):
            assert self.grid is not None
            return Tabulated(lambda y: family.log_density(y, location, theta), self.grid)
        if family == "gaussian":
            return Normal(location, row["V"] @ theta["spread"])
        if family == "gamma":
            return Gamma(predictor, row["V"] @ theta["spread"])
        return Bernoulli(predictor) if family == "binomial" else Poisson(predictor)

    def baseline(self, theta: _Named, row: eq.Row | _Named) -> Array:
        """α* + x'β."""
        return row["M"] @ theta["missingness"]

    def log_odds(self, theta: _Named, row: eq.Row | _Named) -> Array:
        """The log-odds of not responding given x alone, t = α* + x'β + c(x)."""
        return self.baseline(theta, row) + self.respondent(theta, row).cumulant(theta["tilt"])

    def respondent_loglik(self, theta: _Named, row: eq.Row) -> Array:
        if not isinstance(self.family, RespondentDensity):
            family = FAMILIES[self.family]
            row.require(
                family.allows(row["y"]), f"A {self.family} response must be {family.support}. Correct it."
            )
        return row.observed("y") * self.respondent(theta, row).log_density(row["y"])

    def loglik(self, theta: _Named, row: eq.Row) -> Array:
        """Its sum has the same maximiser and the same maximum as the profile likelihood (3.10)."""
        self.require_accuracy(theta, row, theta["tilt"])
        return self.respondent_loglik(theta, row) + bernoulli(
            1 - row.observed("y"), self.log_odds(theta, row)
        )

    def require_accuracy(self, theta: _Named, row: eq.Row, tilt: Array) -> None:
        if isinstance(respondent := self.respondent(theta, row), Tabulated):
            row.require(
                jnp.abs(respondent.log_total()) < _TOTAL_TOLERANCE,
                "The respondents' density does not integrate to 1. Include its normalising constant and "
                "check support; if it is narrow beside the spread of the responses, raise nodes.",
            )
            row.require(
                respondent.share_at_cut(tilt) < _CUT_TOLERANCE,
                "The respondents' density has too heavy a tail for this tilt: E[exp(tilt * y)] is infinite "
                "or nearly so. Use a lighter tail, a bounded support or a transformed response.",
                error=eq.IdentificationError,
            )

    def expected_response(self, theta: _Named, row: eq.Row, shares: Shares) -> Array:
        """E[Y | x], whose average is (3.12)."""
        respondent, missing = self.respondent(theta, row), sigmoid(self.log_odds(theta, row))
        of_respondents = shares.respondents * (1 - missing) * respondent.tilted_mean(0.0)
        return of_respondents + shares.nonrespondents * missing * respondent.tilted_mean(theta["tilt"])

    def negative_profile(self, theta: eq.Theta, row: eq.Row) -> Array:
        """−ℓ₂(θ) of section 3.1, once it is maximised over λ, which solves (3.9)."""
        t, multiplier = self.log_odds(theta, row), theta["lagrange_multiplier"]
        own = self.respondent_loglik(theta, row) + (1 - responded(row)) * t
        return jnp.log1p(multiplier * jnp.expm1(t)) - own


def responded(row: eq.Row) -> Array:
    return row.observed("y")
