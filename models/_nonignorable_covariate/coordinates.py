"""Three ways to write p(y | u, z) in the pseudo-likelihood of `fang2018`, because α drops out as β → 0."""

from __future__ import annotations

import jax.numpy as jnp
import pandas as pd
from jax import Array
from jax.nn import softplus

import eqsolve as eq
from eqsolve.models._common.arguments import labelled
from eqsolve.models._common.families import FAMILIES
from eqsolve.models._nonignorable_covariate.fang2018 import Pseudo
from eqsolve.models._nonignorable_covariate.outcome import Outcome
from eqsolve.models._nonignorable_covariate.terms import dot

# The bound on α: a root-mean-square change from the complete-case linear predictor, on the link's scale.
_BOUND = 10.0
# The penalty is negligible while the squared distance is under this share of the bound's square.
_FREE_SHARE = 0.5


class GaussianPseudo(Pseudo):
    """In coordinates that are smooth through β = 0, where α passes through infinity and changes sign.

    With β = σ² b d, κ = bα and s = d'z, log p(y | u, z) = s(by − κ'u) − σ²b²s²/2. The direction d is 1 for
    a single instrument term; for several, a penalty that is 0 at the maximum fixes its arbitrary length.
    """

    @property
    def _has_direction(self) -> bool:
        return len(self.outcome.beta_labels) > 1

    def init(self) -> dict[str, object]:
        init = {
            "b": pd.Series({"pseudo[b]": 0.0}),
            "kappa": labelled("pseudo_kappa", self.outcome.alpha_labels),
        }
        return init | ({"d": labelled("pseudo_d", self.outcome.beta_labels)} if self._has_direction else {})

    def start(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        alpha, beta = self.outcome.terms.split(theta["complete_case"])
        variance = self.outcome.known_variance or self.outcome.complete_case_variance(theta, sample)
        length = jnp.sqrt(self._spread(beta, sample))[None] if self._has_direction else beta
        start = {"b": length / variance, "kappa": length / variance * alpha}
        return start | ({"d": beta / length} if self._has_direction else {})

    def log_outcome(self, theta: eq.Theta, row: eq.Row, other: eq.Row) -> Array:
        outcome, b = self.outcome, theta["b"][0]
        s = dot(outcome.terms.instrument(other), self._direction(theta))
        u = outcome.terms.regressors(row, outcome.covariates.values(row))
        return s * (b * outcome.y(row) - dot(u, theta["kappa"])) - outcome.variance(theta) * (b * s) ** 2 / 2

    def penalty(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array | float:
        return (self._spread(theta["d"], sample) - 1) ** 2 if self._has_direction else 0.0

    def alpha(self, theta: eq.Theta) -> Array:
        return theta["kappa"] / theta["b"]

    def beta(self, theta: eq.Theta) -> Array:
        return self.outcome.variance(theta) * theta["b"] * self._direction(theta)

    def _direction(self, theta: eq.Theta) -> Array:
        return theta["d"] if self._has_direction else jnp.ones(1)

    def _spread(self, direction: Array, sample: eq.Sample) -> Array:
        instrument = self.outcome.terms.instrument
        centre = sample.mean(instrument)
        return sample.mean(lambda other: ((instrument(other) - centre) @ direction) ** 2)


class _NaturalPseudo(Pseudo):
    """In α and β themselves."""

    def log_outcome(self, theta: eq.Theta, row: eq.Row, other: eq.Row) -> Array:
        outcome, coefficients = self.outcome, jnp.concatenate([self.alpha(theta), self.beta(theta)])
        own, shift = outcome.terms.parts(coefficients, row, outcome.covariates.values(row), other)
        if outcome.family == "gaussian":
            return shift * (outcome.y(row) - own - shift / 2) / outcome.variance(theta)
        cumulant = softplus(own + shift) if outcome.family == "binomial" else jnp.exp(own) * jnp.exp(shift)
        return outcome.y(row) * shift - cumulant

    def beta(self, theta: eq.Theta) -> Array:
        return theta["beta"]


class JointPseudo(_NaturalPseudo):
    """α is that of the adjusted score, which determines it whatever β is. The two are solved together."""

    reads_adjusted_alpha = True

    def init(self) -> dict[str, object]:
        return {"beta": labelled(None, self.outcome.beta_labels)}

    def start(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        return {"beta": self.outcome.terms.split(theta["complete_case"])[1]}

    def alpha(self, theta: eq.Theta) -> Array:
        return theta["alpha"]


class BoundedPseudo(_NaturalPseudo):
    """For binomial and Poisson outcomes, where the maximum over α is often at infinity if β is small.

    β and γ settle long before α gets there, so α is kept within a wide bound. That changes no maximum
    well inside it. `adjusted` accepts an α at the bound, and `pseudo`, which would report it, does not.
    """

    uses_complete_case_fit = True

    def init(self) -> dict[str, object]:
        alpha = labelled(None if self.reported else "pseudo", self.outcome.alpha_labels)
        return {"pseudo_alpha": alpha, "beta": labelled(None, self.outcome.beta_labels)}

    def start(self, theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
        alpha, beta = self.outcome.terms.split(theta["complete_case"])
        return {"pseudo_alpha": alpha, "beta": beta}

    def penalty(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        outcome, covariates = self.outcome, self.outcome.covariates
        change = self.alpha(theta) - outcome.terms.split(theta["complete_case"])[0]

        def weighted_square(other: eq.Row) -> Array:
            """Records with a complete-case mean near 0 or 1 say little about α, so they count for little."""
            weight = FAMILIES[outcome.family].variance(
                outcome.link.mean(outcome.complete_case_predictor(theta, other))
            )
            distance = dot(outcome.terms.regressors(other, covariates.values(other)), change)
            return jnp.array([weight * distance**2, weight])

        squares, weights = sample.mean(weighted_square, where=covariates.all_observed)
        share = squares / weights / _BOUND**2
        if self.reported:
            row.require(
                share < _FREE_SHARE,
                "The pseudo-likelihood keeps rising as the coefficients run off, which happens when the "
                "instrument is a weak predictor of the outcome. Use method='adjusted'.",
                error=eq.IdentificationError,
            )
        return (softplus(20 * (share - 1)) / 20) ** 2 / 500

    def alpha(self, theta: eq.Theta) -> Array:
        return theta["pseudo_alpha"]


def pseudo_likelihood(outcome: Outcome, method: str) -> Pseudo:
    kind: type[Pseudo] = GaussianPseudo if outcome.family == "gaussian" else BoundedPseudo
    if not outcome.beta_labels:
        kind = Pseudo
    elif method == "joint":
        kind = JointPseudo
    return kind(outcome, reported=method == "pseudo")
